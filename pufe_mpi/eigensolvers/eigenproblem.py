"""The eigenproblem H x = ε S x of one k-point, and what every solver of it offers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from pufe_mpi.arrays import Array, is_single
from pufe_mpi.matrices.columns import Columns
from pufe_mpi.matrices.coupling import Coupling, side_by_side
from pufe_mpi.matrices.pairs import is_real
from pufe_mpi.matrices.tiles import Tiles, from_planes, to_planes
from pufe_mpi.parallel import summed
from pufe_mpi.precision import Precision

Precondition = Callable[[Array], Array]  # residuals -> corrections


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """`error` is the estimated excess of Σ importance × energy, in Ha."""

    energies: Array
    vectors: Array
    error: float = 0.0
    iterations: int = 0


@dataclass(frozen=True, eq=False)
class Eigenproblem:
    """H = Σ_c σ_c local_c + Σ F D Fᴴ, on vectors (own rows × `spinor_size`, m) of one collinear
    `spin` or of spinors.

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
    _rough: dict[int, Array] = field(default_factory=dict, init=False)

    @property
    def scalar(self) -> type:
        return float if self.spinor_size == 1 and is_real(self.kpoint) else complex

    @cached_property
    def overlap_matrix(self) -> Array:
        return self.tiles.matrix(self.overlap, self.kpoint)

    @cached_property
    def spin_blocks(self) -> dict[tuple[int, int], Array]:
        """The tiles of the local part of H, from spin t to spin s; one matrix serves both if
        nothing is magnetic."""
        matrices = [self.tiles.matrix(values, self.kpoint) for values in self.local]
        if len(matrices) == 1:
            return {(s, s): matrices[0] for s in range(self.spinor_size)}
        x = from_planes(matrices[1])
        y = from_planes(matrices[2])
        up = matrices[0] + matrices[3]
        down = matrices[0] - matrices[3]
        return {
            (0, 0): up,
            (1, 1): down,
            (0, 1): to_planes(x - 1j * y),
            (1, 0): to_planes(x + 1j * y),
        }

    def apply(self, vectors: Array) -> tuple[Array, Array]:
        """H and S times `vectors`, in their precision."""
        x = side_by_side(vectors, self.spinor_size)
        h, s = self._products(0, self.local[0], self.overlap, x)
        if len(self.local) > 1:
            along_x, along_y, along_z = self.local[1:]
            by_pauli = [
                *self._products(1, along_x, along_y, x),
                self._products(2, along_z, along_z, x)[0],
            ]
            (x_up, x_down), (y_up, y_down), (z_up, z_down) = (
                np.hsplit(each, 2) for each in by_pauli
            )
            h += np.hstack([z_up + x_down - 1j * y_down, x_up + 1j * y_up - z_down])
        return self._add_low_rank(h, x).reshape(vectors.shape), s.reshape(vectors.shape)

    def _products(self, index: int, first: Array, second: Array, x: Array) -> list[Array]:
        if is_single(x):
            if index not in self._rough:
                self._rough[index] = self.tiles.single_sums(first, second, self.kpoint)
            return self.tiles.multiply_single(self._rough[index], x)
        self._rough.pop(index, None)
        images, self._rough[index] = self.tiles.multiply_sums(first, second, self.kpoint, x)
        return images

    def apply_overlap(self, vectors: Array) -> Array:
        x = side_by_side(vectors, self.spinor_size)
        return self.tiles.multiply([self.overlap_matrix], x)[0].reshape(vectors.shape)

    def apply_hamiltonian(self, vectors: Array) -> Array:
        h = np.zeros_like(vectors, order="C")
        size = self.spinor_size
        for (s, t), matrix in self.spin_blocks.items():
            h[s::size] += self.tiles.multiply([matrix], vectors[t::size])[0]
        return self._add_low_rank(side_by_side(h, size), side_by_side(vectors, size)).reshape(
            vectors.shape
        )

    def _add_low_rank(self, images: Array, x: Array) -> Array:
        for columns, coupling in self.low_rank:
            amplitudes = columns.total(columns.adjoint(x))
            columns.add(
                images, coupling.on(columns.held).apply(amplitudes, self.spin, self.spinor_size)
            )
        return images

    def low_rank_factors(self) -> tuple[Array, Array]:
        """F and D Fᴴ of all the low-rank terms together, with the spin axis written out."""
        size = self.spinor_size
        count = self.spinor_size * self.tiles.rows.count
        left = [np.zeros((count, 0))]
        right = [np.zeros((0, count))]
        for columns, coupling in self.low_rank:
            left.append(
                np.kron(columns.dense(slice(0, self.tiles.rows.count)), np.eye(size)).astype(
                    self.scalar
                )
            )
            adjoint = side_by_side(left[-1].conj().T, size)
            right.append(coupling.apply(adjoint, self.spin, size).reshape(left[-1].T.shape))
        return np.hstack(left), np.vstack(right)

    def dense(self) -> tuple[Array, Array]:
        """H and S in full, in a group of one rank."""
        size = self.spinor_size
        (left, right) = self.low_rank_factors()
        h: Array = (left @ right).astype(self.scalar, copy=False)
        for (s, t), matrix in self.spin_blocks.items():
            h[s::size, t::size] += self.tiles.dense(matrix)
        overlap = self.tiles.dense(self.overlap_matrix)
        return h, overlap if size == 1 else np.kron(overlap, np.eye(size))

    def as_own_scalars(self, vectors: Array) -> Array:
        """Vectors of this problem's scalar type that span complex `vectors`."""
        if self.scalar is complex or not np.iscomplexobj(vectors):
            least = np.complex64 if self.scalar is complex else np.float32
            return np.ascontiguousarray(vectors, np.result_type(vectors.dtype, least))
        imaginary = summed(self.tiles.rows.comm, (vectors.imag**2).sum(0))
        real = summed(self.tiles.rows.comm, (vectors.real**2).sum(0))
        return np.hstack(
            [vectors.real[:, real > 1e-20 * imaginary], vectors.imag[:, imaginary > 1e-20 * real]]
        )

    def noise(self, first: int, count: int) -> Array:
        """Pseudo-random vectors, numbered from `first`, that do not depend on the ranks."""
        size = self.spinor_size
        return (
            self.tiles.rows.noise(size * first, size * count)
            .reshape(size * self.tiles.rows.count, count)
            .astype(self.scalar)
        )


class Eigensolver(Protocol):
    def solve(
        self, problem: Eigenproblem, start: Array, importance: Array, tolerance: float
    ) -> Eigenpairs:
        """The lowest len(importance) pairs, from any number of vectors `start`. They have converged
        if their `error` is under `tolerance`."""
