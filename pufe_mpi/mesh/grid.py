"""The quadrature points of a rank's own elements, and fields on them."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels.cubes import CubeMaps
from pufe_mpi.mesh.mesh import Mesh
from pufe_mpi.mesh.rule import Rule
from pufe_mpi.parallel import Comm

Rules = tuple[Rule, Rule, Rule]


def outer(x: Array, y: Array, z: Array) -> Array:
    """x_i y_j z_k, as a flat array."""
    return (x[:, None] * (y[:, None] * z).ravel()).ravel()


def contract(cube: Array, x: Array, y: Array, z: Array) -> Array:
    """result[a, b, c] = Σ cube[i, j, k] x[i, a] y[j, b] z[k, c]."""
    ni, nj, nk = cube.shape
    na, nb, nc = x.shape[1], y.shape[1], z.shape[1]
    along_z = (cube.reshape(ni * nj, nk) @ z).reshape(ni, nj, nc)
    along_yz = (y.T @ along_z).reshape(ni, nb * nc)
    return (x.T @ along_yz).reshape(na, nb, nc)


def along(matrix: Array, cube: Array, axis: int) -> Array:
    """`matrix` applied to one axis of a three-dimensional array."""
    ni, nj, nk = cube.shape
    if axis == 0:
        return (matrix @ cube.reshape(ni, nj * nk)).reshape(len(matrix), nj, nk)
    if axis == 1:
        return matrix @ cube
    return (cube.reshape(ni * nj, nk) @ matrix.T).reshape(ni, nj, len(matrix))


class Grid:
    """Each own element has a tensor-product rule.

    A field is a flat array: element by element, each in C order.
    """

    def __init__(self, mesh: Mesh, comm: Comm, owners: Array, rules: Sequence[Rules]) -> None:
        self.mesh = mesh
        self.comm = comm
        self.owners = owners
        self.rules = rules
        self.elements = np.flatnonzero(owners == comm.rank)
        self.shapes = [tuple(rule.size for rule in element) for element in rules]
        self.offsets = np.cumsum([0, *(np.prod(shape) for shape in self.shapes)])
        self.size = int(self.offsets[-1])

    @cached_property
    def weights(self) -> Array:
        parts = [outer(*(rule.weights for rule in element)) for element in self.rules]
        return self.mesh.element_volume * np.concatenate([np.zeros(0), *parts])

    def coordinates(self, index: int) -> list[Array]:
        """The mesh coordinates, by axis, of the points of the own element `index`."""
        origin = self.mesh.origins[self.elements[index]]
        return [start + rule.nodes for start, rule in zip(origin, self.rules[index], strict=True)]

    def cubes(self, field: Array) -> Iterator[Array]:
        """Each own element's part of `field` (..., points), as a view (..., nx, ny, nz)."""
        for start, end, shape in zip(self.offsets, self.offsets[1:], self.shapes, strict=False):
            yield field[..., start:end].reshape(*field.shape[:-1], *shape)

    def integrate(self, field: Array) -> float:
        """The integral over the whole cell, summed over any leading axes."""
        return float(self.comm.allreduce(np.sum(field @ self.weights)))

    def gradient(self, field: Array) -> Array:
        """(3, points): the Cartesian gradient of each element's interpolant."""
        return self._slopes.gradient(self.mesh.dual, field)

    def gradient_adjoint(self, flux: Array) -> Array:
        """The field v with ∫ v f = ∫ flux · gradient(f) for every f."""
        return self._slopes.gradient_adjoint(self.mesh.dual, flux, self.weights)

    @cached_property
    def _slopes(self) -> CubeMaps:
        return CubeMaps([[rule.differentiation for rule in rules] for rules in self.rules])
