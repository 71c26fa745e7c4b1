"""Ground states around a reference structure, all in its basis and on its k-points."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.ground_state.plan import Plan
from pufe_mpi.ground_state.solution import Snapshot
from pufe_mpi.ground_state.solver import GroundStateSolver, Observer
from pufe_mpi.inputs.schema import Table
from pufe_mpi.lattice_response.groups import Groups, Stop, fastest_count
from pufe_mpi.memory_limits import tightest_limit
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.settings import Calculation, OutputSettings
from pufe_mpi.parallel import Comm, together
from pufe_mpi.requirements import load_h5py
from pufe_mpi.scf.convergence import Step
from pufe_mpi.storage.choices import choices_of
from pufe_mpi.storage.state import Summary, read_contents, write_state
from pufe_mpi.workflows.points import Points, converged

# Ha a cell. A small move changes the energy by some 1e-5 Ha, however large the cell, and the error
# of the forces' change is the root of the ratio.
_TOLERANCE = 2e-10
_LEAST_TOLERANCE = 1e-12  # Ha/atom: near rounding
_IDLE_BYTES = 1.5e8  # of a rank that holds no calculation
_GROWTH = 2.0  # of a run's memory when a move lowers the symmetry
_MOMENT_JUMP = (0.1, 0.05)  # Bohr magnetons, and a share of the cell's moment
_SHOWN = ("free_energy", "error_estimate", "dofs", "timings")


@dataclass(frozen=True, eq=False)
class Reference:
    """A solved structure, whose density is in the file `state`.

    `calculation` has its basis and k-points fixed. `solver` has just solved it, on all ranks, or
    else is None.
    """

    label: str
    calculation: Calculation
    result: Table
    state: Path
    solver: GroundStateSolver | None = None

    def at(self, crystal: Crystal) -> Calculation:
        return replace(self.calculation, model=replace(self.calculation.model, crystal=crystal))

    def start(self, comm: Comm) -> Snapshot | None:
        try:
            snapshot = read_contents(self.state, comm)[1]
        except InputError:  # without the saved density, a run only takes more steps
            return None
        return replace(snapshot, choices=snapshot.choices.without("basis"))


@dataclass(frozen=True, eq=False)
class Runs:
    """Results are kept in `points`. `watch` makes a group's observer; `groups` is their number."""

    points: Points
    watch: Callable[[Comm], Observer]
    stop: Stop
    groups: int | None = None

    def with_fixed_kpoints(self, calculation: Calculation) -> Calculation:
        """If the k-points are left to the solver, it chooses them once."""
        if calculation.model.kpoints.is_fixed:
            return calculation
        return _on_chosen_grid(
            self.points.result("k-points of the input cell", calculation), calculation
        )

    def reference(
        self, label: str, calculation: Calculation, guess: Reference | None = None
    ) -> Reference:
        """With forces and stress, converged for their differences, from the density of `guess`."""
        points = self.points
        comm = self.points.solver.comm
        together(comm, load_h5py)
        tolerance = max(_TOLERANCE / len(calculation.model.crystal.symbols), _LEAST_TOLERANCE)
        calculation = replace(
            calculation,
            solver=replace(calculation.solver, tolerance=calculation.solver.tolerance or tolerance),
            output=replace(calculation.output, forces=True, stress=True),
        )
        state = points.path(calculation).with_suffix(".h5")
        result = points.saved(calculation)
        solver = None
        if result is None:
            solver = GroundStateSolver(comm, points.solver.observer)
            solution = converged(
                label, solver.solve(calculation, guess.start(comm) if guess else None)
            )
            write_state(state, calculation, solution.snapshot, Summary.of(solution), comm)
            result = points.save(calculation, solution)
        points.announce(label, result, solver is None)
        fixed = choices_of(result).spelt_out(_on_chosen_grid(result, calculation))
        return Reference(label, fixed, result, state, solver)

    def around(self, reference: Reference, moved: Mapping[str, Crystal]) -> list[Table]:
        """The results of the `moved` crystals, which are by label."""
        results = {}
        pending = {}
        for label, crystal in moved.items():
            if (saved := self.points.saved(reference.at(crystal))) is None:
                pending[label] = reference.at(crystal)
            else:
                results[label] = saved
                self.points.report(label, saved, True)
        if pending:
            results |= self._share(reference, pending, self._group_count(len(pending), reference))
        for label in moved:
            _warn(label, results[label], reference.result)
        return [results[label] for label in moved]

    def _group_count(self, runs: int, reference: Reference) -> int:
        comm = self.points.solver.comm
        result = reference.result
        units = comm.size // (reference.calculation.solver.kpoint_groups or 1)
        if self.groups:
            return max(min(self.groups, runs, units), 1)
        needed = _GROWTH * result["ranks"] * max(1e6 * result["peak_memory_mb"] - _IDLE_BYTES, 1)
        available = comm.size * (tightest_limit(comm).bytes_a_rank - _IDLE_BYTES)
        return fastest_count(runs, min(int(available / needed), units), comm.size)

    def _share(
        self, reference: Reference, pending: Mapping[str, Calculation], count: int
    ) -> dict[str, Table]:
        points = self.points
        world = self.points.solver.comm
        fixed = reference.calculation
        points.solver.observer.note(f"runs to do: {len(pending)}; groups of ranks: {count}")
        groups = Groups(
            world,
            count,
            fixed.solver.kpoint_groups or 1,
            lambda news: points.report(*news),
            self.stop,
        )
        observer = _Relay(self.watch(groups.comm), groups)
        results = {}
        group_points = Points(
            points.folder, GroundStateSolver(groups.comm, observer), points.report
        )

        def task() -> None:
            # Each run takes the reference's quadrature, orbitals and error estimate from a solver
            # that has met it.
            solver = reference.solver
            if solver is None or count > 1:
                solver = group_points.solver
                plain = replace(fixed, output=OutputSettings())
                converged(reference.label, solver.solve(plain, reference.start(groups.comm)))
            for label in list(pending)[groups.index :: groups.count]:
                if groups.halted():
                    return
                solution = converged(label, solver.fork(fixed, observer).solve(pending[label]))
                results[label] = result = group_points.save(pending[label], solution)
                groups.tell((label, {key: result[key] for key in _SHOWN}, False))

        groups.work(task)
        parts = world.allgather(results if groups.leads else {})
        return {name: result for part in parts for name, result in part.items()}


