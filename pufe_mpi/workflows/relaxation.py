"""Relaxation of the positions, and of the cell at a pressure, by ASE's optimisers."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from ase import Atoms, optimize, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.filters import FrechetCellFilter

from pufe_mpi.workflows.ase_world import SERIAL
from pufe_mpi.workflows.trajectory import since_last_jump

# Each of these takes one geometry a step, so that a trajectory holds all that it knows.
OPTIMIZERS = {"bfgs": optimize.BFGS, "lbfgs": optimize.LBFGS, "fire": optimize.FIRE}


def relaxation_steps(
    atoms: Atoms,
    optimizer: str,
    pressure: float | None,
    earlier: Sequence[Atoms] = (),
    review: Callable[[Callable[[], float]], bool] = lambda largest_force: False,
) -> Iterator[float]:
    """Move `atoms` without end, and yield the largest force in eV/Å at each geometry.

    With a `pressure`, in GPa, the cell moves too, and the rows of (stress + pressure) × volume /
    atoms count as forces. The optimiser learns from the `earlier` frames, with their results, and
    starts at the last of them.

    `review` sees each geometry first, and may have the calculator improve its results. If it says
    that the energy surface has jumped, the optimiser forgets what it has learnt.
    """
    system = (
        atoms
        if pressure is None
        else FrechetCellFilter(atoms, scalar_pressure=pressure * units.GPa)
    )
    new_stepper = partial(OPTIMIZERS[optimizer], system, logfile=None, comm=SERIAL)
    stepper = new_stepper()
    earlier = since_last_jump(earlier)
    if pressure is None:  # the run may have moved the cell before
        earlier = [frame for frame in earlier if np.array_equal(frame.cell, earlier[-1].cell)]
    calculator = atoms.calc
    for index, frame in enumerate(earlier):
        atoms.cell = frame.cell.array
        atoms.positions = frame.positions
        if index < len(earlier) - 1:
            atoms.calc = SinglePointCalculator(atoms, **frame.calc.results)
            stepper.step()
    atoms.calc = calculator

    def largest_force() -> float:
        return float(np.linalg.norm(system.get_forces(), axis=1).max())

    while True:
        if review(largest_force):
            stepper = new_stepper()
        yield largest_force()
        stepper.step()
