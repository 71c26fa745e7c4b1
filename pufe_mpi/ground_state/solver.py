"""From a calculation to its ground state, at the accuracy that it asks for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from pufe_mpi.errors import InputError
from pufe_mpi.ground_state.boundaries import boundary_cautions, electrostatics
from pufe_mpi.ground_state.choices import Choices
from pufe_mpi.ground_state.history import TRAIL, History
from pufe_mpi.ground_state.plan import Plan
from pufe_mpi.ground_state.populations import populations
from pufe_mpi.ground_state.reviews.kpoint_choice import GridReview, shortfall
from pufe_mpi.ground_state.reviews.lower_state import LowerState
from pufe_mpi.ground_state.reviews.refinement import Refinement
from pufe_mpi.ground_state.run import Run, Start, plan_from
from pufe_mpi.ground_state.solution import Snapshot, Solution, cautions
from pufe_mpi.model.settings import Calculation
from pufe_mpi.parallel import Comm
from pufe_mpi.scf.convergence import Step
from pufe_mpi.timing import Timer

_VOIGT = ([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1])

# Looks at a step of a run. If the run's choices will not do, it says what the next starts from.
Review = Callable[[Run, Step], Start | None]


class Observer:
    """Hears of a solve's progress, on every rank. This one ignores it."""

    def planned(self, plan: Plan) -> None:
        """A run is about to start."""

    def stepped(self, iteration: int, step: Step, snapshot: Callable[[], Snapshot]) -> bool:
        """A step has ended. Return True, on every rank alike, to stop."""
        return False

    def note(self, message: str) -> None:
        """The solver has decided something."""

    def detail(self, message: str) -> None:
        """It has found something on the way to a decision."""


def plan_only(calculation: Calculation, comm: Comm) -> Plan:
    """The first plan that `solve` would make."""
    return plan_from(calculation, Start(Choices()), comm, Timer())[0]


class GroundStateSolver:
    """Solves one calculation after another, starting each from what still holds of the last."""

    def __init__(self, comm: Comm, observer: Observer | None = None) -> None:
        self.comm = comm
        self.observer = observer or Observer()
        self._history: History | None = None

    def solve(
        self,
        calculation: Calculation,
        snapshot: Snapshot | None = None,
        estimate: bool = False,
        choices: Choices | None = None,
    ) -> Solution:
        """A `snapshot`, of the same atoms and spins, takes the place of the last solve.

        Earlier `choices` are kept if there is neither, and their grid in any case. The last error
        estimate is kept for a geometry close to its own, unless `estimate` asks for a new one.
        """
        timer, observer = Timer(), self.observer
        history = self._take_history(calculation) if snapshot is None else None
        self._history = None
        start: Start | None = _first_start(calculation, history, snapshot, choices or Choices())
        known = history.error if history and not estimate else None
        refinement = Refinement(calculation.basis, bool(history), known, observer.note, timer)
        grid_review = GridReview(calculation.model.kpoints, observer.note, observer.detail, timer)
        is_warm = bool(start and start.states)
        lower_state = LowerState(calculation, is_warm, observer.note, timer)
        # The state is tested whenever the error is estimated: not again at a geometry nearby.
        reviews: list[Review] = [grid_review, refinement]
        if known is None:
            reviews.insert(1, lower_state)
        eigensolver_iterations = 0
        while start:
            try:
                plan, start = plan_from(calculation, start, self.comm, timer)
            except InputError as refusal:
                start = refinement.instead_of(start, refusal)
                continue
            observer.planned(plan)
            with Run(plan, start, self.comm, timer) as run:
                del start
                step, start = self._follow(run, reviews)
            eigensolver_iterations += run.system.teams.across.allreduce(run.solver.iterations)
            if start:
                del run, step  # before the next ones take their memory
        solution = _solution(calculation, run, step, refinement, eigensolver_iterations, timer)
        warnings = (*solution.warnings, *dict.fromkeys(lower_state.warnings))
        solution = replace(solution, warnings=warnings, has_jumped=lower_state.has_jumped)
        self._remember(calculation, solution, run, None if refinement.count else history)
        return solution

    def fork(self, calculation: Calculation, observer: Observer) -> "GroundStateSolver":
        """Another that goes on from the last solve, whose `calculation` may now be spelt out."""
        other = GroundStateSolver(self.comm, observer)
        other._history = self._history and replace(self._history, calculation=calculation)
        return other

    def _follow(self, run: Run, reviews: Sequence[Review]) -> tuple[Step, Start | None]:
        """Up to the run's last step, a stop, or a review that has another run take over."""
        while True:
            step = run.step()
            stops = self.observer.stepped(run.iterations, step, partial(run.snapshot, step))
            if stops and (run.plan.problem.is_provisional or not step.converged):
                return replace(step, converged=False), None
            for review in reviews:
                if start := review(run, step):
                    return step, start
            if step.is_last:
                return step, None
            del step  # before the next one takes its memory

    def _take_history(self, calculation: Calculation) -> History | None:
        if self._history is None:
            return None
        history = self._history.usable_for(calculation)
        if not (history and history.system):
            lapsed = "quadrature" if history else "basis"
            self.observer.note(f"the {lapsed} is made anew for this structure")
        return history

    def _remember(
        self, calculation: Calculation, solution: Solution, run: Run, earlier: History | None
    ) -> None:
        """`earlier` is the history that the solve went on from, if it kept that basis."""
        crystal = calculation.model.crystal
        trail = earlier.trail if earlier and solution.converged and not solution.has_jumped else ()
        run.system.release()
        self._history = History(
            calculation,
            solution.snapshot,
            run.system,
            earlier.chosen_for if earlier else crystal,
            earlier.estimated_for if earlier and not solution.error_is_current else crystal,
            solution.error,
            ((crystal, solution.snapshot.state), *trail)[:TRAIL],
        )


