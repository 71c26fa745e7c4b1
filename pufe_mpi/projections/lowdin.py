"""Löwdin's orthogonalised atomic orbitals, χ O^(-1/2).

O(k) is the overlap of all the orbitals of all atoms.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.atom.species import Species
from pufe_mpi.basis.residual import BlochColumns
from pufe_mpi.eigensolvers.small import small_matrices
from pufe_mpi.kohn_sham.projectors import AtomicProjectors, Expansion
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.matrices.columns import Columns, WholeColumns
from pufe_mpi.mesh.placement import Derivatives
from pufe_mpi.projections.two_centre import Overlaps

_FLOOR = 1e-7  # added to O's diagonal: under pressure, diffuse orbitals are nearly dependent
_KEPT_BYTES = 2e8  # of F(k)


def orbital_shells(
    symbols: Sequence[str], species: Mapping[str, Species]
) -> list[tuple[int, str, int]]:
    """The atom, the label and the size of each shell of atomic orbitals.

    They come in the order of their projectors.
    """
    return [
        (atom, label, 2 * shell.l + 1)
        for atom, symbol in enumerate(symbols)
        for label, shell in species[symbol].atomic_orbitals.items()
    ]


class LowdinProjectors:
    """The `chosen` ones, numbered as in `orbital_shells`.

    `keep` says that each k-point will be asked for often. O and its like are *small* matrices,
    which a large cell spreads over the ranks of a group.
    """

    def __init__(self, system: System, chosen: Array, keep: bool = True) -> None:
        shells = {
            symbol: list(kind.atomic_orbitals.values()) for symbol, kind in system.species.items()
        }
        self._plain = AtomicProjectors(system, shells, tails=True)
        self._small = small_matrices(self._plain.size, system.teams.group)
        self._own = self._small.own(self._plain.size)
        self._overlaps = Overlaps(system.crystal, shells, self._own)
        self._chosen = chosen
        self.size = len(chosen)
        self._room = _KEPT_BYTES * keep
        self._kept: dict[bytes, Array] = {}

    def prepare(self) -> None:
        self._plain.prepare()

    def matrix(self, kpoint: Array) -> Array:
        if (matrix := self._kept.get(kpoint.tobytes())) is None:
            mixing = self._mixing(*self._spectrum(kpoint))
            (matrix,) = self._small.times(mixing, self._plain.matrix(kpoint))
            bytes_each = matrix.itemsize * self.size * self._plain.basis.rows.longest
            if len(self._kept) * bytes_each < self._room:
                self._kept[kpoint.tobytes()] = matrix
        return matrix

    def columns(self, kpoint: Array) -> Columns:
        return WholeColumns(self.matrix(kpoint), self._plain.basis.rows.comm)

    def expansion(self, amplitudes: BlochColumns) -> Expansion:
        plain = np.zeros((self._plain.size, len(amplitudes.kpoints)), complex)
        for kpoint in np.unique(amplitudes.kpoints, axis=0):
            columns = (amplitudes.kpoints == kpoint).all(1)
            plain[:, columns] = self._mixed(
                self._spectrum(kpoint), amplitudes.coefficients[:, columns]
            )
        return self._plain.expansion(replace(amplitudes, coefficients=plain))

    def add_derivatives(
        self, derivatives: Derivatives, pulls: Iterable[tuple[Array, Array, Array]]
    ) -> None:
        """Add the derivatives through O^(-1/2) and through χ.

        In O's eigenvectors, with roots s of its eigenvalues,
        d(O^(-1/2))_ij = -dO_ij / (s_i s_j (s_i + s_j)).
        """
        small = self._small
        size = self._plain.size
        held = list(pulls)

        def on_overlaps() -> Iterator[tuple[Array, Array]]:
            for kpoint, vectors, amplitudes in held:
                roots, axes = self._spectrum(kpoint)
                back = small.adjoint(axes, size)
                own = roots[self._own, None]
                by_band = small.gram(self._plain.matrix(kpoint).astype(vectors.dtype), vectors)
                (left,) = small.times(by_band @ amplitudes.conj().T, back.astype(by_band.dtype))
                (turned,) = small.times(small.adjoint(back[:, self._chosen], size), left)
                (half,) = small.times(back, turned / (own * roots * (own + roots)))
                yield kpoint, -small.share * small.times(half, axes.astype(half.dtype))[0].conj()

        self._overlaps.add_derivatives(derivatives, on_overlaps())
        on_orbitals = ((k, x, self._mixed(self._spectrum(k), a)) for k, x, a in held)
        self._plain.add_derivatives(derivatives, on_orbitals)

    def _spectrum(self, kpoint: Array) -> tuple[Array, Array]:
        values, axes = self._small.eigh(self._overlaps.matrix(kpoint))
        return np.sqrt(values.clip(0) + _FLOOR), axes

    def _mixing(self, roots: Array, axes: Array) -> Array:
        """The chosen columns of O^(-1/2)."""
        chosen = self._small.adjoint(axes, self._plain.size)[:, self._chosen]
        return self._small.times(chosen, axes / roots)[0]

    def _mixed(self, spectrum: tuple[Array, Array], amplitudes: Array) -> Array:
        """Those times `amplitudes`, on every rank."""
        return self._small.gathered(self._mixing(*spectrum) @ amplitudes)
