"""From a calculation to its ground state, at the accuracy that it asks for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pufe_mpi.ground_state.boundaries import (
    boundary_cautions,
    electrostatics,
    remeshed,
    wider_margin,
)
from pufe_mpi.ground_state.estimate import ErrorEstimate, estimate_error
from pufe_mpi.ground_state.history import TRAIL, History
from pufe_mpi.ground_state.kpoint_choice import GridSearch, describe, is_ready, shortfall
from pufe_mpi.ground_state.plan import Plan, make_plan
from pufe_mpi.ground_state.populations import populations
from pufe_mpi.ground_state.refinement import EarlyEstimate, finer_basis
from pufe_mpi.ground_state.solution import Snapshot, Solution, cautions
from pufe_mpi.kohn_sham.problem import Problem, pose
from pufe_mpi.kohn_sham.state import State, StoredState
from pufe_mpi.model.grid_ladder import GridChoice, first_kpoints
from pufe_mpi.model.settings import BasisSettings, Calculation
from pufe_mpi.parallel import Comm, Teams
from pufe_mpi.scf.bands import BandSolver
from pufe_mpi.scf.functional import KohnSham
from pufe_mpi.scf.loop import Step, iterate
from pufe_mpi.scf.mixing import combination
from pufe_mpi.timing import Timer

_MAX_REFINEMENTS = 4
_VOIGT = ([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1])


class Observer:
    """Hears of a solve's progress, on every rank. This one ignores it."""

    def planned(self, plan: Plan) -> None:
        """A basis is about to be built."""

    def stepped(self, iteration: int, step: Step, snapshot: Callable[[], Snapshot]) -> bool:
        """A step has ended. Return True, on every rank alike, to stop."""
        return False

    def note(self, message: str) -> None:
        """The solver has decided something."""

    def detail(self, message: str) -> None:
        """It has found something on the way to a decision."""


@dataclass(frozen=True, eq=False)
class _Run:
    """An SCF run in one basis, up to `step`. `iterations` counts those in earlier bases too."""

    plan: Plan
    functional: KohnSham
    step: Step
    iterations: int
    eigensolver: str
    eigensolver_iterations: int
    grid: GridChoice | None
    error: ErrorEstimate | None = None  # if it was estimated on the way

    def snapshot(self) -> Snapshot:
        stored = StoredState.of(self.step.next_state, self.functional.parts)
        return Snapshot(
            self.plan.problem.matrix,
            stored,
            self.plan.basis,
            self.step.eigenvalues.shape[2],
            self.grid,
        )


def plan_only(calculation: Calculation, comm: Comm) -> Plan:
    """The first plan that `solve` would make."""
    return make_plan(calculation, *_posed(calculation, None, comm), comm)


def _posed(
    calculation: Calculation, start: Snapshot | None, comm: Comm
) -> tuple[Problem, BasisSettings]:
    """The problem and its resolved basis: in the cell, the box and the basis of `start`, as far as
    they still fit."""
    matrix, box = (start.matrix, start.state.box) if start else (None, None)
    basis = start.basis if start and start.basis else calculation.basis
    problem = pose(calculation.model, comm, matrix, basis, box)
    basis = remeshed(basis, box, problem.box) if start and start.basis else basis
    return problem, problem.resolve(basis, calculation.basis.accuracy)


