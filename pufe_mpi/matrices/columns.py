"""Tall matrices F whose columns belong to atoms: dense in a small cell, in tiles in a large one.

A rank has its own rows, and *holds* the columns of the atoms that reach them. Amplitudes have a row
for each held column.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from pufe_mpi.arrays import Array, is_single, single
from pufe_mpi.kernels.library import call
from pufe_mpi.matrices.pairs import PairList
from pufe_mpi.matrices.rows import TILE, Rows
from pufe_mpi.matrices.tiles import from_planes, outer_planes
from pufe_mpi.parallel import Comm, Router, summed

_STRIP = 24  # the kernels need amplitudes with a multiple of this many real columns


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
    def __init__(self, matrix: Array, comm: Comm) -> None:
        self._matrix = matrix
        self._comm = comm
        self.held = np.arange(matrix.shape[1])

    @cached_property
    def _rough(self) -> Array:
        return single(self._matrix)

    def adjoint(self, vectors: Array) -> Array:
        return ((self._rough if is_single(vectors) else self._matrix).T @ vectors.conj()).conj()

    def total(self, amplitudes: Array) -> Array:
        return summed(self._comm, amplitudes)

    def add(self, images: Array, amplitudes: Array) -> None:
        images += (self._rough if is_single(images) else self._matrix) @ amplitudes.astype(
            images.dtype, copy=False
        )

    def dense(self, rows: slice) -> Array:
        return self._matrix[rows]


class ColumnTiles:
    """Where F has entries. `columns` gives the column of F for each entry of `pairs`, or -1; atom a
    has the columns from `atom_starts[a]`."""

    def __init__(self, pairs: PairList, rows: Rows, columns: Array, atom_starts: Array) -> None:
        self.pairs = pairs
        self.rows = rows
        self.size = int(atom_starts[-1])
        new = (np.diff(pairs.tiles, prepend=-1) != 0) | (np.diff(columns, prepend=-1) != 0)
        new &= columns >= 0
        self.tiles = pairs.tiles[new]
        used = columns[new]
        self._slots = np.where(
            columns >= 0, np.cumsum(new, dtype=np.int32) - 1, np.int32(len(used))
        )
        self.starts = np.searchsorted(self.tiles, np.arange(rows.tile_count + 1))
        atoms = np.repeat(np.arange(len(atom_starts) - 1), np.diff(atom_starts))
        self.held = np.flatnonzero(
            np.isin(atoms, atoms[np.bincount(used, minlength=self.size) > 0])
        )
        self.places = np.searchsorted(self.held, used).astype(np.int32)
        self._router = Router(
            rows.comm, atoms[self.held] * rows.comm.size // (len(atom_starts) - 1)
        )
        self.summed_here, self._arrivals = np.unique(
            self._router.forward(self.held), return_inverse=True
        )

    def planes(self, values: Array, kpoint: Array) -> Array:
        """The Bloch sum of pair values, (planes, slots, TILE)."""
        return self.pairs.bloch_sum(values, kpoint, self._slots, len(self.places) + 1)[:, :-1]

    def total(self, amplitudes: Array, finish: Callable[[Array], Array] = np.asarray) -> Array:
        """Each atom's columns are summed by one rank, which may `finish` them, and answers those
        that hold them."""
        if self.rows.comm.size == 1:
            return finish(amplitudes)
        arrived = self._router.forward(amplitudes)
        sums = np.zeros((len(self.summed_here), amplitudes.shape[1]), amplitudes.dtype)
        for start, end in pairwise(np.cumsum([0, *self._router.receive_counts])):
            sums[self._arrivals[start:end]] += arrived[start:end]
        return self._router.backward(finish(sums)[self._arrivals])

    def add_outer(self, values: Array, kpoint: Array, vectors: Array, amplitudes: Array) -> None:
        """values[i, p, R] += Re Σ_n conj(vectors_in) amplitudes_pn e^(ik·R), if no entry was left
        out."""
        planes = outer_planes(self.rows.count, self.starts, self.places, vectors, amplitudes)
        self.pairs.bloch_unfold(values, kpoint, self._slots, planes)


class SparseColumns:
    def __init__(self, tiles: ColumnTiles, planes: Array) -> None:
        self._tiles = tiles
        self._planes = planes
        self.held = tiles.held
        self.total = tiles.total

    @cached_property
    def _rough(self) -> Array:
        return single(self._planes)

    def adjoint(self, vectors: Array) -> Array:
        vectors = np.ascontiguousarray(vectors)
        parts = []
        for plane in range(len(self._planes)):
            self._call("column_adjoint", plane, padded := self._room(vectors), vectors)
            parts.append(padded[:, : vectors.shape[1]])
        return parts[0] - 1j * parts[1] if len(parts) == 2 else np.ascontiguousarray(parts[0])

    def add(self, images: Array, amplitudes: Array) -> None:
        padded = self._room(images)
        for plane in range(len(self._planes)):
            padded[:, : images.shape[1]] = 1j * amplitudes if plane else amplitudes
            self._call("column_product", plane, padded, images)

    def dense(self, rows: slice) -> Array:
        tiles = self._tiles
        first = rows.start // TILE
        end = -(-rows.stop // TILE)
        slots = slice(tiles.starts[first], tiles.starts[end])
        entries = from_planes(self._planes[:, slots])
        full = np.zeros((end - first, TILE, tiles.size), entries.dtype)
        full[tiles.tiles[slots] - first, :, self.held[tiles.places[slots]]] = entries
        return full.reshape(-1, tiles.size)[rows.start % TILE :][: rows.stop - rows.start]

    def _room(self, vectors: Array) -> Array:
        return np.zeros((len(self.held), -(-vectors.shape[1] // _STRIP) * _STRIP), vectors.dtype)

    def _call(self, kernel: str, plane: int, amplitudes: Array, vectors: Array) -> None:
        tiles = self._tiles
        rough = is_single(vectors)
        parts = 1 + np.iscomplexobj(vectors)
        matrix = (
            tiles.rows.count,
            tiles.starts,
            tiles.places,
            (self._rough if rough else self._planes)[plane],
        )
        call(
            "rough_" * rough + kernel,
            *matrix,
            amplitudes,
            parts * amplitudes.shape[1],
            vectors,
            parts * vectors.shape[1],
        )
