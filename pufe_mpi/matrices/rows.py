"""The order of the matrix rows, and their split over the ranks of a k-point group."""

from itertools import pairwise

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.space import Space
from pufe_mpi.parallel import Comm, balanced_bounds

TILE = 4  # rows that are stored together, as kernels/tiles.c has it
_ENRICHED_EXTRA = 0.5  # an enriched row is longer, and counts as this much more than one


class Rows:
    """Rows follow the mesh's curve, each function with its home element; a rank has a run of
    elements.

    `numbers[row]` is the basis function, `of[number]` its row, and rank r has the rows from
    `bounds[r]`, which are those of the elements from `element_bounds[r]` on the curve. Each rank
    cuts its rows into tiles, which are numbered through the group.
    """

    def __init__(self, space: Space, comm: Comm) -> None:
        self.comm = comm
        self.size = space.size
        places = space.mesh.places_on_curve[space.homes]
        self.numbers = np.argsort(places, kind="stable")
        self.of = np.argsort(self.numbers)
        starts = np.searchsorted(places[self.numbers], np.arange(space.mesh.size + 1))
        weights = np.diff(starts) + _ENRICHED_EXTRA * (np.diff(starts) - space.shapes.per_node)
        self.element_bounds = element_bounds = balanced_bounds(weights, comm.size)
        self.bounds = starts[element_bounds]
        self.start, self.stop = map(int, self.bounds[comm.rank : comm.rank + 2])
        self.count = self.stop - self.start
        self.longest = int(np.diff(self.bounds).max())
        self.own_numbers = self.numbers[self.start : self.stop]
        # The own rows of each atom's enrichments, by the number of its first; they follow one
        # another if they are tied.
        self.atoms = {
            first: slice(row - self.start, row - self.start + end - first)
            for first, end in pairwise(space.atom_starts.tolist())
            if end > first and self.start <= (row := int(self.of[first])) < self.stop
        }
        self.tile_bounds = np.concatenate([[0], np.cumsum(-(-np.diff(self.bounds) // TILE))])
        self.first_tile = int(self.tile_bounds[comm.rank])
        self.tile_count = -(-self.count // TILE)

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
        """(own rows, count) pseudo-random columns, numbered from `first`, that do not depend on the
        ranks."""
        columns = np.arange(first + 1, first + count + 1)
        bits: Array = (self.own_numbers[:, None] * 2**24 + columns).astype(np.uint64)
        for _ in range(3):
            bits *= np.uint64(0x9E3779B97F4A7C15)
            bits ^= bits >> np.uint64(31)
        return bits / 2.0**64 - 0.5
