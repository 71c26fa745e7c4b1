"""One-dimensional quadrature rules that crowd their points near atoms."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from pufe_mpi.arrays import Array
from pufe_mpi.kernels import signatures
from pufe_mpi.mesh.shapes import gauss, legendre_table, lobatto


@dataclass(frozen=True, eq=False)
class Grading:
    """The map t(x) ∝ x + Σ c asinh((x - centre) / width) of [0, 1] onto itself.

    `foci` has rows (c, centre, width).
    """

    foci: Array

    def forward(self, x: Array) -> tuple[Array, Array]:
        """t and dt/dx."""
        strength, centre, width = self.foci.T
        z = (np.concatenate([[0.0, 1.0], x])[:, None] - centre) / width
        crowding = np.arcsinh(z) @ strength
        span = 1 + crowding[1] - crowding[0]
        t = (x + crowding[2:] - crowding[0]) / span
        slope = (1 + (1 + z[2:] ** 2) ** -0.5 @ (strength / width)) / span
        return t, slope

    def inverse(self, t: Array) -> tuple[Array, Array]:
        """x and dx/dt."""
        x, stretch = np.empty((2, len(t)))
        foci = np.ascontiguousarray(self.foci, float)
        signatures.invert_grading(foci=foci, t=np.ascontiguousarray(t), x=x, stretch=stretch)
        return x, stretch


def _standard(size: int, closed: bool) -> tuple[Array, Array]:
    return lobatto(size) if closed else gauss(size)


@cache
def legendre_analysis(size: int, closed: bool) -> Array:
    """From values at a standard rule's nodes to Legendre coefficients."""
    return np.linalg.inv(legendre.legvander(2 * _standard(size, closed)[0] - 1, size - 1))


@cache
def _refinement(size: int, closed: bool, fine_size: int) -> Array:
    """A standard rule's Lagrange polynomials at `fine_size` Gauss points, times their weights."""
    t, weights = gauss(fine_size)
    return (legendre.legvander(2 * t - 1, size - 1) @ legendre_analysis(size, closed)).T * weights


@cache
def _differentiation(size: int, closed: bool) -> Array:
    nodes = _standard(size, closed)[0]
    slopes = legendre.legvander(2 * nodes - 1, size - 2) @ legendre.legder(np.eye(size))
    return 2 * slopes @ legendre_analysis(size, closed)


@dataclass(frozen=True, eq=False)
class Rule:
    """Gauss points in t, or Lobatto points if `closed`. Values there give a polynomial in t."""

    grading: Grading
    size: int
    closed: bool = False
    in_vacuum: bool = False

    @cached_property
    def _mapped(self) -> tuple[Array, Array]:
        return self.grading.inverse(_standard(self.size, self.closed)[0])

    @property
    def nodes(self) -> Array:
        return self._mapped[0]

    @property
    def stretch(self) -> Array:
        """dx/dt at the nodes."""
        return self._mapped[1]

    @cached_property
    def weights(self) -> Array:
        return self.stretch * _standard(self.size, self.closed)[1]

    @cached_property
    def differentiation(self) -> Array:
        """From values at the nodes to d/dx there."""
        return _differentiation(self.size, self.closed) / self.stretch[:, None]

    def interpolation(self, x: Array) -> Array:
        """(len(x), size): from values at the nodes to values at x."""
        t, _ = self.grading.forward(x)
        return legendre_table(t, self.size - 1) @ legendre_analysis(self.size, self.closed)

    def fine_integration(self, size: int) -> tuple[Array, Array]:
        """Points x and a matrix M (self.size, size) with ∫ f g = f(nodes) M g(x).

        This is for a g that varies too fast for this rule.
        """
        if size not in self._fine_points:
            self._fine_points[size] = self.grading.inverse(gauss(size)[0])[0]
        # f dx/dt is interpolated, so that a constant g gives the rule's own weights.
        matrix = self.stretch[:, None] * _refinement(self.size, self.closed, size)
        return self._fine_points[size], matrix

    @cached_property
    def _fine_points(self) -> dict[int, Array]:
        return {}
