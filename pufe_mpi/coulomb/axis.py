"""The elements of Poisson's equation along one axis, in the eigenbasis of their Laplacian."""

from collections.abc import Sequence

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.mesh.shapes import gauss, matrices_1d, shapes_1d

_FASTEST = 2.5  # 1/bohr: the highest rate at which a potential's modes decay outside the box
_SLOWEST = 1e-7  # 1/bohr: the lowest, which stands for no decay at all
_DIGITS = 18.0  # leaves an error of 1e-7 Ha for a unit charge
_SHIFT = 1e-4  # between the least and the largest eigenvalue, so that both keep their digits


class Axis:
    """A periodic or an open axis.

    `modes` (nodes, size) solve K v = λ M v. On a periodic axis, `slope` is ∫ v_i v_j' between them.
    An open axis goes on at both ends in layers: linear elements of lengths 2 / `rates`, integrated
    at their midpoints. They answer a potential e^(-κx) as empty space does, but for a relative
    error of 2 Π ((κ - rate) / (κ + rate))² (Guddati's continued-fraction layers). The modes are
    normalised with the layers, but listed only inside. `ends` are the moments of a unit charge:
    half on each end of an open axis, or spread along a periodic one.
    """

    def __init__(self, order: int, orders: Sequence[int], rates: Array | None = None) -> None:
        """Each element has room for `order`, and uses as much of it as `orders` say."""
        self._rates = rates
        layers = 0 if rates is None else len(rates) - 1
        self.nodes = len(orders) * order + (rates is not None)
        size = self.nodes + 2 * layers
        local = np.concatenate([[0, order], np.arange(1, order)])
        self.numbers = (order * np.arange(len(orders))[:, None] + local) % self.nodes
        unused = self.numbers[np.arange(order + 1) > np.array(orders)[:, None]]
        used = np.setdiff1d(range(size), unused)
        self.size = len(used)
        matrices = np.zeros((size, size, 2, 2))
        of_element = np.moveaxis(matrices_1d(order), (0, 1), (2, 3))
        np.add.at(matrices, (self.numbers[:, :, None], self.numbers[:, None, :]), of_element)
        mass = matrices[..., 0, 0]
        stiffness = matrices[..., 1, 1]
        if rates is None:
            self.eigenvalues, self.modes = _eigenpairs(stiffness, mass, used)
            self.eigenvalues[0] = 0
            self.slope = self.modes.T @ matrices[..., 0, 1] @ self.modes
            self.ends = np.eye(self.size)[0] * self.modes[0, 0]
            return
        # the potential is zero past the last layer
        left = np.eye(layers + 1)
        right = np.eye(layers + 1, k=1)
        chains = [
            [0, *range(self.nodes, size - layers)],
            [self.nodes - 1, *range(size - layers, size)],
        ]
        for chain in chains:
            mass[np.ix_(chain, chain)] += (left + right).T / (2 * rates) @ (left + right)
            stiffness[np.ix_(chain, chain)] += (left - right).T * (rates / 2) @ (left - right)
        inverses, modes = _eigenpairs(mass, stiffness + _SHIFT * mass, used)
        modes /= np.sqrt(inverses)
        self.eigenvalues = 1 / inverses - _SHIFT
        self.modes = modes[: self.nodes]
        self._in_layers = [(left + right) @ modes[chain] for chain in chains]
        self.slope = np.zeros((self.size, self.size))
        self.ends = self.modes[[0, -1]].mean(0)

    def values(self, x: Array) -> Array:
        """(len(x), size): the modes at mesh coordinates, also beyond the ends of an open axis."""
        elements, shape_count = self.numbers.shape
        element = np.clip(np.floor(x).astype(int), 0, elements - 1)
        shapes = shapes_1d(shape_count - 1, x - element)[0]
        values = np.einsum("ps,psm->pm", shapes, self.modes[self.numbers[element]])
        if self._rates is not None:
            for distances, in_layers in zip((-x, x - elements), self._in_layers, strict=True):
                outside = distances > 0
                values[outside] = _layer_functions(self._rates, distances[outside]) @ in_layers
        return values

    def on_gauss_points(self) -> Array:
        """(points, size): the modes on each element's Gauss points, times the weights' roots."""
        elements, shape_count = self.numbers.shape
        x, weights = gauss(shape_count)
        points = (np.arange(elements)[:, None] + x).ravel()
        return np.tile(np.sqrt(weights), elements)[:, None] * self.values(points)


def decay_rates(length: float, charged_modes: bool) -> Array:
    """Falling rates in 1/bohr, for a cell whose longest side is `length`.

    A slab's modes decay as its in-plane waves or not at all. With `charged_modes` there are all
    slower ones too, but the slower they are the less energy they hold, so that fewer rates will do.
    """
    rates = [_FASTEST]
    while rates[-1] > (_SLOWEST if charged_modes else 1 / length):
        digits = _DIGITS + min(np.log(rates[-1] * length), 0) - 3 * rates[-1]
        rates.append(rates[-1] * np.exp(-(np.pi**2) / max(digits, 3)))
    return np.array([*rates[:-1], _SLOWEST])


def _layer_functions(rates: Array, distances: Array) -> Array:
    """(distances, layers): what the sum of a layer's two nodes stands for in space.

    They are the orthogonal sums of e^(-rate x), with the Laplace transforms Π_(i<j) (κ_i - p) /
    Π_(i≤j) (κ_i + p).
    """
    differences = rates - rates[:, None] + np.eye(len(rates))
    sums = rates + rates[:, None]
    return np.exp(-np.outer(distances, rates)) @ np.triu(np.cumprod(sums / differences, 1) / sums)


def _eigenpairs(matrix: Array, metric: Array, used: Array) -> tuple[Array, Array]:
    """Among the functions `used`."""
    factor = np.linalg.cholesky(metric[np.ix_(used, used)])
    whiten = np.linalg.solve(factor, np.eye(len(metric))[used])
    values, vectors = np.linalg.eigh(whiten @ matrix @ whiten.T)
    return values, whiten.T @ vectors
