"""The self-consistent field loop."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.state import State
from pufe_mpi.matrices.rows import TILE
from pufe_mpi.parallel import on_root
from pufe_mpi.scf.bands import BandSolver
from pufe_mpi.scf.functional import Hamiltonian, KohnSham
from pufe_mpi.scf.mixing import PulayMixer, combination
from pufe_mpi.scf.occupations import Filling, fill
from pufe_mpi.scf.pilots import Pilots, Schedule, choose_pilots
from pufe_mpi.scf.reduction import Reduction
from pufe_mpi.timing import Timer

_FIRST_EIGEN_TOLERANCE = 1e-3  # Ha/atom, from atomic densities; a guess gets a hundredth of it
_EIGEN_SHARE = 0.005  # of the last residual: how well the next step's eigenproblems are solved
# In a cell longer than this, in bohr, the orbitals' errors move charge far and cost steps; so they
# are to be smaller.
_LONG_CELL, _LONG_CELL_CARE = 15.0, 0.3
_GUESSED_RESIDUAL = 3e-5  # Ha/atom: what a guess is taken to have, until it is known
_FOR_FORCES = 5


@dataclass(frozen=True, eq=False)
class Step:
    """`free_energy` is Harris and Foulkes's, whose error is about `residual` (Ha/atom).

    `hamiltonian` belongs to the input state, and `orbitals` are its eigenvectors. If fewer k-points
    were `solved` than there are, the others' levels are estimates.
    """

    free_energy: float
    residual: float
    converged: bool
    is_last: bool
    filling: Filling
    hamiltonian: Hamiltonian
    orbitals: Orbitals
    next_state: State
    solved: int

    @property
    def eigenvalues(self) -> Array:
        return self.orbitals.energies


@dataclass(frozen=True)
class Targets:
    """The residual to reach (Ha/atom) in at most `steps`, and the most electrons that the top band
    may hold, if bands may be added. `shortcuts` allows pilots, and a `reduction` the error of a
    reduced basis, in Ha/atom."""

    tolerance: float
    steps: int
    empty: float | None
    shortcuts: bool
    reduction: float | None


@dataclass(frozen=True, eq=False)
class _Output:
    """What the orbitals of one Hamiltonian give. `energy` is the sum of the levels, less TS."""

    orbitals: Orbitals
    filling: Filling
    state: State
    energy: float


@dataclass(frozen=True, eq=False)
class _Check:
    """The whole grid less the pilots, at the last check."""

    levels: Array
    state: State
    energy: float


def iterate(
    functional: KohnSham,
    solver: BandSolver,
    state: State,
    guessed: bool,
    targets: Targets,
    timer: Timer,
    filling: Filling | None = None,
) -> Iterator[Step]:
    """Yield steps from the starting `state`, up to a converged one or the last. Every rank sees the
    same steps.

    A `filling` that is known already tells the first step which bands matter.
    """
    system = functional.system
    atoms = functional.system.problem.atoms
    goal = targets.tolerance * atoms
    mixer = PulayMixer(functional.parts)
    check = None
    pilots = _pilots(functional, solver) if targets.shortcuts else None
    allowed = _allowed_reduction(functional, targets)
    all_kpoints = Reduction(solver, pilots.chosen, allowed) if pilots and allowed else solver
    tolerance = _FIRST_EIGEN_TOLERANCE * atoms / (100 if guessed else 1)
    residual = _GUESSED_RESIDUAL * atoms
    lasting = bool(pilots and _saving(functional, solver, pilots) > 1.5)
    metal = False
    length = float(np.linalg.norm(system.layout.anchor.cell, axis=1).max())
    care = _LONG_CELL_CARE if length > _LONG_CELL else 1.0
    schedule = Schedule(pilots, lasting, guessed, goal, atoms, length)
    for count in range(1, targets.steps + 1):
        with timer("potential"):
            hamiltonian = functional.hamiltonian(state)
        with timer("assembly"):
            matrices = functional.matrices(hamiltonian)
        few = schedule.few(count, residual, metal) if count < targets.steps else None
        checking = None if few else schedule.pilots
        tolerance = schedule.check_tolerance(residual, tolerance) if checking else tolerance
        with timer("eigensolver"):
            solve = partial(solver.solve, chosen=few.chosen) if few else all_kpoints.solve
            solve = partial(
                solve, matrices, tolerance=tolerance, draft=system.rough and tolerance > goal
            )
            levels = _levels(functional, solver, solve, filling, targets.empty, few, check)
            del matrices, solve
        with timer("density"):
            output = _output(functional, solver, levels, few, check)
        with timer("mixing"):
            filling = output.filling
            residual = mixer.add(state, output.state, tolerance)
        free_energy = output.energy + hamiltonian.offset
        if not np.isfinite(free_energy + residual):
            raise ArithmeticError("the self-consistent field is not finite")
        converged = not few and system.comm.bcast(solver.error() < 0.5 * goal and residual < goal)
        if checking and not converged:
            with timer("density"):
                check, earlier = _checked(functional, solver, checking, output), check
            change = mixer.shift_earlier(
                combination([1, -1], [check.state, earlier.state]) if earlier else check.state
            )
            schedule.checked(count, residual, change, bool(solver.reduced))
            tolerance = np.inf
        metal = filling.gap is None or filling.gap < 0.01
        with timer("mixing"):
            state = mixer.next_state(metal)
        solved = len(few.chosen if few else solver.kpoints)
        last = converged or count == targets.steps
        yield Step(
            free_energy,
            residual / atoms,
            converged,
            last,
            filling,
            hamiltonian,
            output.orbitals,
            state,
            solved,
        )
        if converged:
            return
        del hamiltonian, output  # before the next ones take their memory
        tolerance = max(min(tolerance, care * _EIGEN_SHARE * residual), care * 0.1 * goal)


def _allowed_reduction(functional: KohnSham, targets: Targets) -> float:
    """In Ha. Forces err in the first order of what a reduced basis lacks, so it must lack less if
    there can be any."""
    problem = functional.system.problem
    pushes = np.sin(np.arange(3 * problem.atoms) ** 2 + 1).reshape(-1, 3)
    free = (
        np.abs(problem.sampling.symmetry.symmetrise_forces(pushes, problem.crystal.cell)).max()
        > 1e-6
    )
    return (
        (targets.reduction or 0.0)
        * problem.atoms
        / (_FOR_FORCES if free and problem.atoms > 1 else 1)
    )


def _pilots(functional: KohnSham, solver: BandSolver) -> Pilots | None:
    system = functional.system
    sampling = functional.system.problem.sampling
    rotations = sampling.symmetry.keeping_levels(np.eye(3, dtype=int))
    arguments = (
        solver.kpoints,
        sampling.weights,
        rotations,
        system.layout.anchor.cell,
        solver.strategy.groups,
    )
    return on_root(system.comm, lambda: choose_pilots(*arguments))


def _saving(functional: KohnSham, solver: BandSolver, pilots: Pilots) -> float:
    """The operations that pilots save in a step, over those of the elements: after a check they
    take more steps."""
    entries = solver.basis.rows.comm.allreduce(TILE * len(solver.basis.tiles.columns))
    iteration = (
        solver.spinor_size
        * solver.count
        * (16 * entries + 150 * solver.basis.rows.size * solver.count)
    )
    saved = 3 * solver.spins * (len(solver.kpoints) - len(pilots.chosen)) * iteration
    return float(
        saved / (functional.system.layout.costs.sum() * functional.system.model.spin_components)
    )


def _levels(
    functional: KohnSham,
    solver: BandSolver,
    solve: Callable[[Array | None], None],
    last: Filling | None,
    empty: float | None,
    pilots: Pilots | None,
    check: _Check | None,
) -> Array:
    """All k-points' levels, from the `pilots`' if there are any. Bands are added until the highest
    is empty."""
    most = (
        solver.spinor_size
        * solver.basis.rows.size
        // (1 if solver.strategy.method == "dense" else 3)
    )
    while True:
        solve(None if last is None else last.occupations)
        levels = solver.eigenvalues(pilots.chosen if pilots else None)
        if pilots:
            added = solver.bands - check.levels.shape[2] if check else 0
            levels = levels[:, pilots.leaders] + (
                np.pad(check.levels, ((0, 0), (0, 0), (0, added))) if check else 0
            )
            levels = np.maximum.accumulate(levels, 2) if added else levels
        if empty is None or solver.bands >= most:
            return levels
        last = fill(levels, functional.system.problem.sampling.weights, functional.system.model)
        if last.top_occupation < empty:
            return levels
        solver.bands = min(solver.bands + max(3, solver.bands // 6), most)


def _output(
    functional: KohnSham,
    solver: BandSolver,
    levels: Array,
    pilots: Pilots | None,
    check: _Check | None,
) -> _Output:
    model = functional.system.model
    weights = pilots.weights if pilots else functional.system.problem.sampling.weights
    filling = fill(levels, weights, model)
    weighted = filling.occupations * weights[:, None]
    energy = float(np.sum(weighted * levels)) + filling.entropy_term
    weighted = pilots.gathered(filling.occupations) if pilots else weighted
    spin = model.spin_components, model.spinor_size
    orbitals = Orbitals(solver.basis, solver.kpoints, solver.vectors, levels, weighted, *spin)
    state = functional.measure(orbitals)
    if pilots and check:
        state = combination([1, 1], [state, check.state])
        energy = energy + check.energy
    return _Output(orbitals, filling, state, energy)


def _checked(functional: KohnSham, solver: BandSolver, pilots: Pilots, whole: _Output) -> _Check:
    levels = whole.orbitals.energies
    own = _output(functional, solver, levels, pilots, None)
    state = combination([1, -1], [whole.state, own.state])
    return _Check(levels - levels[:, pilots.leaders], state, whole.energy - own.energy)