class GroundStateSolver:
    """Solves one calculation after another, starting each from what still holds of the last."""

    def __init__(self, comm: Comm, observer: Observer | None = None) -> None:
        self.comm = comm
        self.observer = observer or Observer()
        self._history: History | None = None

    def solve(
        self,
        calculation: Calculation,
        start: Snapshot | None = None,
        estimate: bool = False,
        grid: GridChoice | None = None,
    ) -> Solution:
        """`start`, of the same atoms and spins, takes the place of the last solve.

        The last error estimate is kept for a geometry close to its own, unless `estimate` asks for
        a new one. kpoints.accuracy chooses no grid if there is an earlier `grid` to keep, or one in
        `start`.
        """
        asked = calculation.model
        grid = _settled(calculation, grid or (start.grid if start else None))
        calculation = _on_grid(calculation, grid)
        timer = Timer()
        crystal = calculation.model.crystal
        history = self._history.usable_for(calculation) if self._history and start is None else None
        if self._history and start is None and not (history and history.layout):
            self.observer.note(
                "the " + ("quadrature" if history else "basis") + " is made anew for this structure"
            )
        self._history = None
        start = history.snapshot if history else start
        if start and not start.state.suits(calculation.model):
            start = None
        with timer("atoms"):
            problem, basis = _posed(calculation, start, self.comm)
        iterations = 0
        known = history.error if history and not estimate else None
        refinements = 0
        before = None
        while True:
            # Along a trajectory a change of basis would be a step in the energy, so the request
            # must truly be missed.
            refined = partial(
                finer_basis,
                problem,
                calculation.basis,
                basis,
                lenient=bool(history),
                earlier=before,
            )
            midway = EarlyEstimate.suits(problem) and not known and refinements < _MAX_REFINEMENTS
            early = EarlyEstimate(calculation.basis.accuracy, refined, timer) if midway else None
            run = self._run(
                calculation, problem, basis, start, history, iterations, timer, grid, early
            )
            grid = run.grid
            calculation = _on_grid(calculation, run.grid)
            problem = replace(
                problem, model=run.plan.problem.model, sampling=run.plan.problem.sampling
            )
            error = run.error
            if run.step.converged and not error:
                with timer("error_estimate"):
                    error = known or estimate_error(run.functional, run.step)
            finer = error and refined(error)
            wider = error and wider_margin(
                run.functional.system, run.step, calculation.basis, error
            )
            if not (error and (finer or wider)) or refinements == _MAX_REFINEMENTS:
                break
            cure = " and ".join(["a finer basis"] * bool(finer) + ["a larger box"] * bool(wider))
            self.observer.note(
                f"the estimated error is {error.total:.1e} Ha/atom; going on in {cure}"
            )
            start = run.snapshot()
            iterations = run.iterations
            basis = finer or basis
            history = None
            known = None
            if wider:
                problem, basis = _posed(
                    calculation, replace(start, basis=replace(basis, vacuum=wider)), self.comm
                )
            refinements = refinements + 1
            before = error if finer and not wider else None
            run.functional.system.teams.free()
            del run  # before the finer one takes its memory
        solution = _solution(calculation, run, error, known is None, timer)
        solution = replace(solution, warnings=(*solution.warnings, *shortfall(asked, grid)))
        run.functional.system.teams.free()
        trail = history.trail if history and solution.converged else ()
        self._history = History(
            calculation,
            solution.snapshot,
            solution.plan.layout,
            run.step.orbitals.vectors,
            history.chosen_for if history else crystal,
            history.estimated_for if history and known else crystal,
            error,
            ((crystal, solution.snapshot.state), *trail)[:TRAIL],
        )
        return solution

    def fork(self, calculation: Calculation, observer: Observer) -> "GroundStateSolver":
        """Another that goes on from the last solve. `calculation` is that solve's, perhaps with its
        basis spelt out."""
        other = GroundStateSolver(self.comm, observer)
        other._history = self._history and replace(self._history, calculation=calculation)
        return other

    def _run(
        self,
        calculation: Calculation,
        problem: Problem,
        basis: BasisSettings,
        start: Snapshot | None,
        history: History | None,
        earlier: int,
        timer: Timer,
        grid: GridChoice | None,
        early: EarlyEstimate | None = None,
    ) -> _Run:
        layout = history.layout if history else None
        problem = problem.near(layout.anchor) if layout else problem
        with timer("quadrature"):
            plan = make_plan(
                calculation, problem, basis, self.comm, layout, start.bands if start else None
            )
        self.observer.planned(plan)
        with timer("setup"):
            functional = KohnSham(plan.system(Teams.split(self.comm, plan.strategy.groups)))
            solver = plan.band_solver(functional.system.basis)
            solver.start_from(history.vectors if history else {})
            state = _first_state(functional, start, history)
        if problem.is_provisional:
            grid = GridChoice(replace(problem.model.kpoints, accuracy=None), None)
        with solver:
            steps = iterate(functional, solver, state, start is not None, plan.targets, timer)
            del state
            run, ready = self._follow(steps, plan, functional, solver, earlier, grid, early)
            if not ready:
                return run
            with timer("kpoints"):
                search = GridSearch(plan, functional, run.step, calculation.model.kpoints)
                grid = search.choose(self.observer.detail)
                problem = problem.on(grid.kpoints, self.comm)
            self.observer.note(
                f"k-points {describe(grid.kpoints)}: the estimated error is {grid.error:.1e} Ha/atom"
            )
            if np.array_equal(
                problem.kpoints, plan.problem.kpoints
            ) and functional.system.can_resample(problem):
                functional.system.resample(problem)
                run = replace(run, plan=replace(plan, problem=problem), grid=grid)
                if run.step.is_last:
                    return run
                return self._follow(steps, run.plan, functional, solver, run.iterations, grid)[0]
        with timer("kpoints"):
            dense = make_plan(calculation, problem, basis, self.comm, plan.layout, solver.bands)
            filling = search.filling(problem)
        if (
            not functional.system.can_resample(problem)
            or dense.strategy.groups > plan.strategy.groups
        ):
            start = run.snapshot()
            earlier = run.iterations
            functional.system.teams.free()
            del run, functional, solver, steps, search  # before the next takes its memory
            return self._run(calculation, problem, basis, start, None, earlier, timer, grid)
        dense = replace(dense, strategy=replace(dense.strategy, groups=plan.strategy.groups))
        self.observer.planned(dense)
        functional.system.resample(problem)
        with dense.band_solver(functional.system.basis) as solver:
            steps = iterate(
                functional, solver, run.step.next_state, True, dense.targets, timer, filling
            )
            return self._follow(steps, dense, functional, solver, run.iterations, grid)[0]

    def _follow(
        self,
        steps: Iterator[Step],
        plan: Plan,
        functional: KohnSham,
        solver: BandSolver,
        earlier: int,
        grid: GridChoice | None,
        early: EarlyEstimate | None = None,
    ) -> tuple[_Run, bool]:
        """Up to the last step, a stop, or an `early` estimate that gives up. With True, the grid is
        to be chosen."""
        count = 0
        while True:
            step = next(steps)
            count = count + 1
            choosing = plan.problem.is_provisional and self.comm.bcast(is_ready(step, count))
            run = _Run(
                plan, functional, step, earlier + count, solver.method, solver.iterations, grid
            )
            if self.observer.stepped(run.iterations, step, run.snapshot):
                return (
                    replace(run, step=replace(step, converged=False)) if choosing else run
                ), False
            if early and not step.is_last and early.gives_up(functional, step):
                return replace(run, error=early.error), False
            if choosing or step.is_last:
                return replace(
                    run, error=early.error if early and step.converged else None
                ), choosing
            del run, step  # before the next takes its memory


