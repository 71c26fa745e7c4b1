"""The grid that meets kpoints.accuracy, from the energies of growing grids in one Hamiltonian."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from itertools import islice, tee
from typing import NamedTuple

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.ground_state.run import Run, Start
from pufe_mpi.kohn_sham.problem import Problem
from pufe_mpi.model.grid_ladder import (
    GridChoice,
    Rung,
    coupled_axes,
    first_axes,
    grid_error,
    is_witnessed,
    ladder,
)
from pufe_mpi.model.kpoints import irreducible_points
from pufe_mpi.model.settings import KPointRequest, Model
from pufe_mpi.model.symmetry import Symmetry, find_symmetry
from pufe_mpi.parallel import on_root
from pufe_mpi.scf.convergence import Step
from pufe_mpi.scf.occupations import Filling, fill
from pufe_mpi.timing import Timer

MOST_WORK = 4000  # irreducible k-points times atoms, of a grid that is chosen
# The density is good enough to compare grids in at this residual, in Ha/atom, or after these steps.
_READY_RESIDUAL = 3e-5
_READY_STEPS = 25
_GAP = 0.01  # Ha: with a smaller one, the energy converges as a metal's does
_MOST_SURVEY_ERROR = 1e-3  # Ha/atom: it must leave the Fermi surface in place
# Shares of the accuracy:
_LEVELS = 0.03  # the eigensolver's error
_SURVEY_ERROR = 0.7  # what a survey's shortcut may aim at; it varies too much in k to cancel
_ACROSS_VACUUM = 0.15  # what one point across a vacuum may cost


@dataclass(frozen=True, eq=False)
class GridReview:
    """Chooses the grid for `request`, as soon as a run on its first k-points is ready for that."""

    request: KPointRequest
    note: Callable[[str], None]
    detail: Callable[[str], None]
    timer: Timer

    def __call__(self, run: Run, step: Step) -> Start | None:
        """What to go on from, unless `run` has the right k-points."""
        comm, problem = run.system.comm, run.plan.problem
        is_near = run.count > 1 and step.residual < _READY_RESIDUAL
        is_ready = step.converged or is_near or run.count >= _READY_STEPS
        if not (problem.is_provisional and comm.bcast(is_ready)):
            return None
        with self.timer("kpoints"):
            search = _GridSearch(run, step, self.request)
            grid = search.choose(self.detail)
            chosen = problem.on(grid.kpoints, comm)
        reason = f"the estimated error is {grid.error:.1e} Ha/atom"
        if describe(grid.kpoints) in search.reshifted:
            reason += "; kpoints.shift is left out where it would break the crystal's symmetry"
        self.note(f"k-points {describe(grid.kpoints)}: {reason}")
        choices = run.choices.revised({"grid": reason}, grid=grid)
        if not run.system.serves(chosen):
            return run.hand_over(step, choices)
        if np.array_equal(chosen.kpoints, problem.kpoints):
            run.plan = replace(run.plan, problem=chosen)
            run.choices = choices
            return None
        with self.timer("kpoints"):
            filling = search.filling(chosen)
        start = run.hand_over(step, choices)
        return replace(start, filling=filling, system=run.system, functional=run.functional)


def shortfall(model: Model, choice: GridChoice | None) -> list[str]:
    """The warning, if `choice` misses what `model` asks for."""
    accuracy = model.kpoints.accuracy
    if not (choice and choice.error and accuracy and choice.error > accuracy):
        return []
    return [
        f"kpoints.accuracy = {accuracy:.1e} was not reached: the estimated error of the densest "
        f"grid that is tried is {choice.error:.1e} Ha/atom; for a metal raise model.temperature, "
        'as in 0.01 with model.smearing = "cold", or else give a denser kpoints.grid'
    ]


def describe(kpoints: KPointRequest) -> str:
    if kpoints.points is None:
        return "x".join(map(str, kpoints.grid or ()))
    return f"{len(kpoints.points)} points"


class _Grid(NamedTuple):
    """A rung, with its irreducible points in the reduced cell's coordinates, and their weights."""

    rung: Rung
    points: Array
    weights: Array


