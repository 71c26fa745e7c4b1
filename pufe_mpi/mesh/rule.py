"""One-dimensional quadrature rules that crowd their points near atoms."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from pufe_mpi.arrays import Array
from pufe_mpi.kernels.library import call
from pufe_mpi.mesh.shapes import gauss, legendre_table, lobatto


@dataclass(frozen=True, eq=False)
class Grading:
    """The map t(x) ∝ x + Σ c asinh((x - centre) / width) of [0, 1] onto itself; `foci` has rows (c,
    centre, width)."""

    foci: Array

    def forward(self, x: Array) -> tuple[Array, Array]:
        """t and dt/dx."""
        strength, centre, width = self.foci.T
        z = (np.concatenate([[0.0, 1.0], x])[:, None] - centre) / width
        crowding = np.arcsinh(z) @ strength
        span = 1 + crowding[1] - crowding[0]
        return (x + crowding[2:] - crowding[0]) / span, (
            1 + (1 + z[2:] ** 2) ** -0.5 @ (strength / width)
        ) / span

    def inverse(self, t: Array) -> tuple[Array, Array]:
        """x and dx/dt."""
        x, stretch = np.empty((2, len(t)))
        foci = np.ascontiguousarray(self.foci, float)
        call("invert_grading", len(foci), foci, len(t), np.ascontiguousarray(t), x, stretch)
        return x, stretch


def _standard(size: int, closed: bool) -> tuple[Array, Array]:
    return lobatto(size) if closed else gauss(size)


@cache
def legendre_analysis(size: int, closed: bool) -> Array:
    """From values at a standard rule's nodes to Legendre coefficients."""
    return np.linalg.inv(legendre.legvander(2 * _standard(size, closed)[0] - 1, size - 1))


@cache
def _refinement(size: int, closed: bool, finer: int) -> Array:
    """Each of a standard rule's Lagrange polynomials at a finer rule's nodes, times their
    weights."""
    t, weights = gauss(finer)
    return (legendre.legvander(2 * t - 1, size - 1) @ legendre_analysis(size, closed)).T * weights


@cache
def _differentiation(size: int, closed: bool) -> Array:
    slopes = legendre.legvander(2 * _standard(size, closed)[0] - 1, size - 2) @ legendre.legder(
        np.eye(size)
    )
    return 2 * slopes @ legendre_analysis(size, closed)


@dataclass(frozen=True, eq=False)
class Rule:
    """Gauss points in t, or Lobatto points if `closed`. Values at them stand for a polynomial in
    t."""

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
        return legendre_table(self.grading.forward(x)[0], self.size - 1) @ legendre_analysis(
            self.size, self.closed
        )

    def fine_integration(self, size: int) -> tuple[Array, Array]:
        """Points x and a matrix M (self.size, size) with ∫ f g = f(nodes) M g(x), for g too fast
        for this rule."""
        if size not in self._fine_points:
            self._fine_points[size] = self.grading.inverse(gauss(size)[0])[0]
        # f dx/dt is interpolated, so that a constant g gives the rule's own weights.
        return self._fine_points[size], self.stretch[:, None] * _refinement(
            self.size, self.closed, size
        )

    @cached_property
    def _fine_points(self) -> dict[int, Array]:
        return {}
