"""The grid that kpoints.accuracy chooses, against one about twice as dense, in the same basis."""

from ase import Atoms
from ase.build import bulk, fcc100
from ase.lattice.hexagonal import Graphite

from benchmarks.inputs import Table, energy_error
from benchmarks.page import Page
from benchmarks.validation.runs import Runs

_CRYSTALS = {
    "Al": bulk("Al", a=4.05),
    "Cu": bulk("Cu", a=3.61),
    "Fe": bulk("Fe", a=2.87),
    "Graphite": Graphite("C", latticeconstant={"a": 2.46, "c": 6.7}),
    "Si": bulk("Si", a=5.43),
    "Al-slab": fcc100("Al", (1, 1, 3), a=4.05, vacuum=6.0),
}
_HEADER = ["Crystal", "Chosen grid", "Estimate (Ha/atom)", "Error (Ha/atom)"]


def _case(atoms: Atoms) -> Table:
    structure = {
        "units": "angstrom",
        "cell": atoms.cell[:].tolist(),
        "symbols": atoms.get_chemical_symbols(),
        "positions": atoms.positions.tolist(),
        "pbc": atoms.pbc.tolist(),
    }
    if atoms.has("initial_magmoms"):
        structure["magmoms"] = atoms.get_initial_magnetic_moments().tolist()
    return {"structure": structure, "kpoints": {"accuracy": 1e-4}, "basis": {"accuracy": 1e-3}}


def _row(name: str, runs: Runs) -> list[str]:
    case = _case(_CRYSTALS[name])
    result = runs.solve(name, case)
    grid = result["input"]["kpoints"]["grid"]
    # One more than twice the points, so that the two grids share few of them
    dense_grid = [2 * count + 1 if count > 1 else 1 for count in grid]
    same_basis = result["input"]["basis"] | {"refine": False}
    dense_case = case | {"kpoints": {"grid": dense_grid}, "basis": same_basis}
    dense = runs.solve(f"{name} on {dense_grid}", dense_case)
    return [
        name.replace("-", " "),
        " × ".join(map(str, grid)),
        f"{result['kpoint_error_estimate']:.1e}",
        f"{energy_error(case, result, dense):+.1e}",
    ]


def make(runs: Runs, page: Page) -> None:
    page.write_table("kpoints", _HEADER, [_row(name, runs) for name in runs.chosen(_CRYSTALS)])
