"""Fields that outlive their grid: for restarts, refinement, moved atoms and plots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.mesh.grid import Grid, Rules, contract, outer
from pufe_mpi.parallel import Comm


@dataclass(frozen=True, eq=False)
class PiecewiseField:
    """A rank holds some elements of a mesh, as their rules and values (components, nx, ny, nz)."""

    mesh: tuple[int, int, int]
    components: int
    pieces: Mapping[int, tuple[Rules, Array]]

    @classmethod
    def of(cls, grid: Grid, field: Array) -> "PiecewiseField":
        pieces = zip(grid.rules, grid.cubes(field), strict=True)
        by_element = dict(zip(grid.elements.tolist(), pieces, strict=True))
        return cls(grid.mesh.shape, len(field), by_element)

    def on_grid(self, grid: Grid, window: tuple[Array, Array] | None = None) -> Array:
        """(components, points), at the same lattice coordinates.

        Or else `window` has the corner and the sides of the grid's cell in this field's, outside
        which it is zero.
        """
        pieces = [self.pieces.get(element) for element in grid.elements.tolist()]
        unchanged = [
            piece[1]
            for piece, rules in zip(pieces, grid.rules, strict=True)
            if piece and piece[0] is rules
        ]
        if window is None and all(grid.comm.allgather(len(unchanged) == len(pieces))):
            return self._joined(unchanged)
        products = [
            [x / count for x, count in zip(grid.coordinates(index), grid.mesh.shape, strict=True)]
            for index in range(len(grid.elements))
        ]
        if window is None:
            return self._joined(self.sample(grid.comm, products))
        products = [
            [start + side * x for x, start, side in zip(axes, *window, strict=True)]
            for axes in products
        ]
        cubes = self.sample(grid.comm, [[np.clip(x, 0, 1) for x in axes] for axes in products])
        inside = (outer(*(np.abs(x - 0.5) < 0.5 + 1e-9 for x in axes)) for axes in products)
        for cube, mask in zip(cubes, inside, strict=True):
            cube *= mask.reshape(cube.shape[1:])
        return self._joined(cubes)

    def _joined(self, cubes: Sequence[Array]) -> Array:
        flat = (cube.reshape(self.components, -1) for cube in cubes)
        return np.concatenate([np.zeros((self.components, 0)), *flat], 1)

    def sample(self, comm: Comm, products: Sequence[Sequence[Array]]) -> list[Array]:
        """The values on tensor products of lattice coordinates in [0, 1].

        All ranks call this together, each with its own products.
        """
        plans = [
            [_split(x, count) for x, count in zip(axes, self.mesh, strict=True)]
            for axes in products
        ]
        wanted = {self._number(cell) for plan in plans for cell in product(*plan)}
        pieces = self._fetch(comm, wanted)
        cubes = []
        for axes, plan in zip(products, plans, strict=True):
            cube = np.empty((self.components, *map(len, axes)))
            for cell in product(*plan):
                rules, values = pieces[self._number(cell)]
                by_axis = [parts[i] for parts, i in zip(plan, cell, strict=True)]
                where, local = zip(*by_axis, strict=True)
                tables = [rule.interpolation(x).T for rule, x in zip(rules, local, strict=True)]
                for out, component in zip(cube, values, strict=True):
                    out[np.ix_(*where)] = contract(component, *tables)
            cubes.append(cube)
        return cubes

    def _number(self, cell: tuple[int, ...]) -> int:
        return (cell[0] * self.mesh[1] + cell[1]) * self.mesh[2] + cell[2]

    def _fetch(self, comm: Comm, wanted: set[int]) -> dict[int, tuple[Rules, Array]]:
        """The own pieces, and those `wanted` that other ranks hold."""
        missing = wanted - self.pieces.keys()
        held_by_rank = comm.allgather(list(self.pieces))
        requests = comm.alltoall([sorted(missing.intersection(held)) for held in held_by_rank])
        answers = [{element: self.pieces[element] for element in request} for request in requests]
        pieces = dict(self.pieces)
        for answer in comm.alltoall(answers):
            pieces.update(answer)
        return pieces


def _split(x: Array, count: int) -> dict[int, tuple[Array, Array]]:
    """By element along one axis, which of the coordinates x lie in it, and where."""
    centre = x.mean() * count
    scaled = x * count
    # A point on a wall counts for the element on the side of the other points.
    nudged = scaled + 1e-9 * np.sign(centre - scaled)
    cells = np.clip(np.floor(nudged).astype(int), 0, count - 1)
    return {
        int(cell): (np.flatnonzero(cells == cell), scaled[cells == cell] - cell)
        for cell in np.unique(cells)
    }