def _first_start(
    calculation: Calculation, history: History | None, snapshot: Snapshot | None, choices: Choices
) -> Start:
    if history:
        start = history.start(calculation.model.crystal)
        return replace(start, choices=start.choices.with_grid_of(choices))
    if snapshot is None:
        return Start(choices)
    if not choices.grid:
        choices = snapshot.choices
    if not snapshot.state.suits(calculation.model):
        return Start(Choices().with_grid_of(choices))
    return replace(Start.of(snapshot), choices=snapshot.choices.with_grid_of(choices))


def _solution(
    asked: Calculation,
    run: Run,
    step: Step,
    refinement: Refinement,
    eigensolver_iterations: int,
    timer: Timer,
) -> Solution:
    functional, system, plan = run.functional, run.system, run.plan
    calculation = run.choices.on_grid(asked)
    output, sampling = calculation.output, plan.problem.sampling
    with timer("error_estimate"):
        error = refinement.error if step.converged else None
    forces = stress = None
    if step.converged and (output.forces or output.stress):
        with timer("derivatives"):
            forces, stress = functional.forces_and_stress(step.hamiltonian, step.orbitals)
    with timer("density"):
        terms = functional.energy_terms(step.hamiltonian, step.orbitals)
        terms["entropy"] += step.filling.entropy_term
        by_atom = populations(functional, step.next_state)
        far_field = electrostatics(system, step)
    warnings = (
        *cautions(calculation, step, by_atom.moments, error),
        *boundary_cautions(system.box, far_field, step, error, calculation.basis.accuracy),
        *shortfall(asked.model, run.choices.grid),
    )
    bands = step.eigenvalues.shape[2]
    solver = replace(calculation.solver, bands=bands, tolerance=plan.targets.tolerance)
    occupations = sampling.for_all_spins(step.filling.occupations, shared=True)
    return Solution(
        calculation=replace(calculation, basis=plan.basis, solver=solver),
        plan=plan,
        snapshot=run.snapshot(step),
        converged=step.converged,
        iterations=run.iterations,
        free_energy=step.free_energy,
        terms=terms,
        eigenvalues=sampling.for_all_spins(step.eigenvalues),
        filling=replace(step.filling, occupations=occupations),
        populations=by_atom,
        electrostatics=far_field,
        error=error,
        error_is_current=refinement.is_current,
        forces=forces if output.forces else None,
        stress=stress[_VOIGT] if output.stress and stress is not None else None,
        timings=dict(timer.seconds),
        eigensolver=step.output.bands.method,
        eigensolver_iterations=eigensolver_iterations,
        warnings=warnings,
    )
