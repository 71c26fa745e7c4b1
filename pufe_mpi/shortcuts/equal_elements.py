"""Of a rank's elements that symmetry makes equal, only one is integrated: their *source*.

An image's functions are f'(g x) = U f(x), with a sparse U, so its matrix is U M Uᵀ. Fields are
averaged over each orbit, and densities and derivatives are right only once they are symmetrised.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cache

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.element import Element
from pufe_mpi.basis.walk import ElementWalk, stacked
from pufe_mpi.kernels.angular import rotation_matrices
from pufe_mpi.kernels.indexing import SparseMap
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.mesh.grid import Grid
from pufe_mpi.mesh.orbits import Image, Orbits
from pufe_mpi.mesh.placement import Placement
from pufe_mpi.mesh.shapes import Serendipity
from pufe_mpi.model.settings import Calculation
from pufe_mpi.scf.convergence import Targets
from pufe_mpi.scf.methods import Methods

# By own element: an image's U, or those that take a source onto itself.
Maps = Mapping[int, Sequence[SparseMap]]


def applied(methods: Methods, calculation: Calculation, targets: Targets) -> Methods:
    return replace(methods, walk=_walk)


def _walk(system: System, elements: Sequence[Element]) -> ElementWalk:
    """Every orbit must have one owner and equal points, or averages would jump between elements."""
    orbits = system.layout.space.move(system.crystal).orbits(system.symmetry)
    if not all(system.comm.allgather(_fit(orbits, system.grid))):
        return ElementWalk(elements)
    return OrbitWalk(elements, system.grid.elements, orbits)


def _fit(orbits: Orbits, grid: Grid) -> bool:
    rules = dict(zip(grid.elements.tolist(), grid.rules, strict=True))
    for element, image in orbits.images.items():
        if grid.owners[element] != grid.owners[image.source]:
            return False
        if element not in rules:
            continue
        for own, turned in zip(rules[element], image.rules(rules[image.source]), strict=True):
            if own.size != turned.size or np.abs(own.nodes - turned.nodes).max() >= 1e-11:
                return False
    return True


class OrbitWalk(ElementWalk):
    """`orbits` go by the mesh's numbers. Those of the rank's own `elements` are `numbers`."""

    def __init__(self, elements: Sequence[Element], numbers: Array, orbits: Orbits) -> None:
        place = {int(number): index for index, number in enumerate(numbers)}
        self.inversion = orbits.inversion
        self._count = len(elements)
        self._images = {place[e]: image for e, image in orbits.images.items() if e in place}
        self._stabilisers = {place[e]: turns for e, turns in orbits.own.items() if e in place}
        self._source_of = {index: place[image.source] for index, image in self._images.items()}
        self._orbits = {index: [index] for index in range(self._count) if index not in self._images}
        for index, source in self._source_of.items():
            self._orbits[source].append(index)
        self.sources = list(self._orbits)
        placements = [element.functions.placement for element in elements]
        self._row_maps = self._maps_of(placements, elements[0].shapes if elements else None)
        self._column_maps = self._row_maps

    def with_columns(self, placements: Sequence[Placement]) -> "OrbitWalk":
        other = copy(self)
        other._column_maps = self._maps_of(placements, None)
        return other

    def matrices(self, integrate: Callable[[int], Sequence[Array]]) -> Iterator[Sequence[Array]]:
        waiting: dict[int, Sequence[Array]] = {}
        for index in range(self._count):
            source = self._source_of.get(index, index)
            own = waiting.pop(source, None) or self._moved(integrate(source), source, back=False)
            if index != max(self._orbits[source]):
                waiting[source] = own
            yield own if index == source else self._moved(own, index, back=False)

    def gathered(self, matrices: Iterable[Sequence[Array]]) -> Iterator[tuple[int, Array]]:
        sums: dict[int, Sequence[Array]] = {}
        for index, own in enumerate(matrices):
            source = self._source_of.get(index, index)
            if index != source:
                own = self._moved(own, index, back=True)
            sums[source] = list(map(np.add, sums[source], own)) if source in sums else own
            if index == max(self._orbits[source]):
                yield source, stacked(self._moved(sums.pop(source), source, back=True))

    def field_on(self, cubes: Sequence[Array], source: int) -> Array:
        views = self._views(cubes, source)
        return views[0] if len(views) == 1 else np.mean(views, 0)

    def spread(self, cubes: Sequence[Array], source: int, values: Array) -> None:
        views = self._views(cubes, source)
        for view in views:
            np.divide(values, len(views), out=view)

    def _views(self, cubes: Sequence[Array], source: int) -> list[Array]:
        """A field on each element of an orbit, turned to lie on the source's points."""
        images = self._orbits[source][1:]
        return [cubes[source], *(self._images[index].view(cubes[index]) for index in images)]

    def _maps_of(self, placements: Sequence[Placement], shapes: Serendipity | None) -> Maps:
        """For atom-centred functions, which follow the polynomials if there are `shapes`."""
        operations = self._stabilisers | {index: [image] for index, image in self._images.items()}
        maps = {}
        for index, images in operations.items():
            source = placements[self._source_of.get(index, index)]
            maps[index] = [_map(image, source, placements[index], shapes) for image in images]
        return maps

    def _moved(self, matrices: Sequence[Array], index: int, back: bool) -> Sequence[Array]:
        """Between an image and its source. For a source, the mean over what keeps it in place."""
        if index not in self._row_maps:
            return matrices
        maps = list(zip(self._row_maps[index], self._column_maps[index], strict=True))
        if back:
            maps = [(left.transposed, right.transposed) for left, right in maps]
        if index in self._images:
            left, right = maps[0]
            return [left.around(matrix, right) for matrix in matrices]
        means = [matrix.copy() for matrix in matrices]
        for mean, matrix in zip(means, matrices, strict=True):
            for left, right in maps:
                mean += left.around(matrix, right)
            mean /= len(maps) + 1
        return means


