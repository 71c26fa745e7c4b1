"""The overlaps of an element's functions with atom-centred ones, and their derivatives."""

from functools import cache, cached_property

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.element import Element
from pufe_mpi.basis.residual import as_cubes, on_points
from pufe_mpi.kernels.element import Tabulation
from pufe_mpi.kernels.shells import VALUES
from pufe_mpi.mesh.grid import outer
from pufe_mpi.mesh.mesh import CORNERS
from pufe_mpi.mesh.placement import Derivatives, Placement
from pufe_mpi.mesh.shapes import gauss, serendipity, shapes_1d

_CORE_RADIUS = 2.53  # bohr: beyond it an atomic orbital is a plain decaying tail
# over the order: how many of its longest diagonals from the atom an element can fit a tail
_TAIL_DIAGONALS = 3.07


class ShellIntegrals:
    """For the functions of `placement`.

    With `tails`, those of distant atoms are replaced by their projections on the element's own
    polynomials. Most of the atomic orbitals that reach an element are such, and then they need not
    be tabulated on its points.
    """

    def __init__(self, element: Element, placement: Placement, tails: bool) -> None:
        diagonal = np.linalg.norm((2 * CORNERS - 1) @ element.mesh.edges, axis=1).max()
        reach = (
            max(_CORE_RADIUS, _TAIL_DIAGONALS * diagonal / element.shapes.order)
            if tails
            else np.inf
        )
        far = placement.sites.distances[placement.on] > reach
        self._element = element
        self._atoms = placement.sites.atoms
        self._is_far = np.repeat(far, placement.sizes)
        self._near = Tabulation(element.points, placement.select(np.flatnonzero(~far)).in_turn())
        self._tails = placement.select(np.flatnonzero(far)).in_turn() if far.any() else None

    def matrix(self) -> Array:
        """(the element's functions, the placement's)."""
        near = self._element.enrichments.overlaps(self._near)
        if not self._tails:
            return near
        matrix = np.empty((len(near), len(self._is_far)))
        matrix[:, ~self._is_far], matrix[:, self._is_far] = (
            near,
            self._with_polynomials @ self._fitted_tails.T,
        )
        return matrix

    def expand(self, amplitudes: Array, cubes: Array) -> None:
        """Add the functions times `amplitudes` (functions, columns), and the roots of the weights,
        to `cubes`."""
        element = self._element
        self._near.add_sums(cubes, VALUES, amplitudes[~self._is_far], element.in_single)
        if self._tails:
            cubes += on_points(
                element, as_cubes(element, self._fitted_tails.T @ amplitudes[self._is_far])
            )

    def add_derivatives(self, derivatives: Derivatives, pull: Array) -> None:
        """Add those of Σ pull · matrix, with the points' weights held fixed."""
        element = self._element
        n = self._element.polynomials
        enrichments = self._element.enrichments
        own, other, virial = enrichments.overlap_derivatives(
            self._near, pull[:, ~self._is_far], element.in_single
        )
        derivatives.add(
            np.concatenate([element.atoms, self._atoms]), np.vstack([own, other]), virial
        )
        if self._tails:
            on_tails = pull[:, self._is_far]
            mixed = np.zeros((1, element.size, element.size))
            on_nodes = on_tails.T @ self._with_polynomials @ _fit(element.shapes.order).T
            derivatives.add(self._atoms, *self._tails.differentiate(*self._nodes(), on_nodes, None))
            mixed[0, n:, :n] = on_tails[n:] @ self._fitted_tails / 2
            matrices = mixed + mixed.swapaxes(1, 2)
            ones = np.ones((1, *element.points.shape))
            derivatives.add(
                element.atoms, *enrichments.derivatives(matrices, ones, 1, element.in_single)
            )

    def _nodes(self) -> tuple[Array, Array]:
        x = gauss(self._element.shapes.order + 2)[0]
        return self._element.mesh.points(*(self._element.origin[:, None] + x)), np.ones(len(x) ** 3)

    @cached_property
    def _fitted_tails(self) -> Array:
        """(far functions, polynomials)."""
        assert self._tails
        return self._tails.values(*self._nodes()) @ _fit(self._element.shapes.order)

    @cached_property
    def _with_polynomials(self) -> Array:
        """The polynomials' columns of the element's overlap matrix."""
        element = self._element
        return element.potential_matrices(np.ones((1, *element.points.shape)))[
            0, :, : element.polynomials
        ].copy()


@cache
def _fit(order: int) -> Array:
    """(nodes, polynomials): from values at (order + 2)³ Gauss points to the polynomial of least
    squares."""
    x, w = gauss(order + 2)
    line = shapes_1d(order, x)[0].T
    shapes = np.array([outer(*line[index]) for index in serendipity(order).indices])
    weighted = shapes * outer(w, w, w)
    return np.linalg.solve(weighted @ shapes.T, weighted).T
