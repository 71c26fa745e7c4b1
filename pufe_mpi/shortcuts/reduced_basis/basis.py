"""A reduced basis U for many k-points: the few combinations of functions that their orbitals use.

Uᴴ M(k) U = Σ_R e^(ik·R) Uᴴ M(R) U, so a k-point costs only small dense matrices. It needs a group
of one rank. Shirley, Phys. Rev. B 54, 16464 (1996), has the idea for planewaves.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice

import numpy as np

from pufe_mpi.arrays import Array, is_single, single
from pufe_mpi.matrices.pairs import PairList
from pufe_mpi.matrices.rows import TILE
from pufe_mpi.matrices.tiles import Tiles
from pufe_mpi.parallel import summed

BATCH = 32  # k-points whose matrices are summed at once
_LEAST_WEIGHT = 1e-13  # of the most used direction's: a direction with less is rounding


def principal_directions(tiles: Tiles, metric: Array, samples: Array) -> tuple[Array, Array]:
    """Orthonormal columns that span `samples`, the most used first.

    Also returns, for each column, the norm² that the samples lose without it and those after it.
    """
    gram = samples.conj().T @ tiles.multiply([metric], samples)[0]
    weights, vectors = np.linalg.eigh(gram)
    kept = np.flatnonzero(weights > _LEAST_WEIGHT * weights[-1])[::-1]
    directions = samples @ (vectors[:, kept] / np.sqrt(weights[kept]))
    losses = np.cumsum(weights[kept][::-1])[::-1]
    return directions, losses


class _Block:
    """M(R) for one lattice vector, whose `entries` of the pair list lie in a dense block.

    That has the `tiles` and `columns` that the entries touch.
    """

    def __init__(self, pairs: PairList, entries: Array) -> None:
        self.entries = entries
        self.tiles, self._tile_places = np.unique(pairs.tiles[entries], return_inverse=True)
        self.columns, self._column_places = np.unique(pairs.columns[entries], return_inverse=True)

    def dense(self, values: Array) -> Array:
        """(rows of the tiles, columns), from all pair `values`."""
        block = np.zeros((len(self.tiles), TILE, len(self.columns)), values.dtype)
        block[self._tile_places, :, self._column_places] = values[self.entries]
        return block.reshape(-1, len(self.columns))

    def pair_values(self, block: Array) -> Array:
        """Those of the `entries`, from a dense `block`."""
        return block.reshape(len(self.tiles), TILE, -1)[self._tile_places, :, self._column_places]


class ReducedBasis:
    """`columns` are U (rows, size).

    M(-R) is M(R) transposed, so only half of the lattice vectors are worked on. The k-point groups
    share those, so all must ask for a projection or a sum of outer products at once.
    """

    def __init__(self, tiles: Tiles, columns: Array) -> None:
        pairs = tiles.pairs
        self.columns = np.ascontiguousarray(columns)
        self.size = columns.shape[1]
        self.across = across = pairs.teams.across
        self._rows = tiles.rows
        origin = len(pairs.lattice_vectors) // 2  # the number of R = 0
        entries = np.flatnonzero(pairs.shifts >= origin)
        entries = entries[np.argsort(pairs.shifts[entries], kind="stable")]
        shifts, starts = np.unique(pairs.shifts[entries], return_index=True)
        self._lattice_vectors = pairs.lattice_vectors[shifts]
        by_vector = np.split(entries, starts[1:])
        by_length = np.argsort([len(run) for run in by_vector])
        self._blocks = {
            index: _Block(pairs, by_vector[index])
            for index in by_length[across.rank :: across.size]
        }
        self._mirrored = np.flatnonzero(pairs.shifts < origin)
        self._mirrors = _mirror_images(tiles, self._mirrored)

    def project(self, values: Array) -> Array:
        """(R, size²): Uᴴ M(R) U, halved at R = 0, in the precision of the pair `values`."""
        basis = single(self.columns) if is_single(values) else self.columns
        conjugate = self._rows.by_tile(basis.conj())
        projected = np.zeros((len(self._lattice_vectors), self.size, self.size), basis.dtype)
        for index, block in self._blocks.items():
            as_reals = basis[block.columns].view(values.dtype)  # M(R) is real
            images = (block.dense(values) @ as_reals).view(basis.dtype)
            np.matmul(conjugate[block.tiles].reshape(-1, self.size).T, images, out=projected[index])
        projected[0] /= 2
        return summed(self.across, projected.reshape(len(projected), -1))

    def matrices(self, projected: Array, kpoints: Array) -> Array:
        """(k, size, size): the Bloch sums of a `projected` matrix."""
        phases = self._phases(kpoints).astype(projected.dtype)
        half = (phases @ projected).reshape(-1, self.size, self.size)
        return half + half.conj().swapaxes(1, 2)

    def add_outers(self, values: Array, factors: Iterable[tuple[Array, Array, Array]]) -> None:
        """`Tiles.add_outer` for each (k-point, left, right), in single precision.

        The factors are given by their coefficients in this basis.
        """
        sums = summed(self.across, self._lattice_sums(iter(factors)))
        basis = single(self.columns)
        conjugate = self._rows.by_tile(basis.conj())
        added = np.zeros_like(values)
        for index, block in self._blocks.items():
            left = conjugate[block.tiles].reshape(-1, self.size)
            images = (left @ sums[index].reshape(self.size, -1)).conj()
            real_part = images.view(np.float32) @ basis[block.columns].view(np.float32).T
            added[block.entries] = block.pair_values(real_part)
        added[self._mirrored] = added.ravel()[self._mirrors]
        values += added

    def _lattice_sums(self, factors: Iterator[tuple[Array, Array, Array]]) -> Array:
        """(R, size²): Σ_k e^(ik·R) conj(left) rightᵀ, over this group's `factors`."""
        sums = np.zeros((len(self._lattice_vectors), self.size**2), np.complex64)
        while batch := list(islice(factors, BATCH)):
            kpoints = np.array([kpoint for kpoint, _, _ in batch])
            outers = np.array([single(left).conj() @ single(right).T for _, left, right in batch])
            sums += single(self._phases(kpoints)).T @ outers.reshape(len(batch), -1)
        return sums

    def _phases(self, kpoints: Array) -> Array:
        return np.exp(2j * np.pi * kpoints @ self._lattice_vectors.T)


