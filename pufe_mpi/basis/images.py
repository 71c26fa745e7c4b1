"""Carries matrices and fields between a rank's elements that symmetry makes equal, so that only one
is integrated.

An image's functions are f'(g x) = U f(x), with a sparse U, so its matrix is U M Uᵀ.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.element import Element
from pufe_mpi.kernels.angular import rotation_matrices
from pufe_mpi.kernels.indexing import SparseMap
from pufe_mpi.mesh.orbits import Image, Orbits
from pufe_mpi.mesh.placement import Placement
from pufe_mpi.mesh.shapes import Serendipity

# by own element: an image's U, or those that take a source onto itself
Maps = Mapping[int, Sequence[SparseMap]]


class Images:
    """`orbits` are by element number; everything else counts the rank's own `elements`, whose
    numbers are `own`."""

    def __init__(self, elements: Sequence[Element], own: Array, orbits: Orbits) -> None:
        place = {int(number): index for index, number in enumerate(own)}
        self._images = {
            place[number]: image for number, image in orbits.images.items() if number in place
        }
        self._turns = {place[number]: own for number, own in orbits.own.items() if number in place}
        self._sources = {index: place[image.source] for index, image in self._images.items()}
        self._orbits = {index: [index] for index in range(len(own)) if index not in self._images}
        for index, source in self._sources.items():
            self._orbits[source].append(index)
        self.sources = list(self._orbits)
        self.maps = self.maps_of(
            [element.functions.placement for element in elements],
            elements[0].shapes if elements else None,
        )

    def maps_of(self, placements: Sequence[Placement], shapes: Serendipity | None = None) -> Maps:
        """For each element's atom-centred functions, which follow the polynomials if there are
        `shapes`."""
        turns = self._turns | {index: [image] for index, image in self._images.items()}
        return {
            index: [
                _map(each, placements[self._sources.get(index, index)], placements[index], shapes)
                for each in own
            ]
            for index, own in turns.items()
        }

    def _moved(
        self, matrices: Sequence[Array], index: int, columns: Maps | None, back: bool
    ) -> Sequence[Array]:
        """Between an image and its source; or for a source, the mean over the operations that keep
        it."""
        if index not in self.maps:
            return matrices
        pairs = zip(self.maps[index], (columns or self.maps)[index], strict=True)
        maps = [
            (left.transposed, right.transposed) if back else (left, right) for left, right in pairs
        ]
        if index in self._images:
            return [maps[0][0].around(matrix, maps[0][1]) for matrix in matrices]
        return [
            sum((left.around(m, right) for left, right in maps), m) / (len(maps) + 1)
            for m in matrices
        ]

    def matrices(
        self, integrate: Callable[[int], Sequence[Array]], columns: Maps | None = None
    ) -> Iterator[Sequence[Array]]:
        """Each element's matrices, from those that `integrate` gives for the sources."""
        waiting: dict[int, Sequence[Array]] = {}
        for index in range(len(self._images) + len(self._orbits)):
            source = self._sources.get(index, index)
            own = waiting.pop(source, None) or self._moved(
                integrate(source), source, columns, back=False
            )
            if index != max(self._orbits[source]):
                waiting[source] = own
            yield own if index == source else self._moved(own, index, columns, back=False)

    def gathered(
        self, matrices: Iterable[Sequence[Array]], columns: Maps | None = None
    ) -> Iterator[tuple[int, Array]]:
        """The adjoint: each source, with the sums of its orbit's matrices."""
        sums: dict[int, Sequence[Array]] = {}
        for index, own in enumerate(matrices):
            source = self._sources.get(index, index)
            own = own if index == source else self._moved(own, index, columns, back=True)
            sums[source] = list(map(np.add, sums[source], own)) if source in sums else own
            if index == max(self._orbits[source]):
                own = self._moved(sums.pop(source), source, columns, back=True)
                yield source, own[0][None] if len(own) == 1 else np.array(own)

    def mean(self, cubes: Sequence[Array], source: int) -> Array:
        """A field's mean over an orbit, on the source's points."""
        views = self._views(cubes, source)
        return views[0] if len(views) == 1 else np.mean(views, 0)

    def spread(self, cubes: Sequence[Array], source: int, values: Array) -> None:
        """The adjoint: share `values` among the orbit."""
        for view in (views := self._views(cubes, source)):
            np.divide(values, len(views), out=view)

    def _views(self, cubes: Sequence[Array], source: int) -> list[Array]:
        return [
            cubes[source],
            *(self._images[index].view(cubes[index]) for index in self._orbits[source][1:]),
        ]


def _map(
    image: Image, source: Placement, target: Placement, shapes: Serendipity | None
) -> SparseMap:
    """A shell that reaches only one of the two just touches it, and counts as zero."""
    first = len(shapes) if shapes else 0
    parts = [
        _polynomials(image, shapes) if shapes else (np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    ]
    moved = source.sites.places @ image.turn.T + image.shift
    same_site = np.abs(target.sites.places[:, None] - moved).max(2, initial=0) < 1e-6
    items, origins = np.nonzero(
        same_site[target.on][:, source.on] & (target.shells[:, None] == source.shells)
    )
    starts = [first + np.cumsum(each.sizes) - each.sizes for each in (target, source)]
    for size in np.unique(target.sizes[items]).tolist():
        chosen = target.sizes[items] == size
        turn = _turned_harmonics(size // 2, tuple(image.rotation.round(12).flat))
        row, column = np.nonzero(np.abs(turn) > 1e-11)
        rows = starts[0][items[chosen], None] + row
        columns = starts[1][origins[chosen], None] + column
        parts.append((rows.ravel(), columns.ravel(), np.tile(turn[row, column], len(rows))))
    shape = first + int(target.sizes.sum()), first + int(source.sizes.sum())
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return SparseMap(rows, columns, values, shape)


def _polynomials(image: Image, shapes: Serendipity) -> tuple[Array, Array, Array]:
    """A flip swaps the two hats, and changes the sign of odd bubbles."""
    own = shapes.indices
    flipped = np.isin(range(3), image.flipped)
    signs = np.where(flipped & (own > 1), (-1.0) ** own, 1.0).prod(1)
    origins = np.where(flipped & (own < 2), 1 - own, own)[:, np.argsort(image.axes)]
    places = np.zeros((shapes.order + 1,) * 3, int)
    places[*own.T] = range(len(own))
    return np.arange(len(own)), places[*origins.T], signs


@cache
def _turned_harmonics(l: int, rotation: tuple[float, ...]) -> Array:
    return rotation_matrices(l, np.reshape(rotation, (1, 3, 3)))[0]
