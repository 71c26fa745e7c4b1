"""A cheap map that corrects itself against the true one.

Now and then a step takes the true map, and notes how its output differs from the cheap one's. Later
steps add that difference, and so lead to the true map's fixed point. Only such a *check* can end
the loop.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

from pufe_mpi.kohn_sham.state import State, combination
from pufe_mpi.scf.maps import Map, Output, Request

_NEXT_CHECK = 1e-4  # of the residual that a check found: the next one is then due
_MOST_STEPS = 12  # between checks
# The cheap map is given up if the first check corrects it by more than this, in Ha/atom,
_WORST_CORRECTION = 1e-3
# or if a later one does by this share of the last.
_LEAST_GAIN = 0.03


class CheapMap(Protocol):
    def __call__(self, state: State, request: Request) -> Output:
        """Like the true map's, but for a difference that hardly depends on the state."""

    def imitate(self, true: Output) -> Output:
        """Its own output for the input that gave `true`, from which it may also learn."""

    def first_check(self, request: Request) -> float:
        """The residual, in Ha, down to which it is worth following with no correction."""

    @property
    def pays_after_a_check(self) -> bool:
        """Whether it saves enough in a step to make up for the further steps that it takes."""


@dataclass(frozen=True, eq=False)
class _Correction:
    """The true output less the cheap one, at the check in step `count`.

    `size` is the energy of its change since the check before, and `residual` is that step's.
    """

    state: State
    free_energy: float
    count: int
    size: float
    residual: float


class Corrected(Map):
    """`energy_of` measures a change of the state, and `goal` is the residual to reach; both in Ha.

    From a good start, which `is_guess`, the first step is a check.
    """

    def __init__(
        self,
        cheap: CheapMap,
        true: Map,
        energy_of: Callable[[State], float],
        goal: float,
        atoms: int,
        is_guess: bool,
    ) -> None:
        self._cheap = cheap
        self._true = true
        self._energy_of = energy_of
        self._goal = goal
        self._atoms = atoms
        self._is_guess = is_guess
        self._is_given_up = is_guess and not cheap.pays_after_a_check
        self._correction: _Correction | None = None
        self._count = 0

    def __call__(self, state: State, request: Request) -> Output:
        self._count = request.count
        if self._is_given_up:
            return self._true(state, request)
        if self._is_check_due(request):
            return self._true(state, replace(request, tolerance=self._check_tolerance(request)))
        output = replace(self._cheap(state, request), is_true=False)
        if self._correction is None:
            return output
        return replace(
            output,
            state=combination([1, 1], [output.state, self._correction.state]),
            free_energy=output.free_energy + self._correction.free_energy,
        )

    def learn(self, output: Output, residual: float) -> State | None:
        if self._is_given_up or not output.is_true:
            return None
        cheap = self._cheap.imitate(output)
        difference = combination([1, -1], [output.state, cheap.state])
        last = self._correction
        shift = combination([1, -1], [difference, last.state]) if last else difference
        size = self._energy_of(shift)
        self._is_given_up = self._has_misled(size) or not self._cheap.pays_after_a_check
        energy = output.free_energy - cheap.free_energy
        self._correction = _Correction(difference, energy, self._count, size, residual)
        return shift

    def _is_check_due(self, request: Request) -> bool:
        last = self._correction
        if request.is_last:
            return True
        if request.count == 1:
            return self._is_guess
        if last is None:
            due = self._cheap.first_check(request)
            return request.residual <= due or request.count == _MOST_STEPS
        due = max(_NEXT_CHECK * last.residual, 2 * self._goal)
        return request.residual <= due or request.count == last.count + _MOST_STEPS

    def _check_tolerance(self, request: Request) -> float:
        """What a check leaves unsolved stays in the correction, up to the next one."""
        if self._cheap.pays_after_a_check:
            return max(_NEXT_CHECK * request.residual, 0.4 * self._goal)
        return max(0.1 * request.tolerance, 0.4 * self._goal)

    def _has_misled(self, size: float) -> bool:
        """Whether a change of the correction is too large, or was too long in coming."""
        last = self._correction
        if last is None:
            return size > _WORST_CORRECTION * self._atoms
        is_late = self._count == last.count + _MOST_STEPS
        return is_late or size > max(_LEAST_GAIN * last.size, 10 * self._goal)