def _mirror_images(tiles: Tiles, entries: Array) -> Array:
    """(entries, TILE): for each value (i, j, R), where (j, i, -R) is in the flattened pair values.

    A value with no mirror image is of two functions that never meet, and may be anything.
    """
    pairs = tiles.pairs
    vectors = len(pairs.lattice_vectors)

    def keys(tile: Array, column: Array, shift: Array) -> Array:
        """They rise along the pair list."""
        return (tile.astype(np.int64) * (tiles.rows.size + TILE) + column) * vectors + shift

    known = keys(pairs.tiles, pairs.columns, pairs.shifts)
    mirror_tiles, mirror_lanes = np.divmod(pairs.columns[entries, None], TILE)
    rows = TILE * pairs.tiles[entries, None] + np.arange(TILE)
    opposite_shifts = 2 * (vectors // 2) - pairs.shifts[entries, None]
    found = np.searchsorted(known, keys(mirror_tiles, rows, opposite_shifts))
    return TILE * found.clip(max=pairs.size - 1) + mirror_lanes


class ReducedVectors(Mapping[tuple[int, int], Array]):
    """Blocks of vectors by spin and k-point, written out from their `coefficients` on demand."""

    def __init__(self, basis: ReducedBasis, coefficients: Mapping[tuple[int, int], Array]) -> None:
        self.basis = basis
        self.coefficients = coefficients

    def __getitem__(self, key: tuple[int, int]) -> Array:
        block = self.coefficients[key]
        plain = self.basis.columns @ block.reshape(self.basis.size, -1)
        return plain.reshape(-1, block.shape[1])

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return iter(self.coefficients)

    def __len__(self) -> int:
        return len(self.coefficients)