class _Relay(Observer):
    """`inner`, which also stops when another group has."""

    def __init__(self, inner: Observer, groups: Groups) -> None:
        self.inner = inner
        self.groups = groups

    def planned(self, plan: Plan) -> None:
        self.inner.planned(plan)

    def stepped(self, iteration: int, step: Step, snapshot: Callable[[], Snapshot]) -> bool:
        return self.inner.stepped(iteration, step, snapshot) | self.groups.halted()

    def note(self, message: str) -> None:
        self.inner.note(message)


def _on_chosen_grid(result: Table, calculation: Calculation) -> Calculation:
    if not calculation.model.kpoints.is_fixed and result["gap"] is None:
        message = (
            "the k-points were chosen for the energy, and a metal's phonons and elastic constants "
            "need more; repeat with a denser kpoints.grid or a higher model.temperature to see "
            "that they hold"
        )
        warnings.warn(message, PufeWarning, stacklevel=1)
    return choices_of(result).on_grid(calculation)


def _warn(label: str, result: Table, reference: Table) -> None:
    """Of what is new in `result`. Its error estimate is the reference's."""
    new = [text for text in result["warnings"] if text not in reference["warnings"]]
    messages = [text for text in new if not text.startswith("the accuracy")]
    for key in ("magnetization", "absolute_magnetization"):
        before = reference.get(key, 0.0)
        after = result.get(key, 0.0)
        if abs(after - before) > _MOMENT_JUMP[0] + _MOMENT_JUMP[1] * abs(before):
            messages.append(
                f"the {key.replace('_', ' ')} went from {before:.2f} to {after:.2f}, so this is "
                "another magnetic state and the result is not to be trusted; check "
                "structure.magmoms, or add k-points or smearing"
            )
    for message in messages:
        warnings.warn(f"{label}: {message}", PufeWarning, stacklevel=1)
