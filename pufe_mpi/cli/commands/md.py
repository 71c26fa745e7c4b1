"""pufe md: molecular dynamics at a constant energy or temperature."""

import argparse
from functools import partial
from pathlib import Path

from ase import Atoms, units

from pufe_mpi.cli.common import add_input_arguments
from pufe_mpi.cli.moving import MovingAtoms
from pufe_mpi.cli.options import between
from pufe_mpi.cli.resuming import Resumption
from pufe_mpi.errors import InputError
from pufe_mpi.parallel import Comm, on_root
from pufe_mpi.storage.folder import locked_folder, set_aside, write_atomically, writing
from pufe_mpi.structures.contents import warn
from pufe_mpi.workflows.dynamics import Motion, dynamics_steps, set_in_motion
from pufe_mpi.workflows.trajectory import whole_frames

STOPS_ON_SIGNAL = True
_STEPS = 100
_TIMESTEP = 0.5  # fs
_TEMPERATURE = 300.0  # K
_FRICTION = 0.01  # 1/fs
_HEADING = (
    f"#{'step':>6}{'time (fs)':>11}{'total (eV)':>17}{'free (eV)':>17}{'kinetic (eV)':>14}"
    f"{'T (K)':>10}{'P (GPa)':>11}"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add = parser.add_argument
    add("--ensemble", type=str.lower, choices=("nve", "langevin"), help="default: nve")
    add(
        "--steps",
        type=between(1, 1e9, int),
        help=f"in all, counting earlier runs (default: {_STEPS})",
    )
    add("--timestep", type=between(1e-4, 50), metavar="FS", help=f"default: {_TIMESTEP}")
    add(
        "--temperature",
        type=between(0, 1e8),
        metavar="K",
        help=f"of the ions (default: {_TEMPERATURE:g})",
    )
    add(
        "--friction",
        type=between(1e-8, 100),
        metavar="1/FS",
        help=f"for langevin (default: {_FRICTION})",
    )
    add("--seed", type=between(0, 2**32, int), help="of the random numbers (default: 0)")


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    resumption = Resumption(arguments, "md.traj", comm)
    motion = _motion(resumption)
    steps = resumption.steps(_STEPS)
    with locked_folder(resumption.trajectory.parent, comm) as folder:
        moving = MovingAtoms(resumption, comm, is_relaxation=False)
        if moving.earlier:
            moving.atoms = moving.earlier[-1]
            moving.atoms.calc = moving.surface
            on_root(comm, partial(_align, folder / "md.log", moving.trajectory))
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
            complete = step >= steps
            moving.log.line(f"{_HEADING}\n{line}" if step == first else line)
            if step > first or not moving.earlier:
                on_root(comm, partial(_record, folder / "md.log", line, step == 0))
            if complete:
                break
        moving.finish({"dynamics": {"steps": done["step"], "time_fs": done["time"]}}, complete)
    return 0


def _motion(resumption: Resumption) -> Motion:
    arguments = resumption.arguments
    has_thermostat = resumption.option("ensemble", "nve") == "langevin"
    timestep = resumption.option("timestep", _TIMESTEP)
    draws_numbers = has_thermostat or not resumption.stored
    temperature = resumption.option("temperature", _TEMPERATURE, draws_numbers)
    seed = resumption.option("seed", 0, draws_numbers)
    friction = resumption.option("friction", _FRICTION, has_thermostat)
    if not has_thermostat:
        if arguments.friction is not None:
            raise InputError(
                f"--friction = {friction:g} has no effect in NVE; add --ensemble langevin"
            )
        if resumption.stored and resumption.stored.options["temperature"] != temperature:
            warn("a new --temperature has no effect on a restart in NVE; add --ensemble langevin")
        return Motion(timestep, temperature, None, seed)
    if friction * timestep > 1:
        raise InputError(
            f"--friction = {friction:g} damps within one --timestep; give less (it is in 1/fs)"
        )
    return Motion(timestep, temperature, friction, seed)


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


def _align(path: Path, trajectory: Path) -> None:
    """Give the log one whole line for each frame, after a run that was killed or cut short."""
    with writing(path):
        text = path.read_text(errors="replace") if path.is_file() else ""
    by_step = {line.split()[0]: line for line in text.split("\n")[:-1] if line.strip()}
    with whole_frames(trajectory) as frames:
        lines = [by_step.get(str(step)) or _line(frames[step]) for step in range(len(frames))]
    aligned = "\n".join([_HEADING, *lines, ""])
    if aligned != text:
        write_atomically(path, aligned)
