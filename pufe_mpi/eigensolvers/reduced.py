"""The bands of many k-points in a reduced basis.

Each k-point's first Hamiltonian is diagonalised in full. Later ones differ little from it, so in
its eigenvectors a few rounds of perturbation theory solve them, for a batch of k-points at a time.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pufe_mpi.arrays import Array, single
from pufe_mpi.matrices.coupling import PAULI, Coupling, for_spin
from pufe_mpi.matrices.reduced import BATCH, ReducedBasis

_ROUNDS = 8
_LEAST_GAP = 0.05  # Ha, in the denominators


class ReducedBands:
    """The lowest `count` levels at `kpoints`, for each of `spins` collinear spins or for spinors.

    `local` are Pauli components of pair values. `projectors` are each low-rank term's Fᴴ U (k, p,
    size), and `couplings` its D (spins, p, p); all three matrices have the spinors' axis written
    out.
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
        self._spinor_size = spinor_size
        self._overlap = basis.project(overlap)
        size = spinor_size * basis.size
        self._first: tuple[Array, Sequence[Array]] | None = None
        self._levels = np.zeros((spins, len(kpoints), size))
        self._eigenvectors = np.zeros((spins, len(kpoints), size, size), np.complex64)
        self._mix = np.zeros((spins, len(kpoints), size, count), complex)
        self._batches = [slice(start, start + BATCH) for start in range(0, len(kpoints), BATCH)]

    def solve(
        self, local: Array, couplings: Sequence[Array], importance: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """The levels (spins, k, count), and their coefficients (spins, k, size, count)."""
        levels = self._perturbed(local, couplings, importance, tolerance) if self._first else None
        if any(self.basis.across.allgather(levels is None)) or levels is None:
            self._diagonalise(local, couplings)
            levels = self._levels[..., : self._mix.shape[3]]
        return levels, self._eigenvectors @ single(self._mix)

    def _diagonalise(self, local: Array, couplings: Sequence[Array]) -> None:
        from scipy.linalg import eigh

        self._first, self._mix[:] = (
            (local.copy(), couplings),
            np.eye(self._mix.shape[2], self._mix.shape[3]),
        )
        projected = np.array([self.basis.project(values) for values in local])
        for batch in self._batches:
            overlaps = _with_spin(
                [self.basis.matrices(self._overlap, self._kpoints[batch])], self._spinor_size
            )
            for spin in range(len(self._levels)):
                hamiltonians = self._hamiltonians(projected, couplings, spin, batch)
                for k, (h, s) in enumerate(zip(hamiltonians, overlaps, strict=True), batch.start):
                    self._levels[spin, k], self._eigenvectors[spin, k] = eigh(
                        h, s, driver="gvd", check_finite=False
                    )

    def _perturbed(
        self, local: Array, couplings: Sequence[Array], importance: Array, tolerance: float
    ) -> Array | None:
        """The levels, or None if the Hamiltonian has changed too much."""
        assert self._first
        projected = np.array(
            [self.basis.project(single(values)) for values in local - self._first[0]]
        )
        changes = [now - then for now, then in zip(couplings, self._first[1], strict=True)]
        levels = np.zeros(importance.shape)
        count = importance.shape[2]
        for spin, batch in (
            (spin, batch) for spin in range(len(levels)) for batch in self._batches
        ):
            change = self._hamiltonians(projected, changes, spin, batch)
            vectors = self._eigenvectors[spin, batch]
            first = self._levels[spin, batch, :, None]
            mix = self._mix[spin, batch]
            for _ in range(_ROUNDS):
                images = first * mix + _adjoint(
                    _adjoint(change @ (vectors @ single(mix))) @ vectors
                )
                energies, turn = np.linalg.eigh(_adjoint(mix) @ images)
                mix = mix @ turn
                residuals = (images @ turn - mix * energies[:, None])[:, count:]
                steps = residuals / np.maximum(first[:, count:] - energies[:, None], _LEAST_GAP)
                gains = (residuals.conj() * steps).real.sum(1)
                mix[:, count:] -= steps
                mix = mix @ _adjoint(np.linalg.inv(np.linalg.cholesky(_adjoint(mix) @ mix)))
                if (gains * importance[spin, batch]).sum(1).mean() < tolerance:
                    break
            else:
                return None
            levels[spin, batch], self._mix[spin, batch] = energies - gains, mix
        return levels

    def _hamiltonians(
        self, projected: Array, couplings: Sequence[Array], spin: int, batch: slice
    ) -> Array:
        matrices = _with_spin(
            [self.basis.matrices(each, self._kpoints[batch]) for each in for_spin(projected, spin)],
            self._spinor_size,
        )
        for projectors, coupling in zip(self._projectors, couplings, strict=True):
            if coupling[spin].any():
                matrices += _adjoint(projectors[batch]) @ (coupling[spin] @ projectors[batch])
        return matrices


class ReducedLevels:
    """The levels alone, of one Hamiltonian whose sparse part has the Pauli components `local`."""

    def __init__(
        self, basis: ReducedBasis, overlap: Array, local: Array, spins: int, spinor_size: int
    ) -> None:
        self._basis = basis
        self._spinor_size = spinor_size
        self._overlap = basis.project(overlap)
        projected = np.array([basis.project(values) for values in local])
        self._local = [for_spin(projected, spin) for spin in range(spins)]

    def lowest(
        self,
        kpoints: Array,
        low_rank: Sequence[tuple[Callable[[Array], Array], Coupling]],
        count: int,
    ) -> Array:
        """(spins, k, count). Each of `low_rank` gives Fᴴ U at some k-points, and D. A failure gives
        NaN."""
        from scipy.linalg.lapack import zhegv  # eigh's checks would take a fifth of the time

        basis = self._basis
        size = self._spinor_size
        levels = np.zeros((len(self._local), len(kpoints), count))
        for start in range(0, len(kpoints), BATCH):
            batch = kpoints[start : start + BATCH]
            overlaps = _with_spin([basis.matrices(self._overlap, batch)], size)
            projectors = [overlaps_at(batch) for overlaps_at, _ in low_rank]
            projectors = [
                np.kron(each, np.eye(size)[None]) if size > 1 else each for each in projectors
            ]
            for spin, local in enumerate(self._local):
                hamiltonians = _with_spin([basis.matrices(each, batch) for each in local], size)
                for own, (_, coupling) in zip(projectors, low_rank, strict=True):
                    hamiltonians += _adjoint(own) @ (coupling.matrix(spin, size) @ own)
                for k, (h, s) in enumerate(zip(hamiltonians, overlaps, strict=True), start):
                    found, _, failure = zhegv(h.T, s.T, jobz="N", overwrite_a=True)
                    levels[spin, k] = np.nan if failure else found[:count]
        return levels


def _with_spin(components: list[Array], spinor_size: int) -> Array:
    if spinor_size == 1:
        return components[0]
    sigmas = PAULI.astype(components[0].dtype)[:, None]
    return np.sum(
        [np.kron(each, sigma) for each, sigma in zip(components, sigmas, strict=False)], 0
    )


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)
