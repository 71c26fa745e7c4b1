"""From element matrices to real pair lists, which hold a matrix for all k: M(k) = Σ_R e^(ik·R)
M(R)."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels.indexing import add_rows, number_keys
from pufe_mpi.kernels.library import call
from pufe_mpi.matrices.rows import TILE, Rows
from pufe_mpi.parallel import Router, Teams, summed

Functions = tuple[Array, Array]  # an element's rows or columns, and their lattice vectors
_IMAGES = 256  # more than the cells along an axis from which functions reach one element


class _Element(NamedTuple):
    """The rows `members[g]` are the lanes of the entries `places[g]`; -1 stands for no row, or no
    entry.

    A place p under -1 is an entry of another rank's, number ~p among the ghosts, which count from
    1.
    """

    rows: Array
    columns: Array
    places: Array
    members: Array


class PairList:
    """The entries (tile, column, R) of this rank's rows, in that order. A matrix is "pair values",
    (entries, TILE).

    A rank sums its own elements, sends each entry to the row's owner in its group, and the groups
    add up. Each of `blocks` gives an element's row functions, its column functions, and which of
    their pairs can be non-zero. With `gamma_only`, all R count as one. The element matrices' rows
    and columns are multiplied by `scales`.
    """

    def __init__(
        self,
        teams: Teams,
        rows: Rows,
        columns: int,
        blocks: Sequence[tuple[Functions, Functions, Array]],
        gamma_only: bool,
    ) -> None:
        self.teams = teams
        self.gamma_only = gamma_only
        self.scales = (np.ones(rows.size), np.ones(columns))
        reach = max(
            (np.abs(a[1]).max() + np.abs(b[1]).max(initial=0) for a, b, _ in blocks), default=0
        )
        reach = 0 if gamma_only else max(teams.world.allgather(int(reach)))
        side = 2 * reach + 1
        digits = np.zeros(3, int) if gamma_only else np.array([side * side, side, 1])
        self.lattice_vectors = np.indices((side,) * 3).reshape(3, -1).T - reach
        tables = []
        lanes_of = []
        wanted = [np.zeros(0, bool)]
        span = columns * side**3
        for (a, a_shifts), (b, b_shifts), pattern in blocks:
            tiles, lanes = rows.tiles_and_lanes(a)
            # Two images of a function are two groups, also where they share their entries.
            _, firsts, groups = np.unique(
                tiles * _IMAGES**3 + a_shifts @ _IMAGES ** np.arange(3), True, True
            )
            lanes_of.append(members := np.full((len(firsts), TILE), -1, np.int32))
            members[groups, lanes] = np.arange(len(a))
            wanted.append(np.vstack([pattern, np.zeros(len(b), bool)])[members.T].any(0))
            tables.append(
                (
                    tiles[firsts],
                    side**3 // 2 - a_shifts[firsts] @ digits,
                    b * side**3 + b_shifts @ digits,
                )
            )
        keys, places = number_keys(tables, np.concatenate(wanted, None), span)
        keys, own_places = self._share(keys, span * rows.tile_bounds)
        parts = np.split(
            np.append(own_places, np.int32(-1))[places], np.cumsum([each.size for each in wanted])
        )[1:]
        self._elements = [
            _Element(a[0], b[0], part.reshape(len(members), len(b[0])), members)
            for (a, b, _), part, members in zip(blocks, parts, lanes_of, strict=False)
        ]
        firsts = span * (rows.first_tile + np.arange(rows.tile_count + 1))
        counts = np.diff(np.searchsorted(keys, firsts))
        self.size = len(keys)
        self.tiles = np.repeat(np.arange(rows.tile_count, dtype=np.int32), counts)
        keys -= np.repeat(firsts[:-1], counts)
        own_columns = keys // side**3
        self.columns = own_columns.astype(np.int32)
        self.shifts = (keys - side**3 * own_columns).astype(np.int32)

    def _share(self, keys: Array, bounds: Array) -> tuple[Array, Array]:
        """From the own elements' sorted `keys`, which `bounds` split by rank: the own rows', and
        the place of each."""
        teams = self.teams
        cuts = np.searchsorted(keys, bounds)
        counts = np.diff(cuts)
        own = slice(*cuts[teams.group.rank :][:2])
        counts[teams.group.rank] = 0
        self._router = Router(teams.group, np.repeat(np.arange(len(counts)), counts))
        self._ghosts = 1 + counts.sum()
        arrived = self._router.forward(np.delete(keys, own))
        distinct = np.concatenate(teams.across.allgather(np.concatenate([keys[own], arrived])))
        distinct.sort(kind="stable")  # which merges sorted runs
        distinct = distinct[np.diff(distinct, prepend=-1) > 0]
        self._arrivals = np.searchsorted(distinct, arrived).astype(np.int32)
        ghosts = ~np.arange(1, self._ghosts)
        places = ghosts[: own.start], np.searchsorted(distinct, keys[own]), ghosts[own.start :]
        return distinct, np.concatenate(places, dtype=np.int32)

    def assemble(
        self, count: int, matrices: Iterable[Sequence[Array]], onto: Array | None = None
    ) -> Array:
        """(count, pair values): the sums of `count` matrices for each own element, added `onto`
        others in place."""
        values = np.zeros((count, self.size, TILE)) if onto is None else onto
        ghosts = np.zeros((count, self._ghosts, TILE))
        if self.teams.across.rank:
            values[:] = 0
        for several, element in zip(matrices, self._elements, strict=True):
            for sums, others, matrix in zip(values, ghosts, several, strict=True):
                self._transfer("add_element", sums, others, element, np.ascontiguousarray(matrix))
        for sums, others in zip(values, ghosts, strict=True):
            add_rows(sums, self._arrivals, self._router.forward(others[1:]))
        return summed(self.teams.across, values)

    def distribute(self, values: Array) -> Iterator[Array]:
        """The adjoint of `assemble`: each own element's matrix, from the sum of the groups'
        `values`."""
        values = summed(self.teams.across, values.copy()) if self.teams.across.size > 1 else values
        ghosts = np.vstack([np.zeros(TILE), self._router.backward(values.take(self._arrivals, 0))])
        return (self._taken(values, ghosts, element) for element in self._elements)

    def _taken(self, values: Array, ghosts: Array, element: _Element) -> Array:
        matrix = np.empty((len(element.rows) + 1, len(element.columns)))
        self._transfer("take_element", values, ghosts, element, matrix, len(element.rows))
        return matrix[:-1]

    def _transfer(
        self, kernel: str, values: Array, ghosts: Array, element: _Element, *matrix: Array | int
    ) -> None:
        scales = self.scales[0][element.rows], self.scales[1][element.columns]
        call(
            kernel,
            values,
            ghosts,
            element.places,
            element.members,
            *element.places.shape,
            *scales,
            *matrix,
        )

    def rescale(self, values: Array, row_factors: Array, column_factors: Array) -> None:
        """Multiply the rows, by tile and lane, and the columns."""
        call("rescale", self.size, self.tiles, self.columns, row_factors, column_factors, values)

    def bloch_sum(self, values: Array, kpoint: Array, slots: Array, size: int) -> Array:
        """(planes, size, TILE): Σ_R e^(2πi k·R) values, each entry added to its slot.

        The planes are the real part and, unless k and -k are the same point, the imaginary part.
        Several k-points (k, 3) give the mean of their sums.
        """
        planes = np.zeros((1 if kpoint.ndim == 1 and is_real(kpoint) else 2, size, TILE))
        call(
            "bloch_sum",
            self.size,
            slots,
            self.shifts,
            values,
            self.phases(kpoint),
            *[*planes, None][:2],
        )
        return planes

    def bloch_unfold(self, values: Array, kpoint: Array, slots: Array, planes: Array) -> None:
        """values += Re(e^(2πi k·R) planes[slots])."""
        call(
            "bloch_unfold",
            self.size,
            slots,
            self.shifts,
            values,
            self.phases(kpoint),
            *[*planes, None][:2],
        )

    def phases(self, kpoint: Array) -> Array:
        return np.exp(2j * np.pi * np.atleast_2d(kpoint) @ self.lattice_vectors.T).mean(0)


def is_real(kpoint: Array) -> bool:
    return all(abs(2 * k - round(2 * k)) < 1e-12 for k in kpoint.tolist())
