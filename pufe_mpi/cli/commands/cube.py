"""pufe cube: a saved field as a Gaussian cube file, and its planar averages."""

import argparse
from collections.abc import Callable

import numpy as np
from ase.io.cube import write_cube

from pufe_mpi.analysis.voxels import cell_voxels, cube_origin, voxel_counts
from pufe_mpi.arrays import Array
from pufe_mpi.cli.options import between
from pufe_mpi.cli.saved import SavedRun, add_state_arguments
from pufe_mpi.errors import InputError
from pufe_mpi.ground_state.fixed_density import restore
from pufe_mpi.inputs.schema import Table
from pufe_mpi.parallel import Comm, on_root
from pufe_mpi.scf.functional import Hamiltonian, KohnSham
from pufe_mpi.storage.folder import partial_path, publish, writing
from pufe_mpi.storage.result import write_json
from pufe_mpi.units import ANGSTROM_PER_BOHR


def _size(magnetisation: Array) -> Array:
    return magnetisation[0] if len(magnetisation) == 1 else np.linalg.norm(magnetisation, axis=0)


_MOMENT = "Bohr magnetons/bohr^3"
_QUANTITIES: dict[str, tuple[str, Callable[[KohnSham, Hamiltonian], Array]]] = {
    "density": ("electrons/bohr^3", lambda _, found: found.state["density"][0]),
    "spin-density": ("electrons/bohr^3", lambda _, found: found.state["magnetisation"][0]),
    "magnetization": (_MOMENT, lambda _, found: _size(found.state["magnetisation"])),
    "magnetization-x": (_MOMENT, lambda _, found: found.state["magnetisation"][0]),
    "magnetization-y": (_MOMENT, lambda _, found: found.state["magnetisation"][1]),
    "magnetization-z": (_MOMENT, lambda _, found: found.state["magnetisation"][-1]),
    "potential": ("Ha", lambda _, found: found.operators.potential[0]),
    "electrostatic": (
        "Ha",
        lambda functional, found: functional.potential_of("electrostatic", found),
    ),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_state_arguments(parser, window=False)
    add = parser.add_argument
    add(
        "--quantity",
        type=str.lower,
        choices=_QUANTITIES,
        default="density",
        help="default: density",
    )
    add(
        "--spacing",
        type=between(1e-3, 10),
        default=0.2,
        metavar="BOHR",
        help="between points (default: 0.2)",
    )


def _refusal(name: str, spin_components: int) -> str | None:
    if name.startswith(("spin", "magnetization")) and spin_components == 1:
        return "this run has no spin density; turn spin on with structure.magmoms"
    if name == "spin-density" and spin_components == 4:
        return (
            "this run is non-collinear, with no up and down; use --quantity magnetization, or "
            "magnetization-z"
        )
    if name in ("magnetization-x", "magnetization-y") and spin_components == 2:
        return "this run is collinear, and its spins count as along z; use --quantity magnetization"
    return None


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    saved = SavedRun(arguments, comm)
    name = arguments.quantity
    calculation = saved.ground.calculation
    snapshot = saved.ground.snapshot
    if refusal := _refusal(name, calculation.model.spin_components):
        raise InputError(f"{arguments.state}: {refusal}")
    crystal = calculation.model.crystal
    path = saved.folder / f"{name}.cube"
    (unit, select) = _QUANTITIES[name]
    counts = voxel_counts(crystal.cell, snapshot.matrix, arguments.spacing)
    functional, hamiltonian = restore(calculation, snapshot, comm)
    source = hamiltonian.state["density"][0] if unit == "Ha" else None
    values = cell_voxels(functional.system, select(functional, hamiltonian), counts, source)
    origin = cube_origin(functional.system, counts)
    planar = saved.folder / f"{name}-planar.json"

    def write() -> None:
        with writing(path):
            with partial_path(path).open("w") as file:
                corner = origin @ crystal.cell * ANGSTROM_PER_BOHR
                write_cube(
                    file,
                    saved.atoms,
                    values,
                    corner,
                    f"pufe: {name} in {unit}, as means over voxels",
                )
            publish(path)
        write_json(
            planar,
            {"quantity": name, "unit": unit, **_planar_averages(values, crystal.cell, origin)},
        )

    on_root(comm, write)
    total = f"{values.mean() * crystal.volume:z.6f} {unit.removesuffix('/bohr^3')}"
    figure = f"mean {values.mean():.6f} Ha" if unit == "Ha" else total
    saved.log.entry("cube", f"{name} on {'x'.join(map(str, counts))} points: {figure}")
    saved.log.entry("files", f"{path}, {planar}")
    return 0


def _planar_averages(values: Array, cell: Array, origin: Array) -> Table:
    """By lattice vector: the planes that the other two span, in bohr above the user's origin."""
    spacings = 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)
    return {
        "heights": [
            ((origin[a] + np.arange(n) / n) * spacings[a]).tolist()
            for a, n in enumerate(values.shape)
        ],
        "averages": [values.mean((axis - 1, axis - 2)).tolist() for axis in range(3)],
    }
