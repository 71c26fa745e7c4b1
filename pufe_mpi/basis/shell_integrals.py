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
        tail_radius = np.inf
        if tails:
            tail_radius = max(_CORE_RADIUS, _TAIL_DIAGONALS * diagonal / element.shapes.order)
        is_tail = placement.sites.distances[placement.on] > tail_radius
        cores = placement.select(np.flatnonzero(~is_tail))
        self._element = element
        self._atoms = placement.sites.atoms
        self._is_tail = np.repeat(is_tail, placement.sizes)
        self._cores = Tabulation(element.points, cores.in_turn())
        self._tails = placement.select(np.flatnonzero(is_tail)).in_turn() if is_tail.any() else None

    def matrix(self) -> Array:
        """(the element's functions, the placement's)."""
        with_cores = self._element.enrichments.overlaps(self._cores)
        if not self._tails:
            return with_cores
        matrix = np.empty((len(with_cores), len(self._is_tail)))
        matrix[:, ~self._is_tail] = with_cores
        matrix[:, self._is_tail] = self._with_polynomials @ self._fitted_tails.T
        return matrix

    def expand(self, amplitudes: Array, cubes: Array) -> None:
        """`cubes` += the functions times `amplitudes` (functions, columns), times √weights."""
        element = self._element
        self._cores.add_sums(cubes, VALUES, amplitudes[~self._is_tail], element.in_single)
        if self._tails:
            polynomials = self._fitted_tails.T @ amplitudes[self._is_tail]
            cubes += on_points(element, as_cubes(element, polynomials))

    def add_derivatives(self, derivatives: Derivatives, pull: Array) -> None:
        """Add those of Σ pull · matrix, with the points' weights held fixed."""
        element = self._element
        on_cores = pull[:, ~self._is_tail] if self._tails else pull
        by_own_site, by_other_site, virial = element.enrichments.overlap_derivatives(
            self._cores, on_cores, element.in_single
        )
        atoms = np.concatenate([element.atoms, self._atoms])
        derivatives.add(atoms, np.vstack([by_own_site, by_other_site]), virial)
        if self._tails:
            self._add_tail_derivatives(derivatives, pull[:, self._is_tail])

    def _add_tail_derivatives(self, derivatives: Derivatives, pull: Array) -> None:
        """The tails move under their fit, and the enrichments move over the fitted polynomials."""
        assert self._tails
        element = self._element
        on_nodes = pull.T @ self._with_polynomials @ _fit(element.shapes.order).T
        derivatives.add(self._atoms, *self._tails.differentiate(*self._nodes(), on_nodes, None))

        polynomials = element.polynomials
        mixed = np.zeros((1, element.size, element.size))
        mixed[0, polynomials:, :polynomials] = pull[polynomials:] @ self._fitted_tails / 2
        symmetric = mixed + mixed.swapaxes(1, 2)
        ones = np.ones((1, *element.points.shape))
        by_site, virial = element.enrichments.derivatives(symmetric, ones, 1, element.in_single)
        derivatives.add(element.atoms, by_site, virial)

    def _nodes(self) -> tuple[Array, Array]:
        """The Cartesian points that the tails are fitted on, and weights of one."""
        element = self._element
        nodes = gauss(element.shapes.order + 2)[0]
        points = element.mesh.points(*(element.origin[:, None] + nodes))
        return points, np.ones(points.shape[1])

    @cached_property
    def _fitted_tails(self) -> Array:
        """(tails, polynomials)."""
        assert self._tails
        return self._tails.values(*self._nodes()) @ _fit(self._element.shapes.order)

    @cached_property
    def _with_polynomials(self) -> Array:
        """The polynomials' columns of the element's overlap matrix."""
        element = self._element
        overlap = element.potential_matrices(np.ones((1, *element.points.shape)))[0]
        return overlap[:, : element.polynomials].copy()


@cache
def _fit(order: int) -> Array:
    """(nodes, polynomials): the least-squares fit to values at (order + 2)³ Gauss points."""
    x, w = gauss(order + 2)
    line = shapes_1d(order, x)[0].T
    shapes = np.array([outer(*line[index]) for index in serendipity(order).indices])
    weighted = shapes * outer(w, w, w)
    return np.linalg.solve(weighted @ shapes.T, weighted).T
