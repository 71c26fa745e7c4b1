"""The bands of many k-points in a reduced basis.

Each k-point's first Hamiltonian is diagonalised in full. Later ones differ little from it, so in
its eigenvectors a few rounds of perturbation theory solve them, for a batch of k-points at a time.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import product

import numpy as np

from pufe_mpi.arrays import Array, single
from pufe_mpi.eigensolvers.eigenproblem import dense_hamiltonian
from pufe_mpi.eigensolvers.small import cholesky_whitening
from pufe_mpi.matrices.coupling import Coupling, for_spin, spin_blocks, with_spin
from pufe_mpi.shortcuts.reduced_basis.basis import BATCH, ReducedBasis

_ROUNDS = 8  # of perturbation theory; if more are needed, the Hamiltonian is diagonalised again
_LEAST_GAP = 0.05  # Ha, in the denominators


class _Matrices:
    """H and S in a reduced basis, for a batch of k-points: (k, size, size)."""

    def __init__(self, basis: ReducedBasis, overlap: Array, spinor_size: int) -> None:
        self._basis = basis
        self._overlap = basis.project(overlap)
        self._spinor_size = spinor_size

    def overlaps(self, kpoints: Array) -> Array:
        return with_spin([self._basis.matrices(self._overlap, kpoints)], self._spinor_size)

    def hamiltonians(
        self, kpoints: Array, projected: Array, low_rank: Iterable[tuple[Array, Array]]
    ) -> Array:
        """From the `projected` Pauli components that one spin sees, and each term's Fᴴ U and D."""
        local = [self._basis.matrices(component, kpoints) for component in projected]
        factors = (
            (_adjoint(projectors), coupling @ projectors)
            for projectors, coupling in low_rank
            if coupling.any()
        )
        return dense_hamiltonian(spin_blocks(local, self._spinor_size), factors)


