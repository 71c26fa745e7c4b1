"""The order in which a rank's elements are integrated, which a shortcut may replace."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.element import Element
from pufe_mpi.mesh.placement import Placement


class ElementWalk:
    """Integrates each element for itself. Indices count the rank's own elements.

    The `sources` are those that are integrated. `inversion` is the shift t of a symmetry
    x → t - x in mesh coordinates, if all matrices are sure to have it exactly.
    """

    inversion: Array | None = None

    def __init__(self, elements: Sequence[Element]) -> None:
        self.sources: Sequence[int] = range(len(elements))

    def with_columns(self, placements: Sequence[Placement]) -> "ElementWalk":
        """The walk for matrices whose columns are the functions of `placements`."""
        return self

    def matrices(self, integrate: Callable[[int], Sequence[Array]]) -> Iterator[Sequence[Array]]:
        """Each element's matrices, from those that `integrate` gives for the sources."""
        return map(integrate, self.sources)

    def gathered(self, matrices: Iterable[Sequence[Array]]) -> Iterator[tuple[int, Array]]:
        """The adjoint: from each element's matrices, each source with a stack of its own."""
        return enumerate(map(stacked, matrices))

    def field_on(self, cubes: Sequence[Array], source: int) -> Array:
        """What a source integrates of a field, which is given on each element."""
        return cubes[source]

    def spread(self, cubes: Sequence[Array], source: int, values: Array) -> None:
        """The adjoint: write a source's `values` into the field."""
        cubes[source][:] = values


def stacked(matrices: Sequence[Array]) -> Array:
    """One array, with no copy of a single matrix."""
    return matrices[0][None] if len(matrices) == 1 else np.array(matrices)
