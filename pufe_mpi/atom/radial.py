"""Spectral elements for radial functions."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre

from pufe_mpi.arrays import Array

# bohr: the elements are short where hard potentials vary fast
_EDGES = (0.0, 0.2, 0.45, 0.75, 1.1, 1.55, 2.1, 2.9, 4.2, 6.4, 10.0, 17.0, 30.0)


class RadialSpace:
    """An orthonormal basis of continuous piecewise polynomials u(r) = r R(r), zero at both ends.

    `r` and `weights` (q,) are a quadrature in dr; `values` and `slopes` (q, n) are u and du/dr
    there; `kinetic` (n, n) is ½ ∫ u_i' u_j' dr.
    """

    def __init__(self, edges: Sequence[float] = _EDGES, order: int = 10, points: int = 32) -> None:
        self.edges = np.array(edges)
        self._order = order
        self._points = points
        x, weights = legendre.leggauss(points)
        half = np.diff(self.edges)[:, None] / 2
        self.r, self.weights = self.quadrature()

        # Legendre series of an element's shapes: left hat, bubbles P_k - P_(k-2), right hat.
        shapes = np.eye(order + 1, k=-1) - np.eye(order + 1, k=1)
        shapes[:, [0, -1]] = 0
        shapes[:2, [0, -1]] = [[0.5, 0.5], [-0.5, 0.5]]
        elements = len(half)
        series = np.zeros((elements, order + 1, elements * order + 1))
        for element in range(elements):
            series[element, :, element * order : (element + 1) * order + 1] = shapes
        series = series[..., 1:-1]
        polynomials = legendre.legvander(x, order)
        raw = (polynomials @ series).reshape(len(self.r), -1)
        series = series @ np.linalg.inv(np.linalg.cholesky(raw.T @ (self.weights[:, None] * raw))).T

        self.values: Array = (polynomials @ series).reshape(raw.shape)
        derivatives = polynomials[:, :-1] @ legendre.legder(np.eye(order + 1))
        self.slopes: Array = (derivatives @ series / half[..., None]).reshape(raw.shape)
        self.kinetic: Array = 0.5 * self.slopes.T @ (self.weights[:, None] * self.slopes)
        self._inverse_laplacian = np.linalg.inv(2 * self.kinetic)
        # In the first element u / r is a polynomial too. Keeping it in place of u makes r = 0 an
        # ordinary point.
        projection = (np.arange(order + 1) + 0.5)[:, None] * polynomials.T * weights
        series[0] = projection @ (self.values[:points] / self.r[:points, None])
        self._series = series

    def quadrature(self, parts: int = 1) -> tuple[Array, Array]:
        """Points and weights in dr, with each element cut into equal parts."""
        x, weights = legendre.leggauss(self._points)
        starts = np.linspace(self.edges[:-1], self.edges[1:], parts, endpoint=False, axis=1)
        edges = np.append(starts, self.edges[-1])
        half = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + half * (1 + x)).ravel(), (half * weights).ravel()

    def sample(self, r: Array) -> Array:
        """R = u / r of each basis function at any radii, (len(r), n); zero past the end."""
        r = np.asarray(r, dtype=float)
        result = np.zeros((len(r), self.values.shape[1]))
        for start, end, series in zip(self.edges[:-1], self.edges[1:], self._series, strict=True):
            inside = (r >= start) & (r < end)
            x = 2 * (r[inside] - start) / (end - start) - 1
            polynomials = legendre.legvander(x, self._order)
            if start > 0:  # the first element's series is of u / r already
                polynomials = polynomials / r[inside, None]
            result[inside] = polynomials @ series
        return result

    def potential_matrix(self, v: Array) -> Array:
        """∫ u_i v u_j dr, (n, n), for v (q,)."""
        return self.values.T @ ((self.weights * v)[:, None] * self.values)

    def hartree(self, density: Array) -> Array:
        """The potential (q,) of a spherical density (q,), from (r V)'' = -4π r n."""
        source = 4 * np.pi * self.r * self.weights * density
        r_times_v = self.values @ (self._inverse_laplacian @ (source @ self.values))
        charge = source @ self.r
        return r_times_v / self.r + charge / self.edges[-1]
