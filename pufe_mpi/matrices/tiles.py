"""The sparse matrices of one k-point, in tiles: four rows, by the columns that any of them touches.

A matrix is an array (planes, slots, TILE): its real part, then its imaginary part if it has one.
"""

from functools import cached_property

import numpy as np

from pufe_mpi.arrays import Array, is_single
from pufe_mpi.kernels.library import call
from pufe_mpi.matrices.pairs import PairList, is_real
from pufe_mpi.matrices.rows import TILE, Rows
from pufe_mpi.parallel import Router

_BAND_TILES, _STRIP_BYTES = 8, 96  # as in kernels/sparse_products.c


class Halo:
    """Extends this rank's rows of a block of vectors by the other ranks' that it needs; those
    follow its own."""

    def __init__(self, rows: Rows, needed: Array) -> None:
        self.rows = rows
        wanted = np.zeros(rows.size, bool)
        wanted[needed] = True
        wanted[rows.start : rows.stop] = False
        ghosts = np.flatnonzero(wanted)
        self.router = Router(rows.comm, rows.owners(ghosts))
        self._asked = self.router.forward(ghosts) - rows.start
        self.extended_rows = np.concatenate([np.arange(rows.start, rows.stop), ghosts])
        self.places = np.zeros(rows.size, np.int32)  # of each needed row, among the extended ones
        self.places[self.extended_rows] = np.arange(len(self.extended_rows))

    def ghosts(self, vectors: Array) -> Array:
        return self.router.backward(vectors.take(self._asked, 0))

    def extend(self, vectors: Array) -> Array:
        if self.rows.comm.size == 1:
            return np.ascontiguousarray(vectors)
        return np.concatenate([vectors, self.ghosts(vectors)])


