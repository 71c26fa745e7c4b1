"""Solves a dense grid of k-points in a reduced basis, made from samples of it and tried on k-points
that were not."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.eigensolvers.eigenproblem import Eigenpairs
from pufe_mpi.eigensolvers.reduced import ReducedBands
from pufe_mpi.matrices.coupling import side_by_side
from pufe_mpi.matrices.reduced import ReducedBasis, principal_directions
from pufe_mpi.scf.bands import BandSolver, Matrices

_SAMPLES, _TRIALS, _MOST_SAMPLES = 16, 4, 80  # k-points: at first, for each trial, and in the end
_LEAST_SAVING = 2.2  # k-points for each that is solved in full
_TRUNCATION = 0.5  # of the allowed error: what the samples themselves may lose
# Ha above the highest occupied level: such bands may be occupied between the samples
_NEARLY_FILLED = 0.05
_EMPTY_WEIGHT = 0.02
_MOST_BYTES = 1e9  # of eigenvectors, on one rank


@dataclass(frozen=True, eq=False)
class _Solved:
    """`levels` (spins, k, count) and `coefficients` (spins, k, size, count) at the k-points
    `wanted`."""

    wanted: Sequence[int]
    levels: Array
    coefficients: Array

    def __iter__(self) -> Iterator[tuple[tuple[int, int], Eigenpairs]]:
        for spin, index in np.ndindex(self.levels.shape[:2]):
            yield (
                (spin, self.wanted[index]),
                Eigenpairs(self.levels[spin, index], self.coefficients[spin, index]),
            )


class Reduction:
    """Solves the whole grid, in a reduced basis while that is worth it. The `pilots` are solved in
    full too, to see that the mean error of a k-point's band energy stays near `allowed`, in Ha."""

    def __init__(self, solver: BandSolver, pilots: Array, allowed: float) -> None:
        self._solver = solver
        self._pilots = pilots
        self._allowed = allowed
        self._bands: ReducedBands | None = None
        self._count = 0
        self._hopeless = solver.basis.rows.comm.size > 1 or len(solver.kpoints) < _LEAST_SAVING * (
            _SAMPLES + _TRIALS
        )

    def solve(
        self, matrices: Matrices, occupations: Array | None, tolerance: float, draft: bool = False
    ) -> None:
        solver = self._solver
        for renew in () if self._hopeless else (self._count != solver.count, True):
            solver.solve(matrices, occupations, max(tolerance, 0.1 * self._allowed), self._pilots)
            if renew:
                basis = self.new_basis(matrices, occupations)
                self._count = solver.count
                self._bands = self._bands_in(basis, matrices, solver.own) if basis else None
            if self._bands is None:
                break
            solved = self._solved(self._bands, solver.own, matrices, occupations, tolerance)
            if renew or self._error(solved, self._pilots, occupations) < 3 * self._allowed:
                solver.reduced = self._bands.basis, dict(solved)
                return
        self._hopeless = True
        solver.solve(matrices, occupations, tolerance, draft=draft)

    def new_basis(self, matrices: Matrices, occupations: Array | None) -> ReducedBasis | None:
        solver = self._solver
        basis = self._solver.basis
        across = self._solver.basis.teams.across
        order = _farthest_first(solver, self._pilots, int(len(solver.kpoints) / _LEAST_SAVING))
        done = len(self._pilots)
        truncation = _TRUNCATION * self._allowed
        most = (
            np.sqrt(_MOST_BYTES * across.size / (8 * solver.spins * len(solver.kpoints)))
            / solver.spinor_size
        )
        for count in range(max(_SAMPLES, done), len(order) - _TRIALS + 1, _TRIALS):
            solver.solve(matrices, occupations, 0.1 * self._allowed, order[done : count + _TRIALS])
            done = count + _TRIALS
            samples = order[:count]
            trials = order[count : count + _TRIALS]
            own = [
                self._weighted(solver.found, occupations, key)
                for key in solver.found
                if key[1] in samples
            ]
            joined = np.hstack([block for part in across.allgather(own) for block in part])
            metric = basis.tiles.matrix(basis.kinetic + basis.overlap, solver.kpoints[samples])
            columns, losses = principal_directions(basis.tiles, metric, joined)
            size = max(np.count_nonzero(losses / count > truncation), solver.count + 4)
            if across.bcast(size > min(0.7 * basis.rows.size, most, len(losses))):
                return None
            reduced = ReducedBasis(basis.tiles, across.bcast(columns[:, :size]))
            wanted = np.intersect1d(solver.own, trials)
            solved = self._solved(
                self._bands_in(reduced, matrices, wanted), wanted, matrices, occupations, 0.0
            )
            # the trials are the worst served
            if self._error(solved, trials, occupations) < 4 * self._allowed:
                return reduced
            truncation *= 0.8
        return None

    def _bands_in(
        self, basis: ReducedBasis, matrices: Matrices, wanted: Sequence[int] | Array
    ) -> ReducedBands:
        solver = self._solver
        kpoints = self._solver.kpoints[wanted]
        projectors = []
        for operator in matrices.low_rank:
            own = [
                operator.projectors.matrix(kpoint).conj().T @ basis.columns for kpoint in kpoints
            ]
            shaped = np.reshape(own, (len(kpoints), operator.projectors.size, basis.size))
            projectors.append(np.kron(shaped, np.eye(solver.spinor_size)[None]))
        spin = solver.spins, solver.spinor_size
        return ReducedBands(basis, kpoints, solver.basis.overlap, projectors, *spin, solver.count)

    def _solved(
        self,
        bands: ReducedBands,
        wanted: Sequence[int] | Array,
        matrices: Matrices,
        occupations: Array | None,
        tolerance: float,
    ) -> _Solved:
        solver = self._solver
        spins = range(self._solver.spins)
        couplings = [
            np.array([each.coupling.matrix(spin, solver.spinor_size) for spin in spins])
            for each in matrices.low_rank
        ]
        importance = np.reshape(
            [solver.importance(occupations, spin, k) for spin in spins for k in wanted],
            (len(spins), -1, solver.count),
        )
        return _Solved(list(wanted), *bands.solve(matrices.local, couplings, importance, tolerance))

    def _weighted(
        self,
        found: Mapping[tuple[int, int], Eigenpairs],
        occupations: Array | None,
        key: tuple[int, int],
    ) -> Array:
        solver = self._solver
        pairs = found[key]
        filled = solver.importance(occupations, *key)[: solver.bands]
        highest = pairs.energies[: max(np.count_nonzero(filled > 0.1), 1)][-1]
        weights = np.where(
            pairs.energies[: solver.bands] < highest + _NEARLY_FILLED, filled.max(), _EMPTY_WEIGHT
        )
        return side_by_side(
            pairs.vectors[:, : solver.bands] * np.sqrt(weights).astype(complex), solver.spinor_size
        )

    def _error(self, solved: _Solved, exact: Array, occupations: Array | None) -> float:
        """The mean excess of the band energy, over the k-points that the solver has `exact`."""
        solver = self._solver
        own = sum(
            (
                solver.importance(occupations, *key)
                * np.abs(pairs.energies - solver.found[key].energies)
            )[: solver.bands].sum()
            for key, pairs in solved
            if key[1] in exact
        )
        return float(solver.basis.teams.across.allreduce(own)) / len(exact)


def _farthest_first(solver: BandSolver, first: Array, count: int) -> Array:
    """`first`, and then each time the k-point farthest from all before it; the groups take
    turns."""
    order = list(first)
    everywhere = np.arange(len(solver.kpoints))
    groups = solver.basis.teams.across.size
    distances = np.min([solver.distances(k, everywhere) for k in order], 0)
    while len(order) < min(count, _MOST_SAMPLES):
        order.append(
            int(np.argmax(np.round(distances, 9) * (everywhere % groups == len(order) % groups)))
        )
        distances = np.minimum(distances, solver.distances(order[-1], everywhere))
    return np.array(order)
