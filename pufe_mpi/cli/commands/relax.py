"""pufe relax: the positions, and with --cell the cell."""

import argparse
from pathlib import Path

from ase import Atoms, units
from ase.io import write

from pufe_mpi.arrays import Array
from pufe_mpi.cli.common import add_input_arguments
from pufe_mpi.cli.moving import MovingAtoms
from pufe_mpi.cli.options import between
from pufe_mpi.cli.resuming import Resumption
from pufe_mpi.errors import InputError
from pufe_mpi.model.settings import Calculation
from pufe_mpi.parallel import Comm, on_root
from pufe_mpi.storage.folder import locked_folder, set_aside, writing
from pufe_mpi.structures.contents import warn
from pufe_mpi.workflows.final_check import FinalCheck
from pufe_mpi.workflows.relaxation import OPTIMIZERS, relaxation_steps

STOPS_ON_SIGNAL = True
_FMAX = 0.01  # eV/Å
_STEPS = 200
_HEADING = (
    f"{'step':>5}{'free energy (eV)':>19}{'force (eV/Å)':>15}{'volume (Å³)':>14}"
    f"{'pressure (GPa)':>17}"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add = parser.add_argument
    add("--cell", action=argparse.BooleanOptionalAction, help="relax the cell too")
    add(
        "--pressure",
        type=between(-1e3, 1e6),
        metavar="GPA",
        help="with --cell (default: that of a pw.x or ABINIT input, or 0)",
    )
    add(
        "--fmax",
        type=between(1e-6, 10),
        help=f"the largest force accepted, in eV/Å (default: {_FMAX})",
    )
    add(
        "--steps",
        type=between(0, 1e6, int),
        help=f"at most, counting earlier runs (default: {_STEPS})",
    )
    add("--optimizer", type=str.lower, choices=OPTIMIZERS, help="default: bfgs")


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    resumption = Resumption(arguments, "relax.traj", comm)
    pressure = _pressure(resumption)
    fmax = resumption.option("fmax", _FMAX)
    optimizer = resumption.option("optimizer", "bfgs")
    most_steps = resumption.steps(_STEPS)
    with locked_folder(resumption.trajectory.parent, comm) as folder:
        moving = MovingAtoms(resumption, comm, is_relaxation=True)
        atoms = moving.atoms
        log = moving.log
        first = max(len(moving.earlier) - 1, 0)
        check = FinalCheck(moving.surface, fmax, starts_fresh=not moving.earlier)
        steps = relaxation_steps(atoms, optimizer, pressure, moving.earlier, check)
        step = first
        force = None
        for step, force in enumerate(moving.follow(steps), first):
            if step == first:
                log.line(_HEADING)
            log.line(_line(step, atoms, force))
            if force <= fmax or step >= most_steps:
                break
        relaxed = force is not None and force <= fmax
        structure = folder / "relaxed.xyz"
        if relaxed:
            on_root(comm, lambda: _write_structure(structure, atoms, resumption.calculation.fixed))
            cell = "{:.4f} {:.4f} {:.4f} Å, {:.2f}° {:.2f}° {:.2f}°".format(*atoms.cell.cellpar())
            log.line()
            log.entry("relaxed", f"in {step} steps: {structure}, with the cell {cell}")
        else:
            on_root(comm, lambda: set_aside(structure))
        summary = {"steps": step, "largest_force_ev_angstrom": force, "pressure_gpa": pressure}
        shortfall = f"the force is above --fmax after --steps = {most_steps}"
        moving.finish({"relaxation": summary}, relaxed, shortfall)
    return 0


def _pressure(resumption: Resumption) -> float | None:
    """In GPa; None for a fixed cell. Warns where the structure file asks for something else."""
    calculation = resumption.calculation
    target = calculation.cell_target
    source = calculation.source
    coulomb = calculation.model.coulomb
    if not resumption.option("cell", False):
        given = resumption.option("pressure", None, matters=False)
        if resumption.arguments.pressure is not None:
            raise InputError(f"--pressure = {given:g} has no effect on a fixed cell; add --cell")
        if target.asked_by:
            warn(f"{source}: {target.asked_by} relaxes the cell, which is fixed here; add --cell")
        return None
    if coulomb == "isolated":
        raise InputError(
            '--cell: with model.coulomb = "isolated" the cell has no effect; leave --cell out'
        )
    if target.unused:
        warn(f"{source}: not used: {', '.join(target.unused)}; the whole cell is relaxed")
    pressure = resumption.option("pressure", lambda: _pressure_of_the_file(calculation))
    if pressure and coulomb != "periodic":
        raise InputError(f'--pressure cannot act across the vacuum of a "{coulomb}" model; give 0')
    return pressure


def _pressure_of_the_file(calculation: Calculation) -> float:
    target = calculation.cell_target
    if target.pressure:
        warn(
            f"{calculation.source}: the cell is relaxed at the {target.pressure:.6g} GPa of "
            f"{target.pressure_from}; give --pressure to choose another"
        )
    return target.pressure


def _line(step: int, atoms: Atoms, force: float) -> str:
    energy = atoms.get_potential_energy(force_consistent=True)
    pressure = -atoms.get_stress()[:3].mean() / units.GPa
    return f"{step:>5}{energy:>19.6f}{force:>15.5f}{atoms.cell.volume:>14.4f}{pressure:>z17.3f}"


def _write_structure(path: Path, atoms: Atoms, fixed: Array | None) -> None:
    atoms = atoms.copy()
    if fixed is not None:  # ASE's own column has no room for lattice directions
        atoms.new_array("selective_dynamics", ~fixed)
    with writing(path):
        write(path, atoms, format="extxyz", parallel=False)