class _GridSearch:
    """In the Hamiltonian of `step`. All of it is collective."""

    def __init__(self, run: Run, step: Step, request: KPointRequest) -> None:
        assert request.accuracy
        plan = replace(run.plan, bands=step.eigenvalues.shape[2])
        self._problem = plan.problem
        self._request = request
        self._accuracy = request.accuracy
        self._comm = run.system.comm
        self.reshifted: set[str] = set()  # the grids that symmetry denies the request's shift
        self._offset = step.hamiltonian.offset
        self._gapped = _is_gapped(step.filling)
        self._symmetry = on_root(self._comm, lambda: _symmetry(plan.problem))
        self._survey = plan.methods.survey(
            lambda kpoints: plan.band_solver(run.system.basis, kpoints),
            run.functional.matrices(step.hamiltonian),
            self._symmetry.keeping_levels(np.eye(3, dtype=int)),
            step.filling.occupations.max(1),
            _LEVELS * self._accuracy * plan.problem.atoms,
        )

    def choose(self, report: Callable[[str], None]) -> GridChoice:
        """The first grid within the accuracy, or else the densest that is affordable."""
        axes, vacuum_error = self._axes()
        grids: list[_Grid] = []
        energies: list[float] = []

        def choice(index: int) -> GridChoice:
            counts = [grid.rung.counts for grid in grids]
            error = vacuum_error + grid_error(counts, energies, index, self._gapped)
            return GridChoice(grids[index].rung.kpoints, error)

        for grids, energies in self._growing(axes):
            name = describe(grids[-1].rung.kpoints)
            if not grids[-1].rung.is_shifted_as_asked:
                self.reshifted.add(name)
            report(f"k-points {name}: {energies[-1]:.7f} Ha/atom in the fixed density")
            for index in range(self._affordable(grids)):
                if not is_witnessed([grid.rung.counts for grid in grids[index:]], self._gapped):
                    continue
                found = choice(index)
                assert found.error is not None
                if found.error <= self._accuracy or index == self._affordable(grids) - 1:
                    return found
        if len(grids) == 1:  # there is no axis to sample
            return GridChoice(grids[0].rung.kpoints, vacuum_error)
        return choice(min(self._affordable(grids), len(grids) - 1) - 1)

    def filling(self, problem: Problem) -> Filling:
        """Of the `problem`'s own k-points."""
        return fill(self._survey.levels(problem.kpoints), problem.sampling.weights, problem.model)

    def _growing(self, axes: Array) -> Iterator[tuple[list[_Grid], list[float]]]:
        """Ever more of the ladder's grids, with their energies."""
        upcoming, ahead = tee(self._grids(axes))
        fewest_grids = 2 if self._gapped else 4
        fewest_points = sum(len(grid.points) for grid in islice(copy(ahead), fewest_grids))
        allowed = min(_SURVEY_ERROR * self._accuracy, _MOST_SURVEY_ERROR) * self._problem.atoms
        grids: list[_Grid] = []
        energies: list[float] = []
        for grid in upcoming:
            grids.append(grid)
            count = max(fewest_points, sum(len(each.points) for each in grids))
            if self._survey.expect(count, (each.points for each in ahead), allowed):
                energies = []
            energies += [self._energy(each.points, each.weights) for each in grids[len(energies) :]]
            yield grids, energies

    def _affordable(self, grids: list[_Grid]) -> int:
        """How many of them are. The first always is."""
        return max(sum(len(grid.points) * self._problem.atoms <= MOST_WORK for grid in grids), 1)

    def _axes(self) -> tuple[Array, float]:
        """The axes to sample, and the error of one point across the others' vacuum, in Ha/atom."""
        crystal = self._problem.given
        axes = first_axes(crystal)
        error = 0.0
        for axis in np.flatnonzero(coupled_axes(crystal) & ~axes):
            _, points, weights = next(self._grids(first_axes(crystal)))
            doubled = np.vstack([points, points + self._problem.matrix[:, axis] / 2])
            change = self._energy(doubled, np.tile(weights / 2, 2)) - self._energy(points, weights)
            if abs(change) > _ACROSS_VACUUM * self._accuracy:
                axes[axis] = True
            else:
                error += abs(change)
        return axes, error

    def _grids(self, axes: Array) -> Iterator[_Grid]:
        problem = self._problem
        rotations = self._symmetry.keeping_levels(problem.matrix)
        for rung in ladder(problem.given, self._request, axes):
            points, weights = rung.kpoints.points, rung.kpoints.weights
            if points is None or weights is None:
                counts, shift = np.array(rung.kpoints.grid), np.array(rung.kpoints.shift)
                points, weights = irreducible_points(counts, shift, rotations)
            yield _Grid(rung, points @ problem.matrix.T * problem.periodic, weights)

    def _energy(self, points: Array, weights: Array) -> float:
        """Harris and Foulkes's, in Ha/atom. A grid that closes the gap shows a metal."""
        levels = self._survey.levels(points)
        filling = fill(levels, weights, self._problem.model)
        band_energy = np.sum(filling.occupations * weights[:, None] * levels)
        energy = band_energy + filling.entropy_term + self._offset
        energy, self._gapped = self._comm.bcast((energy, self._gapped and _is_gapped(filling)))
        return float(energy) / self._problem.atoms


def _is_gapped(filling: Filling) -> bool:
    return not filling.is_metal and (filling.gap is None or filling.gap > _GAP)


def _symmetry(problem: Problem) -> Symmetry:
    model = problem.model
    if model.kpoints.symmetry:
        return find_symmetry(model.crystal, problem.matrix, model.spin_orbit)
    return Symmetry.identity(model.crystal)
