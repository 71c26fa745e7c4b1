"""The k-point grid that meets kpoints.accuracy, from the free energies of growing grids in one
fixed Hamiltonian."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from itertools import islice, tee

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.ground_state.plan import Plan
from pufe_mpi.kohn_sham.problem import Problem
from pufe_mpi.model.grid_ladder import (
    GridChoice,
    Rung,
    coupled_axes,
    grid_error,
    is_witnessed,
    ladder,
    repeating_axes,
)
from pufe_mpi.model.kpoints import irreducible_points
from pufe_mpi.model.settings import KPointRequest, Model
from pufe_mpi.model.symmetry import Symmetry, find_symmetry
from pufe_mpi.parallel import on_root
from pufe_mpi.scf.functional import KohnSham
from pufe_mpi.scf.loop import Step
from pufe_mpi.scf.occupations import Filling, fill
from pufe_mpi.scf.survey import Survey

MOST_WORK = 4000  # irreducible k-points times atoms, of a grid that is chosen
# Ha/atom, or steps: the density is then good enough to compare grids in
_ROUGH_RESIDUAL, _ROUGH_STEPS = 3e-5, 25
_GAP = 0.01  # Ha: with a smaller one, the energy converges as a metal's does
_IN_FULL = 30  # k-points: for more, a reduced basis is worth its samples
_POOL = 150  # k-points that its samples are taken from
_MOST_REDUCED = 1e-3  # Ha/atom: its error must leave the Fermi surface in place
# Shares of the accuracy:
_LEVELS = 0.03  # the eigensolver's error
_REDUCED = 10.0  # a reduced basis's error, nearly all of which cancels between grids
_ACROSS_VACUUM = 0.15  # what one point across a vacuum may cost


def is_ready(step: Step, count: int) -> bool:
    """Whether grids may be compared in the Hamiltonian of this `count`th step."""
    return (
        step.converged or (count > 1 and step.residual < _ROUGH_RESIDUAL) or count >= _ROUGH_STEPS
    )


def shortfall(model: Model, choice: GridChoice | None) -> list[str]:
    """The warning, if `choice` misses what `model` asks for."""
    if not (
        choice and choice.error and model.kpoints.accuracy and choice.error > model.kpoints.accuracy
    ):
        return []
    return [
        f"kpoints.accuracy = {model.kpoints.accuracy:.1e} was not reached: the estimated error of the densest grid "
        f"that is tried is {choice.error:.1e} Ha/atom; for a metal raise model.temperature, as in 0.01 with "
        'model.smearing = "cold", or else give a denser kpoints.grid'
    ]


def describe(kpoints: KPointRequest) -> str:
    return (
        "x".join(map(str, kpoints.grid or ()))
        if kpoints.points is None
        else f"{len(kpoints.points)} points"
    )


class GridSearch:
    """In the Hamiltonian of `step`, which was taken with `plan`. All of it is collective."""

    def __init__(
        self, plan: Plan, functional: KohnSham, step: Step, request: KPointRequest
    ) -> None:
        assert request.accuracy
        self._problem = plan.problem
        self._request = request
        self._accuracy = request.accuracy
        self._comm = functional.system.comm
        self._offset = step.hamiltonian.offset
        self._gapped = _is_gapped(step.filling)
        self._reducible = plan.targets.shortcuts
        self._symmetry = on_root(self._comm, lambda: _symmetry(plan.problem))
        plan = replace(plan, bands=step.eigenvalues.shape[2])
        self._survey = Survey(
            lambda kpoints: plan.band_solver(functional.system.basis, kpoints),
            functional.matrices(step.hamiltonian),
            self._symmetry.keeping_levels(np.eye(3, dtype=int)),
            step.filling.occupations.max(1),
            _LEVELS * self._accuracy * plan.problem.atoms,
        )

    def choose(self, note: Callable[[str], None]) -> GridChoice:
        """The first grid within the accuracy, or else the densest that is affordable."""
        axes, across = self._axes()
        upcoming, ahead = tee(self._rungs(axes))
        first = sum(len(weights) for _, _, weights in islice(copy(ahead), 2 if self._gapped else 4))
        rungs: list[tuple[Rung, Array, Array]] = []
        energies: list[float] = []
        for rung in upcoming:
            rungs.append(rung)
            if (
                self._reducible
                and max(first, sum(len(weights) for _, _, weights in rungs)) > _IN_FULL
            ):
                self._reducible = False
                energies = []
                if pool := next((each for each in ahead if len(each[1]) >= _POOL), None):
                    self._survey.reduce(
                        pool[1], min(_REDUCED * self._accuracy, _MOST_REDUCED) * self._problem.atoms
                    )
            energies += [
                self._energy(points, weights) for _, points, weights in rungs[len(energies) :]
            ]
            counts = [each.counts for each, _, _ in rungs]
            gapped = self._gapped
            note(
                f"k-points {describe(rung[0].kpoints)}: {energies[-1]:.7f} Ha/atom in the fixed density"
            )
            affordable = max(
                sum(len(weights) * self._problem.atoms <= MOST_WORK for _, _, weights in rungs), 1
            )
            for index in (
                index for index in range(affordable) if is_witnessed(counts[index:], gapped)
            ):
                error = across + grid_error(counts, energies, index, gapped)
                if error <= self._accuracy or index == affordable - 1:
                    return GridChoice(rungs[index][0].kpoints, error)
        if len(rungs) == 1:  # there is no axis to sample
            return GridChoice(rungs[0][0].kpoints, across)
        index = min(affordable, len(rungs) - 1) - 1
        return GridChoice(
            rungs[index][0].kpoints, across + grid_error(counts, energies, index, gapped)
        )

    def filling(self, problem: Problem) -> Filling:
        """Of the `problem`'s own k-points."""
        return fill(self._survey.levels(problem.kpoints), problem.sampling.weights, problem.model)

    def _axes(self) -> tuple[Array, float]:
        """The axes to sample, and the error of one point across the vacuum of the others, in
        Ha/atom."""
        crystal = self._problem.given
        error = 0.0
        axes = repeating_axes(crystal)
        for axis in np.flatnonzero(coupled_axes(crystal) & ~axes):
            _, points, weights = next(self._rungs(repeating_axes(crystal)))
            doubled = (
                np.vstack([points, points + self._problem.matrix[:, axis] / 2]),
                np.tile(weights / 2, 2),
            )
            change = abs(self._energy(*doubled) - self._energy(points, weights))
            axes[axis] = change > _ACROSS_VACUUM * self._accuracy
            error += 0.0 if axes[axis] else change
        return axes, error

    def _rungs(self, axes: Array) -> Iterator[tuple[Rung, Array, Array]]:
        """Each with its irreducible points, in the reduced cell's coordinates, and their
        weights."""
        problem = self._problem
        rotations = self._symmetry.keeping_levels(self._problem.matrix)
        for rung in ladder(problem.given, self._request, axes):
            grid = rung.kpoints.grid
            points = rung.kpoints.points
            weights = rung.kpoints.weights
            if points is None or weights is None:
                points, weights = irreducible_points(
                    np.array(grid), np.array(rung.kpoints.shift), rotations
                )
            yield rung, points @ problem.matrix.T * problem.periodic, weights

    def _energy(self, points: Array, weights: Array) -> float:
        """Harris and Foulkes's free energy, in Ha/atom. A grid on which the gap closes makes the
        crystal a metal."""
        levels = self._survey.levels(points)
        filling = fill(levels, weights, self._problem.model)
        energy = (
            np.sum(filling.occupations * weights[:, None] * levels)
            + filling.entropy_term
            + self._offset
        )
        energy, self._gapped = self._comm.bcast((energy, self._gapped and _is_gapped(filling)))
        return float(energy) / self._problem.atoms


def _is_gapped(filling: Filling) -> bool:
    return not filling.is_metal and (filling.gap is None or filling.gap > _GAP)


def _symmetry(problem: Problem) -> Symmetry:
    model = problem.model
    if model.kpoints.symmetry:
        return find_symmetry(model.crystal, problem.matrix, model.spin_orbit)
    return Symmetry.identity(model.crystal)
