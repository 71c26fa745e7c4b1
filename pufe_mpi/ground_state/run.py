"""One SCF run, in one basis and on one set of k-points, and what it starts from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from pufe_mpi.basis.layout import Layout
from pufe_mpi.basis_choice.choice import is_automatic
from pufe_mpi.ground_state.boundaries import remeshed
from pufe_mpi.ground_state.choices import Choices
from pufe_mpi.ground_state.plan import Plan, make_plan
from pufe_mpi.ground_state.solution import Snapshot
from pufe_mpi.kohn_sham.carry import carry
from pufe_mpi.kohn_sham.problem import Problem, pose
from pufe_mpi.kohn_sham.state import State, StoredState, combination
from pufe_mpi.kohn_sham.stored_orbitals import StoredOrbitals
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.model.grid_ladder import GridChoice, first_kpoints
from pufe_mpi.model.settings import Calculation
from pufe_mpi.parallel import Comm
from pufe_mpi.scf.convergence import Convergence, Step
from pufe_mpi.scf.functional import KohnSham
from pufe_mpi.scf.loop import iterate
from pufe_mpi.scf.mixing import PulayMixer
from pufe_mpi.scf.occupations import Filling
from pufe_mpi.timing import Timer


@dataclass(frozen=True, eq=False)
class Start:
    """All that a run takes over from earlier ones, which took so many `steps` of this solve.

    Its first state is the sum of the `states` times their factors, or with none that of free atoms.
    A `system` is one whose layout still holds, and a `functional` one that serves as it is.
    """

    choices: Choices
    states: Sequence[tuple[float, StoredState]] = ()
    orbitals: StoredOrbitals | None = None
    filling: Filling | None = None
    system: System | None = None
    functional: KohnSham | None = None
    steps: int = 0
    is_trial: bool = False  # it tests another run, and must keep that one's basis

    @classmethod
    def of(cls, snapshot: Snapshot) -> "Start":
        return cls(snapshot.choices, [(1.0, snapshot.state)], snapshot.orbitals)


def plan_from(
    calculation: Calculation, start: Start, comm: Comm, timer: Timer
) -> tuple[Plan, Start]:
    """The plan that keeps the choices of `start` as far as they still fit, and makes the others.

    The start that comes back has all those choices, and only what that plan can use.
    """
    choices = _with_obvious_grid(calculation, start.choices)
    calculation = choices.on_grid(calculation)
    layout: Layout | None = start.system.layout if start.system else None
    with timer("atoms"):
        problem, choices = _posed(calculation, choices, comm)
    if layout:
        problem = problem.near(layout.anchor)
    assert choices.basis
    with timer("quadrature"):
        plan = make_plan(calculation, problem, choices.basis, comm, layout, choices.bands)
    methods = replace(plan.methods, least_wavenumber=choices.wavenumber or 0.0)
    plan = replace(plan, methods=methods)
    if start.functional:
        groups = start.functional.system.teams.across.size
        if plan.strategy.groups <= groups:
            plan = replace(plan, strategy=replace(plan.strategy, groups=groups))
        else:
            start = replace(start, functional=None, system=None)
    if not _is_same_box(start.choices, choices):
        start = replace(start, orbitals=None)
    return plan, replace(start, choices=choices)


def _with_obvious_grid(calculation: Calculation, choices: Choices) -> Choices:
    """No grid is chosen for k-points that are given, and no search is made along no axis."""
    model = calculation.model
    if model.kpoints.is_fixed:
        return choices.without("grid")
    if choices.has_final_grid:
        return choices
    first = first_kpoints(model.crystal, model.kpoints)
    if first.accuracy:
        grid = GridChoice(replace(first, accuracy=None), None)
        return choices.revised({"grid": "a first one, to compare others in"}, grid=grid)
    return choices.revised({"grid": "no band crosses the vacuum"}, grid=GridChoice(first, 0.0))


def _posed(calculation: Calculation, choices: Choices, comm: Comm) -> tuple[Problem, Choices]:
    """The problem, and the choices with its reduced cell, its box and a basis for it."""
    asked = calculation.basis
    problem = pose(calculation.model, comm, choices.matrix, choices.basis or asked, choices.box)
    reasons = {}
    if choices.basis:
        basis = remeshed(choices.basis, choices.box, problem.box)
    else:
        basis = asked
        automatic = f"the first for an accuracy of {asked.accuracy:g} Ha/atom"
        reasons["basis"] = automatic if is_automatic(asked) else "as given"
    if problem.box and "box" not in choices.reasons:
        reasons["box"] = "as given" if asked.vacuum else "from the tails of the free atoms"
    basis = problem.resolve(basis, asked.accuracy)
    made = {"matrix": problem.matrix, "box": problem.box, "basis": basis, "asked": asked}
    return problem, choices.revised(reasons, **made)


def _is_same_box(old: Choices, new: Choices) -> bool:
    if old.box is None or new.box is None:
        return old.box is new.box
    return new.box.is_parallel_to(old.box) and new.box.within(old.box) is None


class Run:
    """It is a context, at whose end the eigensolvers are destroyed.

    `iterations` counts the steps of earlier runs of this solve too.
    """

    def __init__(self, plan: Plan, start: Start, comm: Comm, timer: Timer) -> None:
        self.plan = plan
        self.choices = start.choices
        self.iterations = start.steps
        self.is_trial = start.is_trial
        self.count = 0
        self._timer = timer
        with timer("setup"):
            self.functional = start.functional or plan.functional(comm, start.system)
            self.system = self.functional.system
            self.solver = plan.band_solver(self.system.basis)
            if start.orbitals:
                own = {k: self.solver.kpoints[k] for k in self.solver.own}
                self.solver.start_from(carry(start.orbitals, self.system, own))
            self._steps = self._iterate(start)

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *failure: object) -> None:
        self._steps = iter(())
        self.solver.__exit__(*failure)

    def _iterate(self, start: Start) -> Iterator[Step]:
        plan, functional = self.plan, self.functional
        is_guess = bool(start.states)
        weights = plan.problem.sampling.weights
        true = plan.methods.true_map(functional, self.solver, weights, plan.targets, self._timer)
        convergence = Convergence(self.system, plan.targets)
        return iterate(
            plan.methods.aided(true, is_guess),
            PulayMixer(functional.metric, self._timer),
            convergence,
            self._first_state(start),
            convergence.first_request(is_guess, start.filling),
        )

    def _first_state(self, start: Start) -> State:
        if not start.states:
            return self.functional.first_state()
        states = [stored.restored(self.functional.parts) for _, stored in start.states]
        return combination([factor for factor, _ in start.states], states)

    def step(self) -> Step:
        self.count += 1
        self.iterations += 1
        return next(self._steps)

    def snapshot(self, step: Step) -> Snapshot:
        choices = replace(self.choices, bands=step.eigenvalues.shape[2])
        state = StoredState.of(step.next_state, self.functional.parts)
        return Snapshot(choices, state, StoredOrbitals.of(step.orbitals))

    def hand_over(self, step: Step, choices: Choices) -> Start:
        """To a run that goes on from `step` with other `choices`."""
        start = Start.of(self.snapshot(step))
        choices = replace(choices, bands=start.choices.bands)
        return replace(start, choices=choices, steps=self.iterations)