class Tiles:
    """Tile t has the slots from `starts[t]`; `columns` are the slots' places among the halo's
    extended rows."""

    def __init__(self, pairs: PairList, rows: Rows) -> None:
        self.pairs = pairs
        self.rows = rows
        self.halo = Halo(rows, pairs.columns)
        new = (np.diff(pairs.tiles, prepend=-1) != 0) | (np.diff(pairs.columns, prepend=-1) != 0)
        self._pair_starts = np.append(np.flatnonzero(new), pairs.size).astype(np.int32)
        self.columns = self.halo.places[pairs.columns[new]]
        self.starts = np.searchsorted(pairs.tiles[new], np.arange(rows.tile_count + 1))

    @cached_property
    def _slots(self) -> Array:
        """Of each pair."""
        return np.repeat(np.arange(len(self.columns), dtype=np.int32), np.diff(self._pair_starts))

    def matrix(self, values: Array, kpoint: Array) -> Array:
        if self.pairs.gamma_only:
            return values[None]
        return self.pairs.bloch_sum(values, kpoint, self._slots, len(self.columns))

    def multiply(self, matrices: list[Array], vectors: Array) -> list[Array]:
        """Each matrix times `vectors` (own rows, m), which are complex if any matrix is."""
        x = self._operand(vectors)
        pattern = (self.rows.count, self.starts, self.columns)
        images = [np.empty(vectors.shape, vectors.dtype) for _ in matrices]
        if list(map(len, matrices)) == [1, 1]:
            call("tile_product", *pattern, *matrices, *x, *images)
        else:
            for matrix, image in zip(matrices, images, strict=True):
                call("tile_product", *pattern, *[*matrix, None][:2], *x, image, None)
        return images

    def multiply_sums(
        self, first: Array, second: Array, kpoint: Array, vectors: Array
    ) -> tuple[list[Array], Array]:
        """The Bloch sums of two matrices of pair values times `vectors`; and the two, for
        `multiply_single`."""
        images = [np.empty(vectors.shape, vectors.dtype) for _ in range(2)]
        return images, self._sums(first, second, kpoint, *self._operand(vectors), *images)

    def single_sums(self, first: Array, second: Array, kpoint: Array) -> Array:
        """Only the two."""
        return self._sums(first, second, kpoint, None, None, 0, 0, None, None, None)

    def _sums(
        self, first: Array, second: Array, kpoint: Array, *products: Array | int | None
    ) -> Array:
        is_complex = int(not is_real(kpoint))
        both = np.empty((len(self.columns), 2 + 2 * is_complex, TILE), np.float32)
        work = np.empty((_BAND_TILES * np.diff(self.starts).max(initial=0), *both.shape[1:]))
        pattern = (
            self.starts,
            self.columns,
            self._pair_starts,
            self.pairs.shifts,
            self.pairs.phases(kpoint),
            is_complex,
        )
        call("bloch_product", self.rows.count, *pattern, first, second, *products, both, work)
        return both

    def multiply_single(self, both: Array, vectors: Array) -> list[Array]:
        """Two matrices that `multiply_sums` has left, times `vectors` of single precision."""
        images = [np.empty(vectors.shape, vectors.dtype) for _ in range(2)]
        matrices = (both, int(both.shape[1] == 4))
        call(
            "rough_product",
            self.rows.count,
            self.starts,
            self.columns,
            *matrices,
            *self._operand(vectors),
            *images,
        )
        return images

    def _operand(self, vectors: Array) -> tuple[Array, Array, int, int, Array]:
        """As the kernels take it: the own rows and the halo's, their shape in real numbers, and
        room for a copy."""
        x = np.ascontiguousarray(vectors).view(vectors.real.dtype)
        height = len(self.halo.extended_rows)
        ghosts = self.halo.ghosts(x)
        room = np.empty(
            height * -(-x.itemsize * x.shape[1] // _STRIP_BYTES) * _STRIP_BYTES + 64, np.uint8
        )
        return x, ghosts, height, x.shape[1], room

    def add_outer(self, values: Array, kpoint: Array, left: Array, right: Array) -> None:
        """values[i, j, R] += Re Σ_n conj(left_in) right_jn e^(ik·R)."""
        factors = self.rows.count, self.starts, self.columns, left, self.halo.extend(right)
        if self.pairs.gamma_only and not np.iscomplexobj(right):
            outer_planes(*factors, values[None])
        else:
            self.pairs.bloch_unfold(values, kpoint, self._slots, outer_planes(*factors))

    def dense_rows(self, matrix: Array, first: int, last: int) -> Array:
        """The own rows from `first` up to `last`, in full: (rows, extended rows)."""
        bounds = self.starts[first // TILE : -(-last // TILE) + 1]
        part = slice(bounds[0], bounds[-1])
        tiles = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        full = np.zeros(
            (len(bounds) - 1, TILE, len(self.halo.extended_rows)), (float, complex)[len(matrix) - 1]
        )
        full[tiles, :, self.columns[part]] = from_planes(matrix[:, part])
        return full.reshape(-1, full.shape[2])[first % TILE :][: last - first]

    def dense(self, matrix: Array) -> Array:
        return self.dense_rows(matrix, 0, self.rows.count)


class DenseColumns:
    """The `chosen` columns of a pair list's `count`, in full."""

    def __init__(self, pairs: PairList, rows: Rows, chosen: Array, count: int) -> None:
        self._pairs = pairs
        self._rows = rows
        self._width = len(chosen) + 1
        places = np.full(count, len(chosen), np.int32)  # the others fall into a last column
        places[chosen] = np.arange(len(chosen))
        self._slots = pairs.tiles * np.int32(self._width) + places[pairs.columns]

    def matrix(self, values: Array, kpoint: Array) -> Array:
        """(own rows, chosen columns)."""
        tiles = self._rows.tile_count
        width = self._width
        planes = self._pairs.bloch_sum(values, kpoint, self._slots, tiles * width)
        full = (
            planes.reshape(len(planes), tiles, width, TILE)[:, :, :-1].transpose(1, 3, 2, 0).copy()
        )
        return full.view((float, complex)[len(planes) - 1]).reshape(TILE * tiles, width - 1)[
            : self._rows.count
        ]

    def unfold(self, values: Array, kpoint: Array, matrix: Array) -> None:
        """values += Re(e^(2πi k·R) matrix)."""
        planes = to_planes(
            self._rows.by_tile(np.pad(matrix, ((0, 0), (0, 1)))).transpose(0, 2, 1).copy()
        )
        self._pairs.bloch_unfold(values, kpoint, self._slots, planes)


def outer_planes(
    rows: int,
    starts: Array,
    columns: Array,
    left: Array,
    right: Array,
    earlier: Array | None = None,
) -> Array:
    """Σ_n conj(left_in) right_jn on the slots of some tiles, in the precision of `right`; added to
    `earlier` planes."""
    x, y = (
        np.ascontiguousarray(each, right.dtype).view(right.real.dtype) for each in (left, right)
    )
    if is_single(y) and y.shape[1] % 2:
        x, y = (np.pad(each, ((0, 0), (0, 1))) for each in (x, y))
    planes = (
        np.empty((1 + np.iscomplexobj(right), len(columns), TILE)) if earlier is None else earlier
    )
    kernel = "rough_" * is_single(y) + "tile_outer"
    work = np.empty((2 * x.shape[1], TILE))
    call(
        kernel,
        rows,
        starts,
        columns,
        x,
        y,
        x.shape[1],
        work,
        earlier is not None,
        *[*planes, None][:2],
    )
    return planes


def from_planes(planes: Array) -> Array:
    return planes[0] if len(planes) == 1 else planes[0] + 1j * planes[1]


def to_planes(values: Array) -> Array:
    return (
        np.stack([values.real, values.imag])
        if np.iscomplexobj(values)
        else np.ascontiguousarray(values)[None]
    )
