"""The sparse matrices of one k-point, in tiles: four rows, by the columns that any of them touches.

One such column of a tile is a *slot*. A matrix is an array (planes, slots, TILE): its real part,
then its imaginary part if it has one.
"""

from functools import cached_property

import numpy as np

from pufe_mpi.arrays import Array, as_real, is_single, require_int32
from pufe_mpi.kernels import signatures
from pufe_mpi.matrices.pairs import PairList, imaginary_plane, is_real
from pufe_mpi.matrices.rows import MORE_RANKS, TILE, Rows, tiles_for
from pufe_mpi.parallel import Router


class Halo:
    """The rows of a block of vectors that this rank needs from others: its *ghosts*.

    The *extended* rows are the own ones, followed by the ghosts.
    """

    def __init__(self, rows: Rows, needed: Array) -> None:
        self.rows = rows
        is_ghost = np.zeros(rows.size, bool)
        is_ghost[needed] = True
        is_ghost[rows.start : rows.stop] = False
        ghosts = np.flatnonzero(is_ghost)
        self.router = Router(rows.comm, rows.owners(ghosts))
        self._asked = self.router.forward(ghosts) - rows.start  # the own rows that others need
        self.extended_rows = np.concatenate([np.arange(rows.start, rows.stop), ghosts])
        self.places = np.zeros(rows.size, np.int32)  # of each needed row, among the extended ones
        self.places[self.extended_rows] = np.arange(len(self.extended_rows))

    def ghosts(self, vectors: Array) -> Array:
        return self.router.backward(vectors.take(self._asked, axis=0))

    def extend(self, vectors: Array) -> Array:
        if self.rows.comm.size == 1:
            return np.ascontiguousarray(vectors)
        return np.concatenate([vectors, self.ghosts(vectors)])


