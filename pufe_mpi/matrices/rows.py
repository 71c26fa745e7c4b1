"""The order of the matrix rows, and their split over the ranks of a k-point group."""

from itertools import pairwise

import numpy as np

from pufe_mpi.arrays import Array, require_int32
from pufe_mpi.basis.space import Space
from pufe_mpi.parallel import Comm, balanced_bounds

TILE = 4  # rows that are stored together, as kernels/tiles.c has it
# The cures for too many indices, on one rank and in all.
MORE_RANKS = "run on more ranks, or lower solver.kpoint_groups so that more share each matrix"
SMALLER_BASIS = "use a smaller cell or basis, for more ranks do not lift this limit"

_ENRICHED_EXTRA = 0.5  # an enriched row is longer, and counts as this much more than one


def tiles_for(rows: int) -> int:
    """How many tiles hold so many rows."""
    return (rows + TILE - 1) // TILE


class Rows:
    """Rows follow the mesh's curve, each function with its home element.

    `numbers[row]` is the basis function, and `of[number]` its row. Rank r has the rows from
    `bounds[r]`, which are those of the elements from `element_bounds[r]` on the curve. Each rank
    cuts its rows into tiles, which are numbered through the group.
    """

    def __init__(self, space: Space, comm: Comm) -> None:
        require_int32(space.size, "basis functions", SMALLER_BASIS)
        self.comm = comm
        self.size = space.size
        places = space.mesh.places_on_curve[space.homes]
        self.numbers = np.argsort(places, kind="stable")
        self.of = np.argsort(self.numbers)

        first_rows = np.searchsorted(places[self.numbers], np.arange(space.mesh.size + 1))
        by_element = np.diff(first_rows)
        enriched = by_element - space.shapes.per_node
        self.element_bounds = balanced_bounds(by_element + _ENRICHED_EXTRA * enriched, comm.size)
        self.bounds = first_rows[self.element_bounds]
        by_rank = np.diff(self.bounds).tolist()
        self.longest: int = max(by_rank)
        self.start = int(self.bounds[comm.rank])
        self.stop = int(self.bounds[comm.rank + 1])
        self.count = self.stop - self.start
        self.own_numbers = self.numbers[self.start : self.stop]
        self.atoms = self._rows_of_atoms(space)

        self.tile_bounds = np.cumsum([0, *map(tiles_for, by_rank)])
        self.first_tile = int(self.tile_bounds[comm.rank])
        self.tile_count = tiles_for(self.count)

    def _rows_of_atoms(self, space: Space) -> dict[int, slice]:
        """The own rows of each atom's enrichments, by the number of its first.

        They follow one another if they are tied.
        """
        atoms = {}
        for first, end in pairwise(space.atom_starts.tolist()):
            if end == first:
                continue
            row = int(self.of[first]) - self.start
            if 0 <= row < self.count:
                atoms[first] = slice(row, row + end - first)
        return atoms

    def tiles_and_lanes(self, rows: Array) -> tuple[Array, Array]:
        """The tile of each row, and its place in it."""
        owners = self.owners(rows)
        tiles, lanes = np.divmod(rows - self.bounds[owners], TILE)
        return tiles + self.tile_bounds[owners], lanes

    def by_tile(self, values: Array) -> Array:
        """(own tiles, TILE, ...) from `values` (own rows, ...), padded with zeros."""
        padding = np.zeros((-self.count % TILE, *values.shape[1:]), values.dtype)
        return np.concatenate([values, padding]).reshape(self.tile_count, TILE, *values.shape[1:])

    def owners(self, rows: Array) -> Array:
        return np.searchsorted(self.bounds, rows, "right") - 1

    def noise(self, first: int, count: int) -> Array:
        """(own rows, count): pseudo-random columns from number `first`, the same on any ranks."""
        columns = np.arange(first + 1, first + count + 1)
        bits: Array = (self.own_numbers[:, None] * 2**24 + columns).astype(np.uint64)
        for _ in range(3):  # a hash: multiply by 2^64 over the golden ratio, and fold
            bits *= np.uint64(0x9E3779B97F4A7C15)
            bits ^= bits >> np.uint64(31)
        return bits / 2.0**64 - 0.5
