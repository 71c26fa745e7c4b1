"""Whether a structure that has come to rest is relaxed in a fresh run too.

A relaxation keeps its first k-points and basis, and follows one electronic state. A run of the
final structure alone may choose others, and starts from the input's moments.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pufe_mpi.errors import PufeWarning
from pufe_mpi.ground_state.plan import Plan
from pufe_mpi.ground_state.reviews.kpoint_choice import describe
from pufe_mpi.ground_state.solution import Snapshot, Solution
from pufe_mpi.ground_state.solver import GroundStateSolver, plan_only
from pufe_mpi.inputs.calculation import kpoint_table
from pufe_mpi.model.settings import Calculation
from pufe_mpi.model.spacing import request_from_spacing
from pufe_mpi.workflows.surface import Surface

# Each of two sets of choices may have its minimum where the other is chosen.
_MOST_MISSES = 3
_SAME_MOMENT = 0.1  # Bohr magnetons on an atom


class FinalCheck:
    """Reviews each geometry. Where the forces are within `fmax`, the `surface` becomes a fresh one.

    With `starts_fresh`, the first geometry is solved as in a run of its own.
    """

    def __init__(self, surface: Surface, fmax: float, starts_fresh: bool) -> None:
        self._surface = surface
        self._fmax = fmax
        self._is_fresh = starts_fresh
        self._misses: list[float] = []  # the largest force, at each check that it has failed
        self._note = surface.solver.observer.note

    def __call__(self, largest_force: Callable[[], float]) -> bool:
        """Whether the surface has jumped since the geometry before."""
        if largest_force() <= self._fmax and not self._is_fresh:
            if len(self._misses) < _MOST_MISSES:
                self._check(largest_force)
            else:
                self._give_up(largest_force)
        self._is_fresh = False
        return self._surface.has_jumped

    def _check(self, largest_force: Callable[[], float]) -> None:
        surface = self._surface
        assert surface.request and surface.solution
        followed = surface.solution
        request = _respaced(surface.request)
        plan = plan_only(request, surface.solver.comm)
        moments = request.model.crystal.magmoms
        has_moments = moments is not None and bool(moments.any())
        if not has_moments and _chooses_alike(request, plan, followed):
            surface.renew_estimate()
            return
        self._note("the forces are within --fmax; solving as a fresh run of this structure would")
        excess = 0.0
        if has_moments:
            excess = self._solve_from_the_moments(request, _guess(followed, plan), followed)
        else:
            surface.adopt(request, *self._solved(request, _guess(followed, plan)))
        force = largest_force()
        self._note(f"{_summary(surface.solution)}, after {_summary(followed)}")
        if force > self._fmax:
            self._misses.append(force)
            self._note("the forces are above --fmax again, so the relaxation goes on")
        elif excess:
            _warn(
                f"a fresh run from structure.magmoms ends {excess:.1e} Ha above the relaxed "
                "magnetic state; start it from the atomic_moments of this result"
            )

    def _solve_from_the_moments(
        self, request: Calculation, guess: Snapshot | None, followed: Solution
    ) -> float:
        """Keeps the state that was `followed` if that is lower, and returns by how much, in Ha."""
        solver, fresh = self._solved(request, None)
        turn = np.abs(fresh.populations.moments - followed.populations.moments).max()
        if fresh.converged and turn < _SAME_MOMENT:
            self._surface.adopt(request, solver, fresh)
            return 0.0
        other_solver, kept = self._solved(request, guess or followed.snapshot.as_guess())
        excess = fresh.free_energy - kept.free_energy if fresh.converged else 0.0
        uncertainty = request.basis.accuracy * len(request.model.crystal.symbols)
        if not fresh.converged or (kept.converged and excess > uncertainty):
            self._surface.adopt(request, other_solver, kept)
            return excess
        self._surface.adopt(request, solver, fresh)
        return 0.0

    def _solved(
        self, request: Calculation, guess: Snapshot | None
    ) -> tuple[GroundStateSolver, Solution]:
        solver = GroundStateSolver(self._surface.solver.comm, self._surface.solver.observer)
        return solver, solver.solve(request, guess)

    def _give_up(self, largest_force: Callable[[], float]) -> None:
        self._surface.renew_estimate()
        if largest_force() <= self._fmax:
            _warn(
                "the k-points or the basis changed each time that the structure came to rest, so "
                f"a fresh run may find forces of {max(self._misses[1:]):.2g} eV/Å; tighten "
                "basis.accuracy, or give a dense kpoints.grid"
            )


def _respaced(request: Calculation) -> Calculation:
    """With the k-points that its kpoints.spacing gives for its present cell."""
    if request.kpoint_spacing is None:
        return request
    model = request.model
    crystal = model.crystal
    spacing, shift = request.kpoint_spacing
    kpoints = request_from_spacing(
        crystal.cell,
        np.array(crystal.pbc),
        spacing,
        shift,
        model.kpoints.symmetry,
        not crystal.is_noncollinear,
    )
    if model.coulomb != "periodic" and kpoints.grid:
        kpoints = replace(kpoints, shift=tuple(np.where(crystal.pbc, shift, 0.0).tolist()))
    return replace(request, model=replace(model, kpoints=kpoints))


def _chooses_alike(request: Calculation, plan: Plan, followed: Solution) -> bool:
    """Whether that is known without a solve. A box follows the atoms, and the mesh with it."""
    kpoints = request.model.kpoints
    return (
        kpoint_table(kpoints) == kpoint_table(followed.calculation.model.kpoints)
        and plan.problem.box is None
        and plan.basis == followed.plan.basis
        and np.array_equal(plan.problem.matrix, followed.snapshot.matrix)
    )


def _guess(followed: Solution, plan: Plan) -> Snapshot | None:
    """Its density and none of its choices; None if `plan` has other axes."""
    box = plan.problem.box
    earlier_box = followed.choices.box
    if box and earlier_box and not box.is_parallel_to(earlier_box):
        return None
    if not np.array_equal(plan.problem.matrix, followed.snapshot.matrix):
        return None
    guess = followed.snapshot.as_guess()
    return replace(guess, choices=guess.choices.without("box"), orbitals=None)


def _summary(solution: Solution) -> str:
    kpoints = describe(solution.calculation.model.kpoints)
    summary = f"{solution.plan.space.size} functions and k-points of {kpoints}"
    if (moment := solution.populations.absolute_magnetization) is not None:
        summary += f" with {moment:.2f} Bohr magnetons in all"
    return summary


def _warn(message: str) -> None:
    warnings.warn(message, PufeWarning, stacklevel=2)