class Tiles:
    """The slots of a square matrix. Pairs that differ only in their lattice vector share one.

    Tile t has the slots from `starts[t]`. `columns` are the slots' places among the halo's extended
    rows.
    """

    def __init__(self, pairs: PairList, rows: Rows) -> None:
        self.pairs = pairs
        self.rows = rows
        self.halo = Halo(rows, pairs.columns)
        opens_slot = slot_openers(pairs.tiles, pairs.columns)
        self._pair_starts = np.append(np.flatnonzero(opens_slot), pairs.size).astype(np.int32)
        self.columns = self.halo.places[pairs.columns[opens_slot]]
        self.starts = np.searchsorted(pairs.tiles[opens_slot], np.arange(rows.tile_count + 1))
        self._pattern = {"rows": rows.count, "starts": self.starts, "columns": self.columns}

    @cached_property
    def _slots(self) -> Array:
        """Of each pair."""
        return np.repeat(np.arange(len(self.columns), dtype=np.int32), np.diff(self._pair_starts))

    def matrix(self, values: Array, kpoint: Array) -> Array:
        """The Bloch sum of pair values."""
        if self.pairs.gamma_only:
            return values[None]
        return self.pairs.bloch_sum(values, kpoint, self._slots, len(self.columns))

    def multiply(self, matrices: list[Array], vectors: Array) -> list[Array]:
        """Each matrix times `vectors` (own rows, m), which are complex if any matrix is."""
        operands = self._operands(vectors)
        images = [np.empty(vectors.shape, vectors.dtype) for _ in matrices]
        if [len(planes) for planes in matrices] == [1, 1]:
            # The kernel takes two planes at once, and these may belong to two real matrices.
            (first,), (second,) = matrices
            signatures.tile_product(
                **operands, a=first, b=second, out_a=as_real(images[0]), out_b=as_real(images[1])
            )
            return images
        for planes, image in zip(matrices, images, strict=True):
            signatures.tile_product(
                **operands, a=planes[0], b=imaginary_plane(planes), out_a=as_real(image)
            )
        return images

    def multiply_sums(
        self, first: Array, second: Array, kpoint: Array, vectors: Array
    ) -> tuple[list[Array], Array]:
        """The Bloch sums of two matrices of pair values times `vectors`; and their `single_sums`.

        The sums are never stored in double precision.
        """
        images = [np.empty(vectors.shape, vectors.dtype) for _ in range(2)]
        return images, self._bloch_product(first, second, kpoint, self._operands(vectors), images)

    def single_sums(self, first: Array, second: Array, kpoint: Array) -> Array:
        """The Bloch sums of two matrices of pair values, as `multiply_single` takes them.

        They are in single precision, (slots, the planes of one and then of the other, TILE).
        """
        no_vectors = np.empty((self.rows.count, 0))
        operands = self._pattern | {"x": no_vectors, "ghosts": no_vectors[:0]}
        return self._bloch_product(first, second, kpoint, operands, [no_vectors, no_vectors])

    def _bloch_product(
        self,
        first: Array,
        second: Array,
        kpoint: Array,
        operands: dict[str, object],
        images: list[Array],
    ) -> Array:
        is_complex = not is_real(kpoint)
        both = np.empty((len(self.columns), 4 if is_complex else 2, TILE), np.float32)
        signatures.bloch_product(
            **operands,
            pair_starts=self._pair_starts,
            shifts=self.pairs.shifts,
            phases=self.pairs.phases(kpoint),
            complex=is_complex,
            a=first,
            b=second,
            out_a=as_real(images[0]),
            out_b=as_real(images[1]),
            both=both,
        )
        return both

    def multiply_single(self, both: Array, vectors: Array) -> list[Array]:
        """The two matrices of `single_sums` times `vectors` of single precision."""
        images = [np.empty(vectors.shape, vectors.dtype) for _ in range(2)]
        signatures.single_product(
            **self._operands(vectors),
            entries=both,
            complex=both.shape[1] == 4,
            out_a=as_real(images[0]),
            out_b=as_real(images[1]),
        )
        return images

    def _operands(self, vectors: Array) -> dict[str, object]:
        """What every product takes: the slots, and the vectors' own rows and ghosts."""
        own_rows = as_real(np.ascontiguousarray(vectors))
        return self._pattern | {"x": own_rows, "ghosts": self.halo.ghosts(own_rows)}

    def add_outer(self, values: Array, kpoint: Array, left: Array, right: Array) -> None:
        """values[i, j, R] += Re Σ_n conj(left_in) right_jn e^(ik·R)."""
        pattern = self.rows.count, self.starts, self.columns
        extended = self.halo.extend(right)
        if self.pairs.gamma_only and not np.iscomplexobj(right):
            outer_planes(*pattern, left, extended, earlier=values[None])
        else:
            planes = outer_planes(*pattern, left, extended)
            self.pairs.bloch_unfold(values, kpoint, self._slots, planes)

    def dense_rows(self, matrix: Array, first: int, last: int) -> Array:
        """The own rows from `first` up to `last`, in full: (rows, extended rows)."""
        starts = self.starts[first // TILE : tiles_for(last) + 1]
        slots = slice(starts[0], starts[-1])
        tile_count = len(starts) - 1
        tiles = np.repeat(np.arange(tile_count), np.diff(starts))
        entries = from_planes(matrix[:, slots])
        width = len(self.halo.extended_rows)
        full: Array = np.zeros((tile_count, TILE, width), _scalar_type(matrix))
        full[tiles, :, self.columns[slots]] = entries
        return full.reshape(-1, width)[first % TILE :][: last - first]

    def dense(self, matrix: Array) -> Array:
        return self.dense_rows(matrix, 0, self.rows.count)


class DenseColumns:
    """The `chosen` columns of a pair list's `count`, in full."""

    def __init__(self, pairs: PairList, rows: Rows, chosen: Array, count: int) -> None:
        self._pairs = pairs
        self._rows = rows
        self._width = len(chosen) + 1  # the other columns fall into a last one
        # Every rank knows the longest run of rows, so all refuse or none.
        most_slots = tiles_for(rows.longest) * self._width
        require_int32(most_slots, "entries in one rank's rows of a dense matrix", MORE_RANKS)
        places = np.full(count, len(chosen), np.int32)
        places[chosen] = np.arange(len(chosen))
        self._slots = pairs.tiles * np.int32(self._width) + places[pairs.columns]

    def matrix(self, values: Array, kpoint: Array) -> Array:
        """(own rows, chosen columns)."""
        tiles = self._rows.tile_count
        width = self._width
        planes = self._pairs.bloch_sum(values, kpoint, self._slots, tiles * width)
        chosen = planes.reshape(len(planes), tiles, width, TILE)[:, :, :-1]
        # (tile, lane, column, plane), in which two planes lie as complex numbers do
        by_row = chosen.transpose(1, 3, 2, 0).copy()
        full: Array = by_row.view(_scalar_type(planes)).reshape(TILE * tiles, width - 1)
        return full[: self._rows.count]

    def unfold(self, values: Array, kpoint: Array, matrix: Array) -> None:
        """values += Re(e^(2πi k·R) matrix)."""
        with_last_column = np.pad(matrix, ((0, 0), (0, 1)))
        by_slot = self._rows.by_tile(with_last_column).transpose(0, 2, 1).copy().reshape(-1, TILE)
        self._pairs.bloch_unfold(values, kpoint, self._slots, to_planes(by_slot))


def slot_openers(tiles: Array, columns: Array) -> Array:
    """Which pairs are the first of their tile and column."""
    return (np.diff(tiles, prepend=-1) != 0) | (np.diff(columns, prepend=-1) != 0)


def outer_planes(
    rows: int,
    starts: Array,
    columns: Array,
    left: Array,
    right: Array,
    earlier: Array | None = None,
) -> Array:
    """Σ_n conj(left_in) right_jn on the slots of some tiles, added to any `earlier` planes.

    The products are in the precision of `right`.
    """
    in_single = is_single(right)
    planes = earlier
    if planes is None:
        planes = np.empty((2 if np.iscomplexobj(right) else 1, len(columns), TILE))
    left = as_real(np.ascontiguousarray(left, right.dtype))
    right = as_real(np.ascontiguousarray(right))
    if in_single and right.shape[1] % 2:  # the kernel takes two such numbers at a time
        left = np.pad(left, ((0, 0), (0, 1)))
        right = np.pad(right, ((0, 0), (0, 1)))
    signatures.tile_outer[in_single](
        rows=rows,
        starts=starts,
        columns=columns,
        left=left,
        x=right,
        add=earlier is not None,
        real=planes[0],
        imaginary=imaginary_plane(planes),
    )
    return planes


def from_planes(planes: Array) -> Array:
    return planes[0] if len(planes) == 1 else planes[0] + 1j * planes[1]


def to_planes(values: Array) -> Array:
    if np.iscomplexobj(values):
        return np.stack([values.real, values.imag])
    return np.ascontiguousarray(values)[None]


def _scalar_type(planes: Array) -> type:
    return complex if len(planes) == 2 else float
