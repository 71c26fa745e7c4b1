"""pufe md: molecular dynamics at a constant energy or temperature."""

import argparse
from functools import partial
from pathlib import Path

from ase import Atoms, units

from pufe_mpi.cli.common import add_input_arguments, load_calculation, output_folder
from pufe_mpi.cli.moving import MovingAtoms
from pufe_mpi.cli.options import between
from pufe_mpi.errors import InputError
from pufe_mpi.parallel import Comm, on_root
from pufe_mpi.storage.folder import locked_folder, set_aside, writing
from pufe_mpi.workflows.dynamics import Motion, dynamics_steps, set_in_motion

STOPS_ON_SIGNAL = True
_FRICTION = 0.01  # 1/fs
_HEADING = (
    f"#{'step':>6}{'time (fs)':>11}{'total (eV)':>17}{'free (eV)':>17}{'kinetic (eV)':>14}"
    f"{'T (K)':>10}{'P (GPa)':>11}"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add = parser.add_argument
    add(
        "--ensemble",
        type=str.lower,
        choices=("nve", "langevin"),
        default="nve",
        help="default: nve",
    )
    add(
        "--steps",
        type=between(1, 1e9, int),
        default=100,
        help="in all, counting earlier runs (default: 100)",
    )
    add("--timestep", type=between(1e-4, 50), default=0.5, metavar="FS", help="default: 0.5")
    add(
        "--temperature",
        type=between(0, 1e8),
        default=300.0,
        metavar="K",
        help="of the ions (default: 300)",
    )
    add(
        "--friction",
        type=between(1e-8, 100),
        metavar="1/FS",
        help=f"for langevin (default: {_FRICTION})",
    )
    add("--seed", type=between(0, 2**32, int), default=0, help="of the random numbers (default: 0)")


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    calculation = load_calculation(arguments, comm)
    motion = _motion(arguments)
    with locked_folder(output_folder(arguments), comm) as folder:
        moving = MovingAtoms(calculation, folder / "md.traj", arguments, comm, replay=False)
        if moving.earlier:
            moving.earlier[-1].calc, moving.atoms = moving.atoms.calc, moving.earlier[-1]
        else:
            set_in_motion(moving.atoms, motion)
        atoms = moving.atoms
        masses = dict.fromkeys(f"{atom.symbol} {atom.mass:.4g}" for atom in atoms)
        moving.log.entry("masses", f"{', '.join(masses)} u")
        first = atoms.info["step"]
        done = dict(atoms.info)
        complete = False
        for step in moving.follow(dynamics_steps(atoms, motion)):
            line = _line(atoms)
            done = dict(atoms.info)
            complete = step >= arguments.steps
            moving.log.line(f"{_HEADING}\n{line}" if step == first else line)
            if step > first or not moving.earlier:
                on_root(comm, partial(_record, folder / "md.log", line, step == 0))
            if complete:
                break
        moving.finish({"dynamics": {"steps": done["step"], "time_fs": done["time"]}}, complete)
    return 0


def _motion(arguments: argparse.Namespace) -> Motion:
    if arguments.ensemble == "nve":
        if arguments.friction is not None:
            raise InputError(
                f"--friction = {arguments.friction:g} has no effect in NVE; add --ensemble langevin"
            )
        return Motion(arguments.timestep, arguments.temperature, None, arguments.seed)
    friction = arguments.friction or _FRICTION
    if friction * arguments.timestep > 1:
        raise InputError(
            f"--friction = {friction:g} damps within one --timestep; give less (it is in 1/fs)"
        )
    return Motion(arguments.timestep, arguments.temperature, friction, arguments.seed)


def _line(atoms: Atoms) -> str:
    free = atoms.get_potential_energy(force_consistent=True)
    kinetic = atoms.get_kinetic_energy()
    pressure = -atoms.get_stress(include_ideal_gas=True)[:3].mean() / units.GPa
    energies = f"{free + kinetic:>17.6f}{free:>17.6f}{kinetic:>14.6f}"
    clock = f"{atoms.info['step']:>7}{atoms.info['time']:>11.3f}"
    return f"{clock}{energies}{atoms.get_temperature():>10.1f}{pressure:>11.3f}"


def _record(path: Path, line: str, first: bool) -> None:
    if first:
        set_aside(path)
    with writing(path), path.open("a") as file:
        file.write(f"{_HEADING}\n{line}\n" if first else f"{line}\n")
