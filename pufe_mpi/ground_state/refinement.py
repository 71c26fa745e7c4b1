"""When a basis is good enough, and which to try next."""

from collections.abc import Callable

import numpy as np

from pufe_mpi.basis_choice.choice import is_automatic, is_large
from pufe_mpi.ground_state.estimate import ErrorEstimate, estimate_error
from pufe_mpi.kohn_sham.problem import Problem
from pufe_mpi.model.settings import BasisSettings
from pufe_mpi.scf.functional import KohnSham
from pufe_mpi.scf.loop import Step
from pufe_mpi.timing import Timer

Refined = Callable[[ErrorEstimate], BasisSettings | None]  # `finer_basis`, for one basis

_ACCEPTED = 0.92  # of the accuracy: the estimate is itself uncertain
_STALLED = 0.8
# The next aim is a times what would just do, and at most b of the last. A large cell's mesh has
# finer steps.
_STEP = (0.3, 0.4)
_LARGE_CELL_STEP = (0.55, 0.55)
_LOWEST_AIM = 1e-8  # Ha/atom
# of the accuracy: after a residual under this, the orbitals are good enough for the estimate
_SETTLED = 2.0


class EarlyEstimate:
    """Finds the `error` once, midway through the SCF loop, so that few steps go to a basis that
    will not do."""

    def __init__(self, accuracy: float, refined: Refined, timer: Timer) -> None:
        self._settled = _SETTLED * accuracy
        self._refined = refined
        self._timer = timer
        self._residual = np.inf
        self.error: ErrorEstimate | None = None

    @staticmethod
    def suits(problem: Problem) -> bool:
        """A small cell's steps are cheap; and a box or a k-grid that is yet to be judged needs the
        converged state."""
        return is_large(problem.crystal) and problem.box is None and not problem.is_provisional

    def gives_up(self, functional: KohnSham, step: Step) -> bool:
        """Whether to go on in a finer basis, on every rank alike."""
        before = self._residual
        self._residual = step.residual
        due = (
            max(before, step.residual) < self._settled and step.solved == step.eigenvalues.shape[1]
        )
        if self.error or not functional.system.comm.bcast(due):
            return False
        with self._timer("error_estimate"):
            self.error = estimate_error(functional, step)
        return self._refined(self.error) is not None


def finer_basis(
    problem: Problem,
    asked: BasisSettings,
    used: BasisSettings,
    error: ErrorEstimate,
    lenient: bool = False,
    earlier: ErrorEstimate | None = None,
) -> BasisSettings | None:
    """The basis to go on in, or None if `used` will do, or if the user has `asked` for just that
    one.

    `earlier` is the error in the basis before `used`: if that step gained little, another is not
    worth its time.
    """
    wanted = _ACCEPTED * asked.accuracy
    curable = error.total - sum(
        max(part - 0.1 * asked.accuracy, 0) for part in (error.bands, error.box)
    )
    if curable <= (asked.accuracy if lenient or earlier else wanted) or not (
        asked.refine and is_automatic(asked)
    ):
        return None
    if earlier is not None and error.total > _STALLED * earlier.total:
        return None
    aim = asked.accuracy
    while aim > _LOWEST_AIM and _tolerance(problem.resolve(asked, aim)) > _tolerance(used):
        aim *= 0.9  # back to the aim that gave `used`
    share, most = _LARGE_CELL_STEP if is_large(problem.crystal) else _STEP
    return problem.resolve(asked, aim * float(np.clip(share * wanted / curable, 0.05, most)))


def _tolerance(basis: BasisSettings) -> float:
    assert basis.orbital_tolerance
    return basis.orbital_tolerance
