"""Tests whether a converged state is only a saddle point, by runs that start away from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from pufe_mpi.ground_state.reviews.pushes import broken_symmetries, revived_moments
from pufe_mpi.ground_state.run import Run, Start
from pufe_mpi.kohn_sham.state import State, StoredState, combination
from pufe_mpi.model.settings import Calculation
from pufe_mpi.scf.convergence import Step
from pufe_mpi.timing import Timer
from pufe_mpi.units import EV_PER_HARTREE

# A molecule is tested before it has converged after so many steps, at a residual under this.
_PATIENCE = 10
_KNOWN_ENERGY = 2e-3  # Ha/atom
_RETURNED = 3e-3  # of a trial's first distance, as an energy: it is then on its way back
_LEAST_GAIN = 0.02  # of the accuracy: two runs of one state may differ by less


@dataclass(frozen=True, eq=False)
class _Trial:
    """A `start` that tests the best state, and the words for what it tries and what it finds."""

    start: Start
    attempt: str
    finding: str


class LowerState:
    """Tries moments that have died in a warm start, and then a broken symmetry.

    Each trial has the basis and the k-points of the state that it tests, and the lowest is kept.
    """

    def __init__(
        self, calculation: Calculation, is_warm: bool, note: Callable[[str], None], timer: Timer
    ) -> None:
        self.has_jumped = False
        self.warnings: list[str] = []
        self._accuracy = calculation.basis.accuracy
        self._note = note
        self._timer = timer
        self._tests = [self._moment_trials] if is_warm else []
        if calculation.solver.break_symmetry:
            self._tests.append(self._symmetry_trials)
        self._may_begin_early = calculation.solver.break_symmetry
        self._waiting: list[_Trial] = []
        self._trial: _Trial | None = None
        self._best: tuple[float, Start] | None = None  # the least that its energy may be
        self._origin: State | None = None  # the best state, on the trial's points
        self._first_distance = 0.0

    def __call__(self, run: Run, step: Step) -> Start | None:
        is_best = True
        if self._trial:
            has_returned = self._has_returned(run, step)
            if not (has_returned or step.is_last):
                return None
            is_best = not has_returned and self._is_lower(run, step)
            if has_returned:
                self._waiting.clear()
            self._trial = self._origin = None
        elif not (step.converged or self._begins_early(run, step)):
            return self._aligned(run, step)
        with self._timer("stability"):
            while is_best and self._tests and not self._waiting:
                self._waiting = self._tests.pop(0)(run, step)
        if is_best and not self._waiting:
            self._best = None
            return None
        if is_best:
            least = step.free_energy - 2 * step.residual * run.system.atoms
            self._best = least, replace(_same_again(run, step), filling=step.filling)
        assert self._best
        if self._waiting:
            self._may_begin_early = False
            self._trial = self._waiting.pop(0)
            self._note(self._trial.attempt)
        else:
            self._note("that led to no lower state, so the run goes back to the one before")
        run.system.release()
        return replace(self._trial.start if self._trial else self._best[1], steps=run.iterations)

    def _begins_early(self, run: Run, step: Step) -> bool:
        """Whether trials begin now.

        A molecule's saddle point repels the loop, and is slow to reach.
        """
        is_due = self._may_begin_early and run.count >= _PATIENCE and not step.is_last
        if not is_due or run.system.box is None:
            return False
        if run.system.comm.bcast(step.residual > _KNOWN_ENERGY):
            return False
        self._may_begin_early = False
        with self._timer("stability"):
            self._waiting = self._symmetry_trials(run, step)
        return bool(self._waiting)

    def _aligned(self, run: Run, step: Step) -> Start | None:
        """With no smearing, rounding would choose among equal levels, and anew in each step."""
        is_first = run.iterations == 1 and not step.is_last
        if not is_first or run.system.model.smearing != "none" or run.system.box is None:
            return None
        states = broken_symmetries(run.functional, step)
        if not states:
            return None
        self._note("equal levels are partly filled; the run fills whole ones along the box's axes")
        return replace(_from_state(run, step, states[0]), functional=run.functional)

    def _moment_trials(self, run: Run, step: Step) -> list[_Trial]:
        state = revived_moments(run.functional, step)
        if state is None:
            return []
        start = replace(_from_state(run, step, state), is_trial=True)
        attempt = "the moments have died; trying those of the input again"
        return [_Trial(start, attempt, "the state with moments")]

    def _symmetry_trials(self, run: Run, step: Step) -> list[_Trial]:
        attempt = "a degenerate level is partly filled; trying whole orbitals, with no symmetry"
        reason = {"symmetry": "a state without it is lower"}
        trials = []
        for state in broken_symmetries(run.functional, step):
            start = _from_state(run, step, state)
            choices = start.choices.revised(reason, is_symmetry_broken=True)
            start = replace(start, choices=choices, is_trial=True)
            trials.append(_Trial(start, attempt, "the state of broken symmetry"))
        return trials

    def _has_returned(self, run: Run, step: Step) -> bool:
        assert self._best
        if self._origin is None:
            self._origin = self._best[1].states[0][1].restored(run.functional.parts)

        def distance(state: State) -> float:
            assert self._origin
            return run.functional.metric.energy_of(combination([1, -1], [state, self._origin]))

        if run.count == 1:
            self._first_distance = distance(step.hamiltonian.state)
        farthest = max(distance(step.hamiltonian.state), distance(step.output.state))
        return bool(run.system.comm.bcast(farthest < _RETURNED * self._first_distance))

    def _is_lower(self, run: Run, step: Step) -> bool:
        assert self._best and self._trial
        system = run.system
        gain, residual = system.comm.bcast((self._best[0] - step.free_energy, step.residual))
        is_lower = gain > system.atoms * (_LEAST_GAIN * self._accuracy + 2 * residual)
        found = f"{self._trial.finding} is {gain * EV_PER_HARTREE:.3f} eV lower"
        if is_lower and step.converged:
            self.has_jumped = True
            self._note(f"{found}, and is kept")
        elif not step.converged:
            outcome = f"{found}, but" if is_lower else f"{self._trial.finding}, which may be lower,"
            self.warnings.append(
                f"this may not be the ground state: {outcome} did not converge; "
                "raise solver.max_iterations or model.temperature"
            )
        return bool(is_lower and step.converged)


def _same_again(run: Run, step: Step) -> Start:
    return replace(run.hand_over(step, run.choices), system=run.system)


def _from_state(run: Run, step: Step, state: State) -> Start:
    stored = StoredState.of(state, run.functional.parts)
    return replace(_same_again(run, step), states=[(1.0, stored)])
