"""The eigenproblem H x = ε S x of one k-point, and what every solver of it offers.

H = Σ_c σ_c local_c + Σ F D Fᴴ. How the Pauli components combine is said in matrices/coupling.py.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from pufe_mpi.arrays import Array, is_single
from pufe_mpi.matrices.columns import Columns
from pufe_mpi.matrices.coupling import (
    Coupling,
    SpinBlocks,
    join_spins,
    pauli_entries,
    side_by_side,
    spin_blocks,
    with_spin,
)
from pufe_mpi.matrices.pairs import is_real
from pufe_mpi.matrices.tiles import Tiles, from_planes, to_planes
from pufe_mpi.parallel import summed
from pufe_mpi.precision import Precision

Precondition = Callable[[Array], Array]  # residuals -> corrections

_NEGLIGIBLE_PART = 1e-20  # a real or imaginary part with less of the other's norm² is rounding


def dense_hamiltonian(local: SpinBlocks, low_rank: Iterable[tuple[Array, Array]]) -> Array:
    """H in full, in any basis, or a stack of such matrices.

    `local` are dense blocks, which may be overwritten. `low_rank` gives each term's F and D Fᴴ,
    with the spin axis written out.
    """
    hamiltonian = join_spins(local)
    for left, right in low_rank:
        hamiltonian += left @ right
    return hamiltonian


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """`error` is the estimated excess of Σ importance × energy, in Ha."""

    energies: Array
    vectors: Array
    error: float = 0.0
    iterations: int = 0


@dataclass(frozen=True, eq=False)
class Eigenproblem:
    """H and S on vectors (own rows × `spinor_size`, m), of one collinear `spin` or of spinors.

    `local` (1 or 4 Pauli components) and `overlap` are pair values; `low_rank` lists F and D.
    `precision` is the lowest that a solver may use.
    """

    tiles: Tiles
    kpoint: Array
    local: Array
    overlap: Array
    low_rank: Sequence[tuple[Columns, Coupling]] = ()
    spin: int = 0
    spinor_size: int = 1
    precision: Precision = Precision.DOUBLE
    _single_sums: dict[int, Array] = field(default_factory=dict, init=False)

    @property
    def scalar(self) -> type:
        return float if self.spinor_size == 1 and is_real(self.kpoint) else complex

    @cached_property
    def overlap_matrix(self) -> Array:
        return self.tiles.matrix(self.overlap, self.kpoint)

    @cached_property
    def local_blocks(self) -> SpinBlocks:
        """The tiles of H's local part, for solvers that need them stored in double precision."""
        matrices = [self.tiles.matrix(values, self.kpoint) for values in self.local]
        if len(matrices) == 1:
            return spin_blocks(matrices, self.spinor_size)
        matrices = [from_planes(matrix) for matrix in matrices]
        blocks = spin_blocks(matrices, self.spinor_size)
        del matrices
        return {spins: to_planes(block) for spins, block in blocks.items()}

    def apply(self, vectors: Array) -> tuple[Array, Array]:
        """H and S times `vectors`, in their precision, from one pass over both matrices."""
        plain = side_by_side(vectors, self.spinor_size)
        h, s = self._products(0, self.local[0], self.overlap, plain)
        for component, product in self._magnetic_products(plain):
            for to_spin, from_spin, entry in pauli_entries(component):
                np.hsplit(h, 2)[to_spin] += entry * np.hsplit(product, 2)[from_spin]
        self._add_low_rank(h, plain)
        return h.reshape(vectors.shape), s.reshape(vectors.shape)

    def apply_hamiltonian(self, vectors: Array) -> Array:
        """H alone, in double precision."""
        size = self.spinor_size
        h = np.zeros_like(vectors, order="C")
        for (s, t), matrix in self.local_blocks.items():
            h[s::size] += self.tiles.multiply([matrix], vectors[t::size])[0]
        self._add_low_rank(side_by_side(h, size), side_by_side(vectors, size))
        return h

    def apply_overlap(self, vectors: Array) -> Array:
        plain = side_by_side(vectors, self.spinor_size)
        return self.tiles.multiply([self.overlap_matrix], plain)[0].reshape(vectors.shape)

    def dense(self, rows: slice | None = None) -> tuple[Array, Array]:
        """H and S in full, among a run of this rank's `rows` or among all of them."""
        rows = rows or slice(0, self.tiles.rows.count)

        def in_full(matrix: Array) -> Array:
            return self.tiles.dense_rows(matrix, rows.start, rows.stop)[:, rows]

        local = {spins: in_full(matrix) for spins, matrix in self.local_blocks.items()}
        h = dense_hamiltonian(local, self.low_rank_factors(rows))
        return h, with_spin([in_full(self.overlap_matrix)], self.spinor_size)

    def low_rank_factors(self, rows: slice) -> Iterator[tuple[Array, Array]]:
        """Each term's F and D Fᴴ on some of this rank's `rows`, with the spin axis written out."""
        for columns, coupling in self.low_rank:
            left = with_spin([columns.dense(rows)], self.spinor_size)
            yield left, coupling.times(left.conj().T, self.spin, self.spinor_size)

    def _magnetic_products(self, plain: Array) -> Iterator[tuple[int, Array]]:
        """(c, local_c times `plain`) for σ_x, σ_y and σ_z, if H has them."""
        if len(self.local) > 1:
            _, along_x, along_y, along_z = self.local
            yield from enumerate(self._products(1, along_x, along_y, plain), 1)
            yield 3, self._products(2, along_z, along_z, plain)[0]

    def _products(self, key: int, first: Array, second: Array, plain: Array) -> list[Array]:
        """The Bloch sums of two matrices of pair values, times `plain`.

        Only in single precision are the sums kept, under `key`. A product in double forms them on
        its way and leaves a new single copy, so the old one is dropped first to save its memory.
        """
        sums = self._single_sums
        if is_single(plain):
            if key not in sums:
                sums[key] = self.tiles.single_sums(first, second, self.kpoint)
            return self.tiles.multiply_single(sums[key], plain)
        sums.pop(key, None)
        products, sums[key] = self.tiles.multiply_sums(first, second, self.kpoint, plain)
        return products

    def _add_low_rank(self, images: Array, plain: Array) -> None:
        """images += Σ F D Fᴴ plain, for vectors side by side."""
        for (columns, _), coupling in zip(self.low_rank, self._held_couplings, strict=True):
            amplitudes = columns.total(columns.adjoint(plain))
            columns.add(images, coupling.apply(amplitudes, self.spin, self.spinor_size))

    @cached_property
    def _held_couplings(self) -> list[Coupling]:
        return [coupling.on(columns.held) for columns, coupling in self.low_rank]

    def as_own_scalars(self, vectors: Array) -> Array:
        """Vectors of this problem's scalar type that span complex `vectors`."""
        if self.scalar is complex or not np.iscomplexobj(vectors):
            narrowest = np.complex64 if self.scalar is complex else np.float32
            return np.ascontiguousarray(vectors, np.result_type(vectors.dtype, narrowest))
        comm = self.tiles.rows.comm
        real_norms2 = summed(comm, (vectors.real**2).sum(0))
        imaginary_norms2 = summed(comm, (vectors.imag**2).sum(0))
        real_parts = vectors.real[:, real_norms2 > _NEGLIGIBLE_PART * imaginary_norms2]
        imaginary_parts = vectors.imag[:, imaginary_norms2 > _NEGLIGIBLE_PART * real_norms2]
        return np.hstack([real_parts, imaginary_parts])

    def noise(self, first: int, count: int) -> Array:
        """Pseudo-random vectors, numbered from `first`, that do not depend on the ranks."""
        size = self.spinor_size
        rows = self.tiles.rows
        plain = rows.noise(size * first, size * count)
        return plain.reshape(size * rows.count, count).astype(self.scalar)


class Eigensolver(Protocol):
    def solve(
        self, problem: Eigenproblem, start: Array, importance: Array, tolerance: float
    ) -> Eigenpairs:
        """The lowest len(importance) pairs, from any number of vectors `start`.

        They have converged if their `error` is under `tolerance`.
        """