class ReducedBands:
    """The lowest `count` levels at `kpoints`, for each of `spins` collinear spins or for spinors.

    `local` are Pauli components of pair values. `projectors` are each low-rank term's Fᴴ U
    (k, p, size), and `couplings` its D (spins, p, p), both with the spinors' axis written out.
    """

    def __init__(
        self,
        basis: ReducedBasis,
        kpoints: Array,
        overlap: Array,
        projectors: Sequence[Array],
        spins: int,
        spinor_size: int,
        count: int,
    ) -> None:
        self.basis = basis
        self._kpoints = kpoints
        self._projectors = projectors
        self._spins = spins
        self._count = count
        self._matrices = _Matrices(basis, overlap, spinor_size)
        self._batches = _batches(len(kpoints))
        size = spinor_size * basis.size
        # The Hamiltonian that was last diagonalised, and all its eigenpairs.
        self._reference: tuple[Array, Sequence[Array]] | None = None
        self._levels = np.zeros((spins, len(kpoints), size))
        self._eigenvectors = np.zeros((spins, len(kpoints), size, size), np.complex64)
        self._mix = np.zeros((spins, len(kpoints), size, count), complex)  # the bands, in those

    def solve(
        self, local: Array, couplings: Sequence[Array], importance: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """The levels (spins, k, count), and their coefficients (spins, k, size, count)."""
        levels = self._perturbed(local, couplings, importance, tolerance)
        if any(self.basis.across.allgather(levels is None)) or levels is None:
            self._diagonalise(local, couplings)
            levels = self._levels[..., : self._count]
        return levels, self._eigenvectors @ single(self._mix)

    def _diagonalise(self, local: Array, couplings: Sequence[Array]) -> None:
        from scipy.linalg import eigh

        self._reference = local.copy(), couplings
        self._mix[:] = np.eye(self._mix.shape[2], self._count)
        projected = np.array([self.basis.project(values) for values in local])
        for batch in self._batches:
            overlaps = self._matrices.overlaps(self._kpoints[batch])
            for spin in range(self._spins):
                hamiltonians = self._hamiltonians(projected, couplings, spin, batch)
                for k, (h, s) in enumerate(zip(hamiltonians, overlaps, strict=True), batch.start):
                    levels, vectors = eigh(h, s, driver="gvd", check_finite=False)
                    self._levels[spin, k] = levels
                    self._eigenvectors[spin, k] = vectors

    def _perturbed(
        self, local: Array, couplings: Sequence[Array], importance: Array, tolerance: float
    ) -> Array | None:
        """The levels, or None if no Hamiltonian that is like this one has been diagonalised."""
        if self._reference is None:
            return None
        old_local, old_couplings = self._reference
        projected = np.array([self.basis.project(single(values)) for values in local - old_local])
        changes = [new - old for new, old in zip(couplings, old_couplings, strict=True)]
        levels = np.zeros(importance.shape)
        for at in product(range(self._spins), self._batches):
            change = self._hamiltonians(projected, changes, *at)
            mix = self._mix[at]
            for _ in range(_ROUNDS):
                energies, gains, mix = _improved(
                    self._levels[at], self._eigenvectors[at], change, mix
                )
                if (gains * importance[at]).sum(1).mean() < tolerance:
                    break
            else:
                return None
            levels[at] = energies - gains
            self._mix[at] = mix
        return levels

    def _hamiltonians(
        self, projected: Array, couplings: Sequence[Array], spin: int, batch: slice
    ) -> Array:
        low_rank = [
            (projectors[batch], coupling[spin])
            for projectors, coupling in zip(self._projectors, couplings, strict=True)
        ]
        local = for_spin(projected, spin)
        return self._matrices.hamiltonians(self._kpoints[batch], local, low_rank)


def _improved(
    levels: Array, eigenvectors: Array, change: Array, mix: Array
) -> tuple[Array, Array, Array]:
    """One round of perturbation theory for H₀ + `change`, at a batch of k-points.

    H₀ has these `levels` and `eigenvectors`, of which the bands are the orthonormal `mix`. Returns
    the bands' Ritz values, the second-order gain of each, and the next mix.
    """
    count = mix.shape[2]
    changed = change @ (eigenvectors @ single(mix))
    images = levels[:, :, None] * mix + _adjoint(_adjoint(changed) @ eigenvectors)
    energies, rotation = np.linalg.eigh(_adjoint(mix) @ images)
    mix = mix @ rotation
    residuals = (images @ rotation - mix * energies[:, None])[:, count:]
    gaps = np.maximum(levels[:, count:, None] - energies[:, None], _LEAST_GAP)
    steps = residuals / gaps
    gains = (residuals.conj() * steps).real.sum(1)
    mix[:, count:] -= steps
    return energies, gains, mix @ cholesky_whitening(_adjoint(mix) @ mix)


class ReducedLevels:
    """The levels alone, of one Hamiltonian whose sparse part has the Pauli components `local`."""

    def __init__(
        self, basis: ReducedBasis, overlap: Array, local: Array, spins: int, spinor_size: int
    ) -> None:
        self._spinor_size = spinor_size
        self._matrices = _Matrices(basis, overlap, spinor_size)
        projected = np.array([basis.project(values) for values in local])
        self._local = [for_spin(projected, spin) for spin in range(spins)]

    def lowest(
        self,
        kpoints: Array,
        low_rank: Sequence[tuple[Callable[[Array], Array], Coupling]],
        count: int,
    ) -> Array:
        """(spins, k, count), with NaN for a failure.

        Each of `low_rank` has a function that gives Fᴴ U at some k-points, and D.
        """
        from scipy.linalg.lapack import zhegv  # eigh's checks would take a fifth of the time

        size = self._spinor_size
        levels = np.zeros((len(self._local), len(kpoints), count))
        for batch in _batches(len(kpoints)):
            points = kpoints[batch]
            overlaps = self._matrices.overlaps(points)
            projectors = [with_spin([overlaps_at(points)], size) for overlaps_at, _ in low_rank]
            for spin, local in enumerate(self._local):
                couplings = [coupling.matrix(spin, size) for _, coupling in low_rank]
                terms = zip(projectors, couplings, strict=True)
                hamiltonians = self._matrices.hamiltonians(points, local, terms)
                for k, (h, s) in enumerate(zip(hamiltonians, overlaps, strict=True), batch.start):
                    found, _, failure = zhegv(h.T, s.T, jobz="N", overwrite_a=True)
                    levels[spin, k] = np.nan if failure else found[:count]
        return levels


def _batches(count: int) -> list[slice]:
    return [slice(start, start + BATCH) for start in range(0, count, BATCH)]


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)
