"""Makes a reduced basis from samples of the k-points, and tries it on others."""

from collections.abc import Sequence

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.bands.solver import BandSolver
from pufe_mpi.eigensolvers.eigenproblem import Eigenpairs
from pufe_mpi.kohn_sham.operators import Matrices
from pufe_mpi.kohn_sham.stored_orbitals import Key
from pufe_mpi.matrices.coupling import side_by_side
from pufe_mpi.shortcuts.reduced_basis.bands import ReducedBands
from pufe_mpi.shortcuts.reduced_basis.basis import ReducedBasis, principal_directions

_FIRST_SAMPLES = 16
_MOST_SAMPLES = 80
_TRIALS = 4  # k-points that each basis is tried on
_LEAST_SAVING = 2.2  # k-points for each that is solved in full
FEWEST_KPOINTS = _LEAST_SAVING * (_FIRST_SAMPLES + _TRIALS)
SOLVED_TO = 0.1  # of the allowed error: that of the k-points that are solved in full
_TRUNCATION = 0.5  # of the allowed error: what the samples themselves may lose
_TRIALS_EXCESS = 4  # times the allowed error: the trials are the worst served k-points
_NEARLY_FILLED = 0.05  # Ha above the highest occupied level: this may be occupied between samples
_EMPTY_WEIGHT = 0.02
_MOST_BYTES = 1e9  # of eigenvectors, on one rank


class ReducedSolver:
    """The eigenpairs of the `wanted` k-points of `solver`, with their vectors in `basis`."""

    def __init__(
        self, solver: BandSolver, basis: ReducedBasis, matrices: Matrices, wanted: Sequence[int]
    ) -> None:
        self.basis = basis
        self.count = solver.count
        self._solver = solver
        self._wanted = wanted
        kpoints = solver.kpoints[wanted]
        projectors = []
        for operator in matrices.low_rank:
            overlaps = [operator.projectors.matrix(k).conj().T @ basis.columns for k in kpoints]
            shaped = np.reshape(overlaps, (len(kpoints), operator.projectors.size, basis.size))
            projectors.append(np.kron(shaped, np.eye(solver.spinor_size)[None]))
        sizes = solver.spins, solver.spinor_size, solver.count
        self._bands = ReducedBands(basis, kpoints, solver.basis.overlap, projectors, *sizes)

    def solve(
        self, matrices: Matrices, occupations: Array | None, tolerance: float
    ) -> dict[Key, Eigenpairs]:
        solver = self._solver
        spins = range(solver.spins)
        couplings = [
            np.array([operator.coupling.matrix(spin, solver.spinor_size) for spin in spins])
            for operator in matrices.low_rank
        ]
        keys = [(spin, k) for spin in spins for k in self._wanted]
        by_key = [solver.importance(occupations, *key) for key in keys]
        importance = np.reshape(by_key, (solver.spins, -1, solver.count))
        levels, vectors = self._bands.solve(matrices.local, couplings, importance, tolerance)
        places = np.ndindex(levels.shape[:2])
        return {
            key: Eigenpairs(levels[place], vectors[place])
            for key, place in zip(keys, places, strict=True)
        }


def mean_error(
    solver: BandSolver, reduced: dict[Key, Eigenpairs], exact: Array, occupations: Array | None
) -> float:
    """Of the band energy, over the k-points whose `exact` levels the solver has."""
    error = 0.0
    for key, pairs in reduced.items():
        if key[1] in exact:
            errors = np.abs(pairs.energies - solver.found[key].energies)
            error += (solver.importance(occupations, *key) * errors)[: solver.bands].sum()
    return float(solver.basis.teams.across.allreduce(error)) / len(exact)


def new_basis(
    solver: BandSolver, solved: Array, matrices: Matrices, occupations: Array | None, allowed: float
) -> ReducedBasis | None:
    """One whose mean error in a k-point's band energy is about `allowed`, in Ha, if any is small.

    The k-points that have been `solved` in these matrices are the first samples.
    """
    across = solver.basis.teams.across
    order = _farthest_first(solver, solved, int(len(solver.kpoints) / _LEAST_SAVING))
    done = len(solved)
    truncation = _TRUNCATION * allowed
    for count in range(max(_FIRST_SAMPLES, done), len(order) - _TRIALS + 1, _TRIALS):
        solver.solve(matrices, occupations, SOLVED_TO * allowed, order[done : count + _TRIALS])
        done = count + _TRIALS
        samples, trials = order[:count], order[count:done]
        columns, losses = _directions(solver, samples, occupations)
        size = max(np.count_nonzero(losses / count > truncation), solver.count + 4)
        if across.bcast(size > min(_largest_size(solver), len(losses))):
            return None
        basis = ReducedBasis(solver.basis.tiles, across.bcast(columns[:, :size]))
        own_trials = np.intersect1d(solver.own, trials).tolist()
        tried = ReducedSolver(solver, basis, matrices, own_trials).solve(matrices, occupations, 0.0)
        if mean_error(solver, tried, trials, occupations) < _TRIALS_EXCESS * allowed:
            return basis
        truncation *= 0.8
    return None


def _largest_size(solver: BandSolver) -> float:
    """Of a basis that saves time, and whose eigenvectors fit in memory."""
    problems = solver.spins * len(solver.kpoints) / solver.basis.teams.across.size
    fitting = np.sqrt(_MOST_BYTES / (8 * problems)) / solver.spinor_size
    return min(0.7 * solver.basis.rows.size, fitting)


def _directions(
    solver: BandSolver, samples: Array, occupations: Array | None
) -> tuple[Array, Array]:
    basis = solver.basis
    own = [_weighted(solver, key, occupations) for key in solver.found if key[1] in samples]
    joined = np.hstack([block for part in basis.teams.across.allgather(own) for block in part])
    metric = basis.tiles.matrix(basis.kinetic + basis.overlap, solver.kpoints[samples])
    return principal_directions(basis.tiles, metric, joined)


def _weighted(solver: BandSolver, key: Key, occupations: Array | None) -> Array:
    """A sample's bands, each times the root of how much it matters."""
    pairs = solver.found[key]
    filled = solver.importance(occupations, *key)[: solver.bands]
    highest = pairs.energies[max(np.count_nonzero(filled > 0.1), 1) - 1]
    may_fill = pairs.energies[: solver.bands] < highest + _NEARLY_FILLED
    roots = np.sqrt(np.where(may_fill, filled.max(), _EMPTY_WEIGHT)).astype(complex)
    return side_by_side(pairs.vectors[:, : solver.bands] * roots, solver.spinor_size)


def _farthest_first(solver: BandSolver, first: Array, count: int) -> Array:
    """`first`, and then each time the k-point farthest from all before; the groups take turns."""
    order = list(first)
    everywhere = np.arange(len(solver.kpoints))
    groups = solver.basis.teams.across.size
    distances = np.min([solver.neighbours.distances(k, everywhere) for k in order], 0)
    while len(order) < min(count, _MOST_SAMPLES):
        has_its_turn = everywhere % groups == len(order) % groups
        order.append(int(np.argmax(np.where(has_its_turn, np.round(distances, 9), 0))))
        distances = np.minimum(distances, solver.neighbours.distances(order[-1], everywhere))
    return np.array(order)
