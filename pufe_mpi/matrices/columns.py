"""Tall matrices F whose columns belong to atoms: dense in a small cell, in tiles in a large one.

A rank has its own rows, and *holds* the columns of the atoms that reach them. Amplitudes have a row
for each held column.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from pufe_mpi.arrays import Array, as_real, is_single, single
from pufe_mpi.kernels import signatures
from pufe_mpi.matrices.pairs import PairList
from pufe_mpi.matrices.rows import TILE, Rows, tiles_for
from pufe_mpi.matrices.tiles import from_planes, outer_planes, slot_openers
from pufe_mpi.parallel import Comm, Router, summed

_STRIP = signatures.STRIP_BYTES // 4  # so many columns are whole strips in any scalar type


class Columns(Protocol):
    """F at one k-point. Products are in the precision of the vectors."""

    held: Array

    def adjoint(self, vectors: Array) -> Array:
        """This rank's part of Fᴴ vectors."""

    def total(self, amplitudes: Array) -> Array:
        """The sum of the ranks' parts."""

    def add(self, images: Array, amplitudes: Array) -> None:
        """images += F amplitudes."""

    def dense(self, rows: slice) -> Array:
        """These of the own rows, with all columns."""


class WholeColumns:
    """F as a dense `matrix` (own rows, all columns)."""

    def __init__(self, matrix: Array, comm: Comm) -> None:
        self._matrix = matrix
        self._comm = comm
        self.held = np.arange(matrix.shape[1])

    @cached_property
    def _single_matrix(self) -> Array:
        return single(self._matrix)

    def _matrix_for(self, vectors: Array) -> Array:
        return self._single_matrix if is_single(vectors) else self._matrix

    def adjoint(self, vectors: Array) -> Array:
        return (self._matrix_for(vectors).T @ vectors.conj()).conj()

    def total(self, amplitudes: Array) -> Array:
        return summed(self._comm, amplitudes)

    def add(self, images: Array, amplitudes: Array) -> None:
        images += self._matrix_for(images) @ amplitudes.astype(images.dtype, copy=False)

    def dense(self, rows: slice) -> Array:
        return self._matrix[rows]


class ColumnTiles:
    """The slots of F, which are the same at every k-point.

    `columns` gives the column of F for each entry of `pairs`, or -1 to leave it out. Atom a has the
    columns from `atom_starts[a]`. Tile t has the slots from `starts[t]`, and `places` are the
    slots' columns among the `held` ones.
    """

    def __init__(self, pairs: PairList, rows: Rows, columns: Array, atom_starts: Array) -> None:
        self.pairs = pairs
        self.rows = rows
        self.size = int(atom_starts[-1])
        # There are no more slots than pairs, so int32 can number them.
        is_kept = columns >= 0
        opens_slot = slot_openers(pairs.tiles, columns) & is_kept
        slot_columns = columns[opens_slot]
        spare_slot = np.int32(len(slot_columns))  # takes the entries that are left out
        self._slots = np.where(is_kept, np.cumsum(opens_slot, dtype=np.int32) - 1, spare_slot)
        self.tiles = pairs.tiles[opens_slot]
        self.starts = np.searchsorted(self.tiles, np.arange(rows.tile_count + 1))

        atom_count = len(atom_starts) - 1
        atoms = np.repeat(np.arange(atom_count), np.diff(atom_starts))  # of each column
        has_slots = np.bincount(slot_columns, minlength=self.size) > 0
        self.held = np.flatnonzero(np.isin(atoms, atoms[has_slots]))
        self.places = np.searchsorted(self.held, slot_columns).astype(np.int32)

        summing_ranks = atoms[self.held] * rows.comm.size // atom_count
        self._router = Router(rows.comm, summing_ranks)
        arrived = self._router.forward(self.held)
        self.summed_here, self._arrivals = np.unique(arrived, return_inverse=True)

    def planes(self, values: Array, kpoint: Array) -> Array:
        """The Bloch sum of pair values, (planes, slots, TILE)."""
        return self.pairs.bloch_sum(values, kpoint, self._slots, len(self.places) + 1)[:, :-1]

    def total(self, amplitudes: Array, finish: Callable[[Array], Array] = np.asarray) -> Array:
        """The sum of the ranks' amplitudes.

        One rank sums each atom's columns, may `finish` them, and answers those that hold them.
        """
        if self.rows.comm.size == 1:
            return finish(amplitudes)
        arrived = self._router.forward(amplitudes)
        sums = np.zeros((len(self.summed_here), amplitudes.shape[1]), amplitudes.dtype)
        for start, end in pairwise(np.cumsum([0, *self._router.receive_counts])):
            sums[self._arrivals[start:end]] += arrived[start:end]
        return self._router.backward(finish(sums)[self._arrivals])

    def add_outer(self, values: Array, kpoint: Array, vectors: Array, amplitudes: Array) -> None:
        """values[i, p, R] += Re Σ_n conj(vectors_in) amplitudes_pn e^(ik·R).

        No entry may have been left out.
        """
        planes = outer_planes(self.rows.count, self.starts, self.places, vectors, amplitudes)
        self.pairs.bloch_unfold(values, kpoint, self._slots, planes)


class SparseColumns:
    """F as `planes` on the slots of `tiles`. The kernels multiply by one real plane at a time."""

    def __init__(self, tiles: ColumnTiles, planes: Array) -> None:
        self._tiles = tiles
        self._planes = planes
        self._pattern = {"rows": tiles.rows.count, "starts": tiles.starts, "columns": tiles.places}
        self.held = tiles.held
        self.total = tiles.total

    @cached_property
    def _single_planes(self) -> Array:
        return single(self._planes)

    def _planes_for(self, vectors: Array) -> Array:
        return self._single_planes if is_single(vectors) else self._planes

    def adjoint(self, vectors: Array) -> Array:
        kernel = signatures.column_adjoint[is_single(vectors)]
        real_vectors = as_real(np.ascontiguousarray(vectors))
        parts = []
        for plane in self._planes_for(vectors):
            padded = self._padded_amplitudes(vectors)
            kernel(**self._pattern, entries=plane, a=as_real(padded), x=real_vectors)
            parts.append(padded[:, : vectors.shape[1]])
        if len(parts) == 2:
            return parts[0] - 1j * parts[1]
        return np.ascontiguousarray(parts[0])

    def add(self, images: Array, amplitudes: Array) -> None:
        kernel = signatures.column_product[is_single(images)]
        padded = self._padded_amplitudes(images)
        for is_imaginary, plane in enumerate(self._planes_for(images)):
            padded[:, : images.shape[1]] = 1j * amplitudes if is_imaginary else amplitudes
            kernel(**self._pattern, entries=plane, a=as_real(padded), y=as_real(images))

    def dense(self, rows: slice) -> Array:
        tiles = self._tiles
        first_tile = rows.start // TILE
        end_tile = tiles_for(rows.stop)
        slots = slice(tiles.starts[first_tile], tiles.starts[end_tile])
        entries = from_planes(self._planes[:, slots])
        full = np.zeros((end_tile - first_tile, TILE, tiles.size), entries.dtype)
        full[tiles.tiles[slots] - first_tile, :, self.held[tiles.places[slots]]] = entries
        return full.reshape(-1, tiles.size)[rows.start % TILE :][: rows.stop - rows.start]

    def _padded_amplitudes(self, vectors: Array) -> Array:
        """Zeros for the amplitudes of `vectors`, in whole strips."""
        width = vectors.shape[1] + -vectors.shape[1] % _STRIP
        return np.zeros((len(self.held), width), vectors.dtype)
