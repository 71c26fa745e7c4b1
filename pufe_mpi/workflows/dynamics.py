"""Born-Oppenheimer molecular dynamics by ASE's integrators."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.constraints import FixCom, FixedLine, FixedPlane, FixScaled
from ase.md import Langevin, VelocityVerlet

from pufe_mpi.errors import InputError
from pufe_mpi.workflows.ase_world import SERIAL


@dataclass(frozen=True)
class Motion:
    """`timestep` is in fs, the ions' `temperature` in K, and `friction` in 1/fs.

    With no friction, the energy is conserved.
    """

    timestep: float
    temperature: float
    friction: float | None = None
    seed: int = 0

    def generator(self, step: int) -> np.random.Generator:
        """Each step has its own random numbers, so every rank and a resumed run draw the same."""
        return np.random.default_rng([self.seed, step])


def set_in_motion(atoms: Atoms, motion: Motion) -> None:
    """Draw Maxwell-Boltzmann momenta, scaled to the temperature.

    The centre of mass is held unless some atom is.
    """
    atoms.set_constraint(
        [_orthogonal(constraint, atoms) for constraint in atoms.constraints] or FixCom()
    )
    if atoms.get_number_of_degrees_of_freedom() < 1:
        raise InputError(
            "no atom can move; give a cell of two atoms or more (structure.repeat), not all of "
            "them fixed"
        )
    normal = motion.generator(0).standard_normal((len(atoms), 3))
    atoms.set_momenta(normal * np.sqrt(atoms.get_masses())[:, None])
    atoms.set_momenta(atoms.get_momenta() * np.sqrt(motion.temperature / atoms.get_temperature()))
    atoms.info.update(step=0, time=0.0)


def _orthogonal(constraint: Any, atoms: Atoms) -> Any:
    """FixScaled as a line or a plane, since it projects momenta wrongly in an oblique cell."""
    if not isinstance(constraint, FixScaled):
        return constraint
    free = atoms.cell.array[~constraint.mask]
    if len(free) == 1:
        return FixedLine(constraint.index, free[0])
    return FixedPlane(constraint.index, np.cross(*free))


def dynamics_steps(atoms: Atoms, motion: Motion) -> Iterator[int]:
    """Move `atoms` without end, and yield each step's number, from the one that they are at.

    `atoms.info` holds the step, and the time in fs.
    """
    timestep = motion.timestep * units.fs
    integrator: Any
    if motion.friction is None:
        integrator = VelocityVerlet(atoms, timestep, comm=SERIAL)
    else:
        friction = motion.friction / units.fs
        integrator = Langevin(
            atoms,
            timestep,
            temperature_K=motion.temperature,
            friction=friction,
            fixcm=False,
            comm=SERIAL,
        )
    atoms.get_forces()
    for step in count(atoms.info["step"]):
        yield step
        if motion.friction is not None:
            integrator.rng = motion.generator(step + 1)
        integrator.step()
        atoms.info.update(step=step + 1, time=atoms.info["time"] + motion.timestep)
