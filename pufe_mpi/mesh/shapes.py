"""Shape functions: two hats and integrated Legendre bubbles in 1D, and their products in 3D."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from pufe_mpi.arrays import Array


@cache
def gauss(n: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [0, 1].

    NumPy's take several times as long, and a run needs many sizes.
    """
    k = np.arange(1, n)
    nodes, vectors = np.linalg.eigh(np.diag(k / np.sqrt(4 * k * k - 1), -1))
    return (nodes + 1) / 2, vectors[0] ** 2


@cache
def lobatto(n: int) -> tuple[Array, Array]:
    """Gauss-Lobatto nodes and weights on [0, 1], which neither NumPy nor SciPy offers."""
    k = np.arange(1, n - 2)
    inner = np.linalg.eigvalsh(np.diag(np.sqrt(k * (k + 2) / ((2 * k + 1) * (2 * k + 3))), -1))
    nodes = np.concatenate([[-1.0], inner, [1.0]])
    return (nodes + 1) / 2, 1 / (n * (n - 1) * legendre.legvander(nodes, n - 1)[:, -1] ** 2)


@cache
def _legendre_from_chebyshev(degree: int) -> Array:
    angles = np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1)
    chebyshev = np.cos(np.outer(angles, range(degree + 1)))
    return np.linalg.solve(chebyshev, legendre.legvander(np.cos(angles), degree))


def legendre_table(x: Array, degree: int) -> Array:
    """(len(x), degree + 1): Legendre's polynomials on [0, 1]."""
    # For few points, cosines are faster than the recurrence.
    angles = np.arccos(np.minimum(np.maximum(2 * x - 1, -1), 1))
    return np.cos(angles[:, None] * np.arange(degree + 1)) @ _legendre_from_chebyshev(degree)


def shapes_1d(order: int, x: Array) -> Array:
    """(2, len(x), order + 1): the values and the slopes of the shapes on [0, 1].

    Those are 1 - x, x, and the bubbles of degree 2 to `order`.
    """
    p = legendre_table(x, order)
    root = np.sqrt(2 * np.arange(2, order + 1) - 1)
    table = np.empty((2, len(x), order + 1))
    table[0, :, 0] = 1 - x
    table[0, :, 1] = x
    table[1, :, :2] = -1, 1
    table[0, :, 2:] = (p[:, 2:] - p[:, :-2]) / (2 * root)
    table[1, :, 2:] = root * p[:, 1:-1]
    return table


def matrices_1d(order: int) -> Array:
    """(2, 2, n, n): [a, b] holds ∫ f_i^(a) f_j^(b) dx for derivatives a and b of the 1D shapes."""
    x, w = gauss(order + 1)
    table = shapes_1d(order, x)
    return np.einsum("q,aqi,bqj->abij", w, table, table)


@dataclass(frozen=True, eq=False)
class Serendipity:
    """Products of 1D shapes whose bubble degrees sum to at most `order`.

    `indices` (functions, 3) are the 1D shapes. A function belongs to the node at `corners`
    (functions, 3), where it is number `slots` of `per_node`. Slots with bubbles along the same axes
    live on the same elements. They follow one another, and those axes change one at a time, so that
    neighbouring rows of a matrix share their columns. `degrees` (per_node, 3) are those of each
    slot's bubbles, and 0 for its hats.
    """

    order: int
    indices: Array
    corners: Array
    slots: Array
    degrees: Array

    @property
    def per_node(self) -> int:
        return len(self.degrees)

    def __len__(self) -> int:
        return len(self.indices)

    def tensor(self, x: Array, y: Array, z: Array) -> Array:
        """The element matrix that is the product of three 1D matrices."""
        i, j, k = self.indices.T
        return x[i][:, i] * y[j][:, j] * z[k][:, k]

    def stiffness(self, matrices: list[Array], metric: Array) -> Array:
        """Σ metric_de ∫ ∂_d N ∂_e N, from each axis's matrices in the form of `matrices_1d`."""
        spread = [
            m.take(index, 2).take(index, 3)
            for m, index in zip(matrices, self.indices.T, strict=True)
        ]
        terms = [
            metric[d, e] * np.prod([m[int(a == d), int(a == e)] for a, m in enumerate(spread)], 0)
            for d, e in np.argwhere(np.abs(metric) > 1e-14)
        ]
        return np.sum(terms, 0)


@cache
def serendipity(order: int) -> Serendipity:
    indices = np.indices((order + 1,) * 3).reshape(3, -1).T
    degrees = np.where(indices > 1, indices, 0)
    keep = degrees.sum(1) <= order
    indices = indices[keep]
    degrees = degrees[keep]
    # In a Gray code, the axes that have bubbles change one at a time.
    gray_code = np.cumsum(degrees > 0, 1) % 2 @ [4, 2, 1]
    kinds, slots = np.unique(np.column_stack([gray_code, degrees]), axis=0, return_inverse=True)
    return Serendipity(order, indices, (indices == 1).astype(int), slots.ravel(), kinds[:, 1:])