def _settled(calculation: Calculation, earlier: GridChoice | None) -> GridChoice | None:
    """What stands for kpoints.accuracy, if that is asked for and takes no search."""
    model = calculation.model
    if model.kpoints.is_fixed:
        return None
    if earlier and earlier.error is not None:
        return earlier
    first = first_kpoints(model.crystal, model.kpoints)
    return None if first.accuracy else GridChoice(first, 0.0)


def _on_grid(calculation: Calculation, grid: GridChoice | None) -> Calculation:
    if grid is None or grid.error is None:
        return calculation
    return replace(calculation, model=replace(calculation.model, kpoints=grid.kpoints))


def _first_state(functional: KohnSham, start: Snapshot | None, history: History | None) -> State:
    if history:
        factors, states = zip(*history.extrapolation(functional.system.problem.given), strict=True)
        return combination(
            np.array(factors), [stored.restored(functional.parts) for stored in states]
        )
    return functional.first_state() if start is None else start.state.restored(functional.parts)


def _solution(
    calculation: Calculation, run: _Run, error: ErrorEstimate | None, fresh: bool, timer: Timer
) -> Solution:
    functional = run.functional
    step = run.step
    output = calculation.output
    sampling = run.plan.problem.sampling
    forces = stress = None
    if step.converged and (output.forces or output.stress):
        with timer("derivatives"):
            forces, stress = functional.forces_and_stress(step.hamiltonian, step.orbitals)
    with timer("density"):
        terms = functional.energy_terms(step.hamiltonian, step.orbitals)
        terms["entropy"] += step.filling.entropy_term
        by_atom = populations(functional, step.next_state)
        far = electrostatics(functional.system, step)
    doubts = boundary_cautions(run.plan.problem.box, far, step, error, calculation.basis.accuracy)
    solver = replace(
        calculation.solver, bands=step.eigenvalues.shape[2], tolerance=run.plan.targets.tolerance
    )
    return Solution(
        calculation=replace(calculation, basis=run.plan.basis, solver=solver),
        plan=run.plan,
        snapshot=run.snapshot(),
        converged=step.converged,
        iterations=run.iterations,
        free_energy=step.free_energy,
        terms=terms,
        eigenvalues=sampling.for_all_spins(step.eigenvalues),
        filling=replace(
            step.filling, occupations=sampling.for_all_spins(step.filling.occupations, shared=True)
        ),
        populations=by_atom,
        electrostatics=far,
        error=error,
        error_is_current=fresh,
        forces=forces if output.forces else None,
        stress=stress[_VOIGT] if output.stress and stress is not None else None,
        timings=dict(timer.seconds),
        eigensolver=run.eigensolver,
        eigensolver_iterations=functional.system.teams.across.allreduce(run.eigensolver_iterations),
        warnings=(*cautions(calculation, step, by_atom.moments, error), *doubts),
    )
