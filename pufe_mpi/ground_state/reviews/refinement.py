"""When the basis and the box are good enough, and which to try next."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pufe_mpi.basis_choice.choice import is_automatic, is_large
from pufe_mpi.errors import InputError
from pufe_mpi.estimates.total import ErrorEstimate, estimate_error
from pufe_mpi.ground_state.boundaries import wider_margin
from pufe_mpi.ground_state.run import Run, Start
from pufe_mpi.kohn_sham.problem import Problem
from pufe_mpi.model.settings import BasisSettings
from pufe_mpi.scf.convergence import Step
from pufe_mpi.timing import Timer

_MOST_REFINEMENTS = 4
_ACCEPTED = 0.92  # of the accuracy: the estimate is itself uncertain
_STALLED = 0.8  # of the error: if a refinement has left more, another is not worth its time
# The next aim is the first times what would just do, and at most the second times the last aim.
_STEP = (0.3, 0.4)
_LARGE_CELL_STEP = (0.55, 0.55)  # its mesh has finer steps
# If the symmetriser leaves more than this share of the accuracy, its series grows by this factor.
_ASYMMETRY = 0.05
_LONGER_SERIES = 1.4
_MOST_LENGTHENINGS = 3
_LOWEST_AIM = 1e-8  # Ha/atom
_SETTLED = 2.0  # of the accuracy: two residuals under this leave orbitals fit for the estimate


class Refinement:
    """Judges each run of one solve by its estimated `error`.

    Along a trajectory, an error that is `known` from a geometry nearby is not estimated again.
    A change of basis would be a step in the energy there, so the request must truly be missed.
    """

    def __init__(
        self,
        asked: BasisSettings,
        on_trajectory: bool,
        known: ErrorEstimate | None,
        note: Callable[[str], None],
        timer: Timer,
    ) -> None:
        self.error = known
        self.is_current = known is None
        self.count = 0
        self._asked = asked
        self._is_lenient = on_trajectory
        self._note = note
        self._timer = timer
        self._error_before: ErrorEstimate | None = None  # in the basis before this one
        self._run_before: Start | None = None  # to go back to that basis
        self._lengthenings = 0
        self._last_residual = np.inf

    def __call__(self, run: Run, step: Step) -> Start | None:
        """What to go on from, on every rank alike, if `run` will not do."""
        if run.is_trial and step.converged:  # a trial that was kept has another state
            self.error = None
        is_midway = self._is_midway(run, step)
        if not (step.converged or is_midway):
            return None
        if self.error is None:
            with self._timer("error_estimate"):
                self.error = estimate_error(run.functional, step)
        if self.is_current and self._needs_longer_series(self.error):
            return self._with_longer_series(run, step)
        if run.choices.is_basis_settled:
            return None
        error, before = self.error, self._error_before
        finer = self._finer_basis(run.plan.problem, run.plan.basis, error)
        wider = wider_margin(run.system, step, self._asked, error)
        has_stalled = bool(finer and before and error.total > _STALLED * before.total)
        if self.count == _MOST_REFINEMENTS or (has_stalled and not wider):
            return self._settled(run, error) if finer else None
        if not (finer or wider):
            return None
        return self._revised(run, step, error, None if has_stalled else finer, wider)

    def instead_of(self, refused: Start, refusal: InputError) -> Start:
        """If a finer basis or a larger box has no room, the run before will have to do."""
        before = self._run_before
        if before is None or before.steps != refused.steps:
            raise refusal
        self._note(f"the run stays as it was, since {refusal}")
        self._run_before = None
        reason = {"basis": "the finest that has room"}
        return replace(before, choices=before.choices.revised(reason, is_basis_settled=True))

    def _needs_longer_series(self, error: ErrorEstimate) -> bool:
        is_large = error.symmetry > _ASYMMETRY * self._asked.accuracy
        return is_large and self._lengthenings < _MOST_LENGTHENINGS

    def _with_longer_series(self, run: Run, step: Step) -> Start:
        assert self.error
        reason = f"a shorter series left {self.error.symmetry:.1e} Ha/atom"
        self._note(f"the density is symmetrised up to shorter waves, since {reason}")
        wavenumber = _LONGER_SERIES * run.system.wavenumber
        choices = run.choices.revised({"wavenumber": reason}, wavenumber=wavenumber)
        self._lengthenings += 1
        self.error = None
        run.system.release()
        return replace(run.hand_over(step, choices), system=run.system)

    def _settled(self, run: Run, error: ErrorEstimate) -> Start | None:
        """Refinement is given up for good, in the better of the last two bases."""
        reason = {"basis": "the best that was tried, since refinement stalled"}
        before, start = self._error_before, self._run_before
        if not (before and start and before.total < error.total):
            run.choices = run.choices.revised(reason, is_basis_settled=True)
            return None
        self._note("the finer basis is no better, so the run goes back to the one before")
        self.error = before
        choices = start.choices.revised(reason, is_basis_settled=True)
        return replace(start, choices=choices, steps=run.iterations)

    def _is_midway(self, run: Run, step: Step) -> bool:
        """Whether to estimate now, so that few steps go to a basis that will not do.

        A small cell's steps are cheap, and a box or a grid can be judged only at the end.
        """
        problem = run.plan.problem
        last_residual = self._last_residual if run.count > 1 else np.inf
        self._last_residual = step.residual
        if self.error or step.is_last or run.is_trial or self.count == _MOST_REFINEMENTS:
            return False
        if not is_large(problem.crystal) or problem.box or problem.is_provisional:
            return False
        has_settled = max(last_residual, step.residual) < _SETTLED * self._asked.accuracy
        return bool(run.system.comm.bcast(has_settled and step.output.is_true))

    def _revised(
        self,
        run: Run,
        step: Step,
        error: ErrorEstimate,
        finer: BasisSettings | None,
        wider: float | None,
    ) -> Start:
        basis = finer or run.plan.basis
        reasons, cures = {}, []
        if finer:
            reasons["basis"] = f"finer than one whose estimated error was {error.total:.1e} Ha/atom"
            cures.append("a finer basis")
        if wider:
            basis = replace(basis, vacuum=wider)
            reasons["box"] = f"larger than one whose estimated error was {error.box:.1e} Ha/atom"
            cures.append("a larger box")
        cure = " and ".join(cures)
        self._note(f"the estimated error is {error.total:.1e} Ha/atom; going on in {cure}")
        self.count += 1
        self.error = None
        self.is_current = True
        self._error_before = None if wider else error
        self._is_lenient = not wider
        start = run.hand_over(step, run.choices)
        self._run_before = replace(start, orbitals=None)
        return replace(start, choices=start.choices.revised(reasons, basis=basis))

    def _finer_basis(
        self, problem: Problem, used: BasisSettings, error: ErrorEstimate
    ) -> BasisSettings | None:
        """None if `used` will do, or if the user has asked for just that one."""
        asked = self._asked
        if not (asked.refine and is_automatic(asked)):
            return None
        incurable = sum(max(part - 0.1 * asked.accuracy, 0) for part in (error.bands, error.box))
        curable = error.total - incurable
        wanted = _ACCEPTED * asked.accuracy
        if curable <= (asked.accuracy if self._is_lenient else wanted):
            return None
        aim = asked.accuracy
        while aim > _LOWEST_AIM and _tolerance(problem.resolve(asked, aim)) > _tolerance(used):
            aim *= 0.9  # back to the aim that gave `used`
        share, most = _LARGE_CELL_STEP if is_large(problem.crystal) else _STEP
        return problem.resolve(asked, aim * float(np.clip(share * wanted / curable, 0.05, most)))


def _tolerance(basis: BasisSettings) -> float:
    assert basis.orbital_tolerance
    return basis.orbital_tolerance
