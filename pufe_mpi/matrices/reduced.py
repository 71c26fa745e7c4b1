"""A reduced basis U for many k-points: the few combinations of functions that the orbitals at some
of them use.

Uᴴ M(k) U = Σ_R e^(ik·R) Uᴴ M(R) U, so a k-point costs only small dense matrices. It needs a group
of one rank. Shirley, Phys. Rev. B 54, 16464 (1996), has the idea for planewaves.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice

import numpy as np

from pufe_mpi.arrays import Array, is_single, single
from pufe_mpi.matrices.rows import TILE
from pufe_mpi.matrices.tiles import Tiles
from pufe_mpi.parallel import summed

BATCH = 32  # k-points whose matrices are summed at once


def principal_directions(tiles: Tiles, metric: Array, samples: Array) -> tuple[Array, Array]:
    """Orthonormal columns that span `samples`, the most used first; and what the samples lose from
    each one on."""
    gram = samples.conj().T @ tiles.multiply([metric], samples)[0]
    values, vectors = (each[..., ::-1] for each in np.linalg.eigh(gram))
    kept = values > 1e-13 * values[0]
    return samples @ (vectors[:, kept] / np.sqrt(values[kept])), np.cumsum(values[kept][::-1])[::-1]


class ReducedBasis:
    """`columns` are U (rows, size). M(-R) is M(R) transposed, so only half of the lattice vectors
    are worked on.

    The k-point groups share those, so all must ask for a projection or a sum of outer products at
    once.
    """

    def __init__(self, tiles: Tiles, columns: Array) -> None:
        pairs = tiles.pairs
        self.columns = np.ascontiguousarray(columns)
        self.size = columns.shape[1]
        self._rows = tiles.rows
        middle = len(pairs.lattice_vectors) // 2
        entries = np.flatnonzero(pairs.shifts >= middle)
        entries = entries[np.argsort(pairs.shifts[entries], kind="stable")]
        shifts, starts = np.unique(pairs.shifts[entries], return_index=True)
        self._vectors = pairs.lattice_vectors[shifts]
        self.across = pairs.teams.across
        self._blocks = {}
        runs = np.split(entries, starts[1:])
        for index in np.argsort(list(map(len, runs)))[self.across.rank :: self.across.size]:
            own = runs[index]
            tiled, touched = (
                np.unique(numbers[own], return_inverse=True)
                for numbers in (pairs.tiles, pairs.columns)
            )
            self._blocks[index] = own, tiled, touched

        def keys(tile: Array, column: Array, shift: Array) -> Array:
            return (tile.astype(np.int64) * (tiles.rows.size + TILE) + column) * len(
                pairs.lattice_vectors
            ) + shift

        self._mirrored = others = np.flatnonzero(pairs.shifts < middle)
        known = keys(pairs.tiles, pairs.columns, pairs.shifts)
        (tile, lane) = np.divmod(pairs.columns[others], TILE)
        rows = TILE * pairs.tiles[others, None] + np.arange(TILE)
        wanted = keys(tile[:, None], rows, 2 * middle - pairs.shifts[others, None])
        # An entry with no mirror image is of two functions that never meet, and may be anything.
        self._mirrors = (
            TILE * np.searchsorted(known, wanted).clip(max=pairs.size - 1) + lane[:, None]
        )

    def project(self, values: Array) -> Array:
        """(R, size²): Uᴴ M(R) U, halved at R = 0, in the precision of the pair `values`."""
        basis = single(self.columns) if is_single(values) else self.columns
        adjoint = self._rows.by_tile(basis.conj())
        projected = np.zeros((len(self._vectors), self.size, self.size), basis.dtype)
        for index, (entries, (tiles, by_tile), (columns, by_column)) in self._blocks.items():
            block = np.zeros((len(tiles), TILE, len(columns)), values.dtype)
            block[by_tile, :, by_column] = values[entries]
            images = (block.reshape(-1, len(columns)) @ basis[columns].view(values.dtype)).view(
                basis.dtype
            )
            np.matmul(adjoint[tiles].reshape(-1, self.size).T, images, out=projected[index])
        projected[0] /= 2
        return summed(self.across, projected.reshape(len(projected), -1))

    def matrices(self, projected: Array, kpoints: Array) -> Array:
        """(k, size, size): the Bloch sums of a `projected` matrix."""
        half = (self._phases(kpoints).astype(projected.dtype) @ projected).reshape(
            -1, self.size, self.size
        )
        return half + half.conj().swapaxes(1, 2)

    def add_outers(self, values: Array, factors: Iterable[tuple[Array, Array, Array]]) -> None:
        """Tiles.add_outer for each (k-point, left, right), given by their coefficients; in single
        precision."""
        sums = np.zeros((len(self._vectors), self.size**2), np.complex64)
        factors = iter(factors)
        while batch := list(islice(factors, BATCH)):
            outers = np.array(
                [(single(left).conj() @ single(right).T).ravel() for _, left, right in batch]
            )
            sums += single(self._phases(np.array([kpoint for kpoint, _, _ in batch]))).T @ outers
        basis = single(self.columns)
        added = np.zeros_like(values)
        adjoint = self._rows.by_tile(basis.conj())
        sums = summed(self.across, sums)
        for index, (entries, (tiles, by_tile), (columns, by_column)) in self._blocks.items():
            images = (
                adjoint[tiles].reshape(-1, self.size) @ sums[index].reshape(self.size, -1)
            ).conj()
            block = images.view(np.float32) @ basis[columns].view(np.float32).T
            added[entries] = block.reshape(len(tiles), TILE, -1)[by_tile, :, by_column]
        added[self._mirrored] = added.ravel()[self._mirrors]
        values += added

    def _phases(self, kpoints: Array) -> Array:
        return np.exp(2j * np.pi * kpoints @ self._vectors.T)


class ReducedVectors(Mapping[tuple[int, int], Array]):
    """Blocks of vectors by spin and k-point, written out from their `coefficients` when they are
    asked for."""

    def __init__(self, basis: ReducedBasis, coefficients: Mapping[tuple[int, int], Array]) -> None:
        self.basis = basis
        self.coefficients = coefficients

    def __getitem__(self, key: tuple[int, int]) -> Array:
        block = self.coefficients[key]
        return (self.basis.columns @ block.reshape(self.basis.size, -1)).reshape(-1, block.shape[1])

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return iter(self.coefficients)

    def __len__(self) -> int:
        return len(self.coefficients)
