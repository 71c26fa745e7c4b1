"""pufe relax: the positions, and with --cell the cell."""

import argparse
from pathlib import Path

from ase import Atoms, units
from ase.io import write

from pufe_mpi.arrays import Array
from pufe_mpi.cli.common import add_input_arguments, load_calculation, output_folder
from pufe_mpi.cli.moving import MovingAtoms
from pufe_mpi.cli.options import between
from pufe_mpi.errors import InputError
from pufe_mpi.model.settings import Calculation
from pufe_mpi.parallel import Comm, on_root
from pufe_mpi.storage.folder import locked_folder, set_aside, writing
from pufe_mpi.structures.contents import warn
from pufe_mpi.workflows.relaxation import OPTIMIZERS, relaxation_steps

STOPS_ON_SIGNAL = True
_HEADING = (
    f"{'step':>5}{'free energy (eV)':>19}{'force (eV/Å)':>15}{'volume (Å³)':>14}"
    f"{'pressure (GPa)':>17}"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add = parser.add_argument
    add("--cell", action="store_true", help="relax the cell too")
    add(
        "--pressure",
        type=between(-1e3, 1e6),
        metavar="GPA",
        help="with --cell (default: that of a pw.x or ABINIT input, or 0)",
    )
    add(
        "--fmax",
        type=between(1e-6, 10),
        default=0.01,
        help="the largest force accepted, in eV/Å (default: 0.01)",
    )
    add(
        "--steps",
        type=between(0, 1e6, int),
        default=200,
        help="at most, counting earlier runs (default: 200)",
    )
    add("--optimizer", type=str.lower, choices=OPTIMIZERS, default="bfgs", help="default: bfgs")


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    if arguments.pressure is not None and not arguments.cell:
        raise InputError(
            f"--pressure = {arguments.pressure:g} has no effect on a fixed cell; add --cell"
        )
    calculation = load_calculation(arguments, comm)
    pressure = _pressure(arguments, calculation)
    if arguments.cell and calculation.model.coulomb == "isolated":
        raise InputError(
            '--cell: with model.coulomb = "isolated" the cell has no effect; leave --cell out'
        )
    if pressure and calculation.model.coulomb != "periodic":
        raise InputError(
            f'--pressure cannot act across the vacuum of a "{calculation.model.coulomb}" model; '
            "give 0"
        )
    with locked_folder(output_folder(arguments), comm) as folder:
        moving = MovingAtoms(calculation, folder / "relax.traj", arguments, comm, replay=True)
        atoms = moving.atoms
        log = moving.log
        first = max(len(moving.earlier) - 1, 0)

        def review(force: float) -> None:
            if force <= arguments.fmax:
                moving.renew_estimate()

        steps = relaxation_steps(atoms, arguments.optimizer, pressure, moving.earlier, review)
        step = first
        force = None
        for step, force in enumerate(moving.follow(steps), first):
            if step == first:
                log.line(_HEADING)
            energy = atoms.get_potential_energy(force_consistent=True)
            mean_stress = atoms.get_stress()[:3].mean()
            log.line(
                f"{step:>5}{energy:>19.6f}{force:>15.5f}{atoms.cell.volume:>14.4f}"
                f"{-mean_stress / units.GPa:>z17.3f}"
            )
            if force <= arguments.fmax or step >= arguments.steps:
                break
        relaxed = force is not None and force <= arguments.fmax
        structure = folder / "relaxed.xyz"
        on_root(
            comm,
            lambda: (
                _write_structure(structure, atoms, calculation.fixed)
                if relaxed
                else set_aside(structure)
            ),
        )
        if relaxed:
            cell = "{:.4f} {:.4f} {:.4f} Å, {:.2f}° {:.2f}° {:.2f}°".format(*atoms.cell.cellpar())
            log.line()
            log.entry("relaxed", f"in {step} steps: {structure}, with the cell {cell}")
        summary = {"steps": step, "largest_force_ev_angstrom": force, "pressure_gpa": pressure}
        moving.finish(
            {"relaxation": summary},
            relaxed,
            f"the force is above --fmax after --steps = {arguments.steps}",
        )
    return 0


def _pressure(arguments: argparse.Namespace, calculation: Calculation) -> float | None:
    """In GPa; None for a fixed cell. Warns where the structure file asks for something else."""
    target = calculation.cell_target
    source = calculation.source
    if not arguments.cell:
        if target.asked_by:
            warn(f"{source}: {target.asked_by} relaxes the cell, which is fixed here; add --cell")
        return None
    if target.unused:
        warn(f"{source}: not used: {', '.join(target.unused)}; the whole cell is relaxed")
    if arguments.pressure is not None:
        return arguments.pressure
    if target.pressure:
        warn(
            f"{source}: the cell is relaxed at the {target.pressure:.6g} GPa of "
            f"{target.pressure_from}; give --pressure to choose another"
        )
    return target.pressure


def _write_structure(path: Path, atoms: Atoms, fixed: Array | None) -> None:
    atoms = atoms.copy()
    if fixed is not None:  # ASE's own column has no room for lattice directions
        atoms.new_array("selective_dynamics", ~fixed)
    with writing(path):
        write(path, atoms, format="extxyz", parallel=False)