def _map(
    image: Image, source: Placement, target: Placement, shapes: Serendipity | None
) -> SparseMap:
    """A shell that reaches only one of the two just touches it, and counts as zero."""
    first = len(shapes) if shapes else 0
    parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    if shapes:
        parts.append(_polynomials(image, shapes))
    items, origins = target.matching(source, source.sites.places @ image.turn.T + image.shift)
    first_rows = first + np.cumsum(target.sizes) - target.sizes
    first_columns = first + np.cumsum(source.sizes) - source.sizes
    for size in np.unique(target.sizes[items]).tolist():
        chosen = target.sizes[items] == size
        turn = _turned_harmonics(size // 2, tuple(image.rotation.round(12).flat))
        row, column = np.nonzero(np.abs(turn) > 1e-11)
        rows = first_rows[items[chosen], None] + row
        columns = first_columns[origins[chosen], None] + column
        parts.append((rows.ravel(), columns.ravel(), np.tile(turn[row, column], len(rows))))
    shape = first + int(target.sizes.sum()), first + int(source.sizes.sum())
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return SparseMap(rows, columns, values, shape)


def _polynomials(image: Image, shapes: Serendipity) -> tuple[Array, Array, Array]:
    """A flip swaps the two hats, and changes the sign of odd bubbles."""
    indices = shapes.indices
    flipped = np.isin(range(3), image.flipped)
    signs = np.where(flipped & (indices > 1), (-1.0) ** indices, 1.0).prod(1)
    origins = np.where(flipped & (indices < 2), 1 - indices, indices)[:, np.argsort(image.axes)]
    places = np.zeros((shapes.order + 1,) * 3, int)
    places[*indices.T] = range(len(indices))
    return np.arange(len(indices)), places[*origins.T], signs


@cache
def _turned_harmonics(l: int, rotation: tuple[float, ...]) -> Array:
    return rotation_matrices(l, np.reshape(rotation, (1, 3, 3)))[0]
