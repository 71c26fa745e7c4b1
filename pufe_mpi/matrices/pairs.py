"""From element matrices to real pair lists, which hold a matrix for all k.

    M(k) = Σ_R e^(ik·R) M(R)

An *entry* is one column of one tile of rows, at one lattice vector R. Its *key* is an integer with
the digits (tile, column, R), so that sorting the keys sorts the entries. A *ghost* is an entry that
an own element adds to, but whose rows another rank has.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pufe_mpi.arrays import Array, require_int32
from pufe_mpi.kernels import signatures
from pufe_mpi.kernels.indexing import add_rows, number_keys
from pufe_mpi.matrices.rows import MORE_RANKS, SMALLER_BASIS, TILE, Rows
from pufe_mpi.parallel import Router, Teams, summed, together

Functions = tuple[Array, Array]  # an element's rows or columns, and their lattice vectors
Block = tuple[Functions, Functions, Array]  # rows, columns, and which pairs can be non-zero

_IMAGES = 256  # more than the cells along an axis from which functions reach one element
_NONE = -1  # in place of a row or an entry


class _Element(NamedTuple):
    """Where an element's matrix, which has these `rows` and `columns`, goes.

    Its rows fall into groups that share a tile and a lattice vector. Group g has the element's rows
    `members[g]` in the lanes of its tile, and column j of those goes to the entry `places[g, j]`.
    Either may be _NONE. A place p under that is ghost number ~p, and ghosts count from 1.
    """

    rows: Array
    columns: Array
    places: Array
    members: Array


class _KeyFormat:
    """For `columns` columns, and lattice vectors whose components are at most `reach`."""

    def __init__(self, columns: int, reach: int) -> None:
        side = 2 * reach + 1
        self.lattice_vectors = np.indices((side,) * 3).reshape(3, -1).T - reach
        self.per_column = side**3
        self.per_tile = columns * side**3
        # With no reach, every lattice vector counts as zero.
        self._per_shift = np.array([side * side, side, 1]) if reach else np.zeros(3, int)

    def row_parts(self, shifts: Array) -> Array:
        """What rows at these lattice vectors add to a key. R is the column's less the row's."""
        return self.per_column // 2 - shifts @ self._per_shift

    def column_parts(self, columns: Array, shifts: Array) -> Array:
        return columns * self.per_column + shifts @ self._per_shift


class PairList:
    """The entries of this rank's rows, in order. A matrix is "pair values", (entries, TILE).

    `tiles`, `columns` and `shifts` describe the entries; the last index `lattice_vectors`. There is
    one of `blocks` for each own element. With `gamma_only`, all R count as one. The element
    matrices' rows and columns are multiplied by `scales`.

    A rank sums its own elements, sends each ghost to the row's owner in its group, and the groups
    add up.
    """

    def __init__(
        self, teams: Teams, rows: Rows, columns: int, blocks: Sequence[Block], gamma_only: bool
    ) -> None:
        require_int32(columns, "columns of a matrix", SMALLER_BASIS)
        self.teams = teams
        self.gamma_only = gamma_only
        self.scales = (np.ones(rows.size), np.ones(columns))
        reach = 0 if gamma_only else max(teams.world.allgather(_reach(blocks)))
        key_format = _KeyFormat(columns, reach)
        self.lattice_vectors = key_format.lattice_vectors

        members, key_tables, wanted = _element_keys(rows, blocks, key_format)
        self._require_int32(np.count_nonzero(wanted), "entries of one rank's element matrices")
        element_keys, key_numbers = number_keys(key_tables, wanted, key_format.per_tile)
        keys, key_places = self._share(element_keys, key_format.per_tile * rows.tile_bounds)
        # An unwanted key has the number -1, and so takes the last place.
        places = np.append(key_places, np.int32(_NONE))[key_numbers]
        self._elements = list(_elements(blocks, members, places))

        self.size = len(keys)
        first_keys = key_format.per_tile * (rows.first_tile + np.arange(rows.tile_count + 1))
        by_tile = np.diff(np.searchsorted(keys, first_keys))
        self.tiles = np.repeat(np.arange(rows.tile_count, dtype=np.int32), by_tile)
        keys -= np.repeat(first_keys[:-1], by_tile)
        entry_columns = keys // key_format.per_column
        self.columns = entry_columns.astype(np.int32)
        self.shifts = (keys - key_format.per_column * entry_columns).astype(np.int32)

    def _require_int32(self, count: int, things: str) -> None:
        together(self.teams.world, lambda: require_int32(count, things, MORE_RANKS))

    def _share(self, element_keys: Array, first_keys: Array) -> tuple[Array, Array]:
        """The keys of the own rows, and the place of each of the own elements' sorted keys.

        Rank r of the group has the keys from `first_keys[r]`.
        """
        group = self.teams.group
        cuts = np.searchsorted(element_keys, first_keys)
        own = slice(cuts[group.rank], cuts[group.rank + 1])
        ghosts_by_rank = np.diff(cuts)
        ghosts_by_rank[group.rank] = 0
        self._ghost_count = ghosts_by_rank.sum()
        owners = np.repeat(np.arange(group.size), ghosts_by_rank)
        self._router = Router(group, owners, self.teams.world)
        arrived = self._router.forward(np.delete(element_keys, own))

        by_group = self.teams.across.allgather(np.concatenate([element_keys[own], arrived]))
        keys = np.concatenate(by_group)
        keys.sort(kind="stable")  # which merges sorted runs
        keys = keys[np.diff(keys, prepend=-1) > 0]
        self._require_int32(len(keys), "entries in one rank's rows of a matrix")

        self._arrivals = np.searchsorted(keys, arrived).astype(np.int32)
        ghost_places = ~np.arange(1, self._ghost_count + 1)
        own_places = np.searchsorted(keys, element_keys[own])
        places = ghost_places[: own.start], own_places, ghost_places[own.start :]
        return keys, np.concatenate(places, dtype=np.int32)

    def assemble(
        self, count: int, matrices: Iterable[Sequence[Array]], onto: Array | None = None
    ) -> Array:
        """(count, pair values): the sums of `count` matrices for each own element.

        They are added `onto` other such sums in place, if there are any.
        """
        values = np.zeros((count, self.size, TILE)) if onto is None else onto
        if self.teams.across.rank:  # only one group brings `onto` into the sum
            values[:] = 0
        ghosts = np.zeros((count, 1 + self._ghost_count, TILE))
        for element_matrices, element in zip(matrices, self._elements, strict=True):
            layout = self._layout(element)
            for sums, ghost_sums, matrix in zip(values, ghosts, element_matrices, strict=True):
                signatures.add_element(
                    values=sums, ghosts=ghost_sums, matrix=np.ascontiguousarray(matrix), **layout
                )
        for sums, ghost_sums in zip(values, ghosts, strict=True):
            add_rows(sums, self._arrivals, self._router.forward(ghost_sums[1:]))
        return summed(self.teams.across, values)

    def distribute(self, values: Array) -> Iterator[Array]:
        """The adjoint of `assemble`: each own element's matrix, from the groups' summed values."""
        if self.teams.across.size > 1:
            values = summed(self.teams.across, values.copy())
        answers = self._router.backward(values.take(self._arrivals, axis=0))
        ghosts = np.vstack([np.zeros(TILE), answers])
        return (self._element_matrix(values, ghosts, element) for element in self._elements)

    def _element_matrix(self, values: Array, ghosts: Array, element: _Element) -> Array:
        # The kernel writes the lanes that have no row to a spare one.
        matrix = np.empty((len(element.rows) + 1, len(element.columns)))
        layout = self._layout(element)
        signatures.take_element(values=values, ghosts=ghosts, matrix=matrix, **layout)
        return matrix[:-1]

    def _layout(self, element: _Element) -> dict[str, Array]:
        row_scale, column_scale = self.scales
        return {
            "places": element.places,
            "members": element.members,
            "row_scale": row_scale[element.rows],
            "column_scale": column_scale[element.columns],
        }

    def rescale(self, values: Array, row_factors: Array, column_factors: Array) -> None:
        """Multiply the rows, by tile and lane, and the columns."""
        signatures.rescale(
            tiles=self.tiles,
            columns=self.columns,
            row_factors=row_factors,
            column_factors=column_factors,
            values=values,
        )

    def bloch_sum(self, values: Array, kpoint: Array, slots: Array, size: int) -> Array:
        """(planes, size, TILE): Σ_R e^(2πi k·R) values, each entry added to its slot.

        The planes are the real part and, unless k and -k are the same point, the imaginary part.
        Several k-points (k, 3) give the mean of their sums.
        """
        has_real_phases = kpoint.ndim == 1 and is_real(kpoint)
        planes = np.zeros((1 if has_real_phases else 2, size, TILE))
        signatures.bloch_sum(
            slots=slots,
            shifts=self.shifts,
            values=values,
            phases=self.phases(kpoint),
            real=planes[0],
            imaginary=imaginary_plane(planes),
        )
        return planes

    def bloch_unfold(self, values: Array, kpoint: Array, slots: Array, planes: Array) -> None:
        """values += Re(e^(2πi k·R) planes[slots])."""
        signatures.bloch_unfold(
            slots=slots,
            shifts=self.shifts,
            values=values,
            phases=self.phases(kpoint),
            real=planes[0],
            imaginary=imaginary_plane(planes),
        )

    def phases(self, kpoint: Array) -> Array:
        """e^(2πi k·R) for each of `lattice_vectors`, or its mean over several k-points."""
        return np.exp(2j * np.pi * np.atleast_2d(kpoint) @ self.lattice_vectors.T).mean(axis=0)


def is_real(kpoint: Array) -> bool:
    """Whether k and -k are the same point, so that every phase is real."""
    return all(abs(2 * k - round(2 * k)) < 1e-12 for k in kpoint.tolist())


def imaginary_plane(planes: Array) -> Array | None:
    return planes[1] if len(planes) == 2 else None


def _reach(blocks: Sequence[Block]) -> int:
    """A bound on the components of the lattice vectors between rows and columns."""
    reaches = (
        np.abs(row_shifts).max() + np.abs(column_shifts).max(initial=0)
        for (_, row_shifts), (_, column_shifts), _ in blocks
    )
    return int(max(reaches, default=0))


def _element_keys(
    rows: Rows, blocks: Sequence[Block], key_format: _KeyFormat
) -> tuple[list[Array], list[tuple[Array, Array, Array]], Array]:
    """Each element's `members`; and its keys, and which are wanted, as `number_keys` takes them."""
    all_members = []
    key_tables = []
    wanted = [np.zeros(0, bool)]
    for (element_rows, row_shifts), (columns, column_shifts), pattern in blocks:
        tiles, lanes = rows.tiles_and_lanes(element_rows)
        # Two images of a function are two groups, also where they share their entries.
        labels = tiles * _IMAGES**3 + row_shifts @ _IMAGES ** np.arange(3)
        _, first_rows, groups = np.unique(labels, return_index=True, return_inverse=True)
        members = np.full((len(first_rows), TILE), _NONE, np.int32)
        members[groups, lanes] = np.arange(len(element_rows))
        all_members.append(members)

        row_parts = key_format.row_parts(row_shifts[first_rows])
        column_parts = key_format.column_parts(columns, column_shifts)
        key_tables.append((tiles[first_rows], row_parts, column_parts))
        # A lane with no row finds the last row here, which is empty.
        padded_pattern = np.vstack([pattern, np.zeros(len(columns), bool)])
        wanted.append(padded_pattern[members.T].any(axis=0))
    return all_members, key_tables, np.concatenate(wanted, axis=None)


def _elements(
    blocks: Sequence[Block], all_members: Sequence[Array], places: Array
) -> Iterator[_Element]:
    """`places` are those of all elements in turn."""
    start = 0
    for ((rows, _), (columns, _), _), members in zip(blocks, all_members, strict=True):
        end = start + len(members) * len(columns)
        element_places = places[start:end].reshape(len(members), len(columns))
        yield _Element(rows, columns, element_places, members)
        start = end
