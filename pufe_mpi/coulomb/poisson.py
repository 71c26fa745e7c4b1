"""Poisson's equation in tensor-product elements of high order on the orbitals' mesh.

Functions are kept in the eigenbasis of the 1D operators (fast diagonalisation). There the Laplacian
of an orthogonal cell is diagonal, and that diagonal preconditions conjugate gradients in an oblique
one.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.coulomb.axis import Axis, decay_rates
from pufe_mpi.kernels.cubes import CubeMaps
from pufe_mpi.mesh.grid import Grid, along, contract
from pufe_mpi.mesh.rule import Rule
from pufe_mpi.mesh.shapes import shapes_1d
from pufe_mpi.parallel import Router, even_bounds, summed, transpose

_MAX_ITERATIONS = 200  # a reduced cell needs under 30


class PoissonSpace:
    """An orthonormal basis, in which coefficients are arrays [y mode, x mode, z mode].

    Each rank holds a slab of y modes. Along an axis that is not `periodic`, which must be
    perpendicular to the others, the space reaches to infinity.
    """

    def __init__(
        self, grid: Grid, order: int, periodic: Sequence[bool] = (True, True, True)
    ) -> None:
        self.grid = grid
        self.comm = grid.comm
        self.order = order
        orders = [self._orders(axis) for axis in range(3)]
        # One rank's eigenvectors serve all, since degenerate ones could differ from node to node.
        axes = self._axes(orders, periodic) if self.comm.rank == 0 else None
        self.x, self.y, self.z = self.comm.bcast(axes)
        self._x_bounds = even_bounds(self.x.nodes, self.comm.size)
        self._x_mode_bounds = even_bounds(self.x.size, self.comm.size)
        self._y_bounds = even_bounds(self.y.size, self.comm.size)
        self._metric = grid.mesh.metric
        self.own = slice(*self._y_bounds[self.comm.rank : self.comm.rank + 2])
        self._squares = [
            self.x.eigenvalues[:, None],
            self.y.eigenvalues[self.own, None, None],
            self.z.eigenvalues,
        ]
        x, y, z = (
            g * square for g, square in zip(np.diag(self._metric), self._squares, strict=True)
        )
        self.wavenumbers2 = x + y + z
        self.inverse_wavenumbers2 = 1 / np.where(self.wavenumbers2 > 0, self.wavenumbers2, np.inf)
        self._oblique = np.abs(np.triu(self._metric, 1)).max() > 1e-12 * self._metric.max()
        table = cache(self._table)  # the elements in vacuum share one rule
        self.tables = [[table(rule) for rule in rules] for rules in grid.rules]
        self._to_points = CubeMaps(self.tables)
        origins = grid.mesh.origins[grid.elements]
        planes = self.x.numbers[origins[:, 0]].ravel()
        self._router = Router(self.comm, np.searchsorted(self._x_bounds, planes, "right") - 1)
        addresses = np.column_stack([planes, np.repeat(origins[:, 1:], order + 1, 0)])
        plane, j, k = self._router.forward(addresses).T
        rows = (plane[:, None] - self._x_bounds[self.comm.rank]) * self.y.nodes + self.y.numbers[j]
        self._places = rows[:, :, None] * self.z.nodes + self.z.numbers[k][:, None, :]
        self._slab = (int(np.diff(self._x_bounds)[self.comm.rank]), self.y.nodes, self.z.nodes)

    def _orders(self, axis: int) -> tuple[int, ...]:
        """The order of each slice of elements. In vacuum it need not exceed the points."""
        grid = self.grid
        orders = np.zeros(grid.mesh.shape[axis], int)
        by_element = [
            rules[axis].size + 1 if rules[axis].in_vacuum else self.order for rules in grid.rules
        ]
        np.maximum.at(orders, grid.mesh.origins[grid.elements, axis], by_element)
        return tuple(np.max(self.comm.allgather(orders), 0).tolist())

    def _axes(self, orders: Sequence[tuple[int, ...]], periodic: Sequence[bool]) -> list[Axis]:
        mesh = self.grid.mesh
        periodic_axis = cache(Axis)
        longest = np.linalg.norm(mesh.cell, axis=1).max()
        rates = decay_rates(longest, charged_modes=sum(periodic) < 2)
        axes = []
        for slice_orders, edge, repeats in zip(orders, mesh.edges, periodic, strict=True):
            if repeats:
                axes.append(periodic_axis(self.order, slice_orders))
            else:
                axes.append(Axis(self.order, slice_orders, rates * np.linalg.norm(edge)))
        return axes

    def face_charge(self) -> Array:
        """The coefficients of a unit charge that is spread evenly over a slab's two open faces."""
        ends = self.y.ends[self.own, None, None] * self.x.ends[:, None] * self.z.ends
        return ends / np.sqrt(self.grid.mesh.element_volume)

    def _table(self, rule: Rule) -> Array:
        x, integration = rule.fine_integration(rule.size + self.order)
        return integration @ shapes_1d(self.order, x)[0]

    def analyse(self, field: Array) -> Array:
        """The coefficients of a field's projection."""
        return self.from_moments(self._to_points.apply(field, transposed=True))

    def from_moments(self, moments: Array) -> Array:
        """The same, from integrals with the shapes of this rank's elements.

        The integrals are in mesh coordinates. `tables` give them axis by axis.
        """
        planes = self._router.forward(moments.reshape(-1, self.order + 1, self.order + 1))
        sums = np.bincount(self._places.ravel(), planes.ravel(), int(np.prod(self._slab)))
        slab = sums.reshape(self._slab)
        slab = along(self.y.modes.T, along(self.z.modes.T, slab, 2), 1)
        turned = transpose(self.comm, slab, self._x_bounds, self._y_bounds)
        return along(self.x.modes.T, turned, 1) * np.sqrt(self.grid.mesh.element_volume)

    def synthesise(self, coefficients: Array) -> Array:
        """The field with these coefficients; the adjoint of `analyse`."""
        turned = along(self.x.modes, coefficients, 1) * np.sqrt(self.grid.mesh.element_volume)
        slab = transpose(self.comm, turned, self._y_bounds, self._x_bounds)
        slab = along(self.y.modes, along(self.z.modes, slab, 2), 1)
        field = self._to_points.apply(self._router.backward(slab.ravel()[self._places]))
        field /= self.grid.weights
        return field

    def sample(self, coefficients: Array, x: Array, y: Array, z: Array) -> Array:
        """The values (nx, ny, nz) on a tensor product of mesh coordinates, on every rank."""
        share = contract(
            coefficients, self.y.values(y).T[self.own], self.x.values(x).T, self.z.values(z).T
        )
        return summed(self.comm, share).swapaxes(0, 1) / np.sqrt(self.grid.mesh.element_volume)

    def gathered(self, coefficients: Array) -> Array:
        """Those of all ranks, on every rank; this rank's are `own`."""
        return np.concatenate(self.comm.allgather(coefficients))

    def dot(self, first: Array, second: Array) -> float:
        return float(self.comm.allreduce(np.vdot(first, second)))

    def solve(self, density: Array, tolerance: float, guess: Array | None = None) -> Array:
        """V with -∇²V = 4π n, as coefficients; `tolerance` is in the energy, in Ha.

        If all axes are periodic, V has zero mean, and that of n is left out.
        """
        source = 4 * np.pi * density
        if not self._oblique:
            return source * self.inverse_wavenumbers2
        potential = np.zeros_like(source) if guess is None else guess.copy()
        residual = source - self._laplacian(potential)
        direction = np.zeros_like(source)
        previous = 1.0
        for _ in range(_MAX_ITERATIONS):
            step = residual * self.inverse_wavenumbers2
            size = self.dot(residual, step)
            if size < 8 * np.pi * tolerance:
                return potential
            direction = step + size / previous * direction
            previous = size
            image = self._laplacian(direction)
            length = size / self.dot(direction, image)
            potential += length * direction
            residual -= length * image
        raise ArithmeticError("the Poisson solve did not converge")

    def energy(self, density: Array, potential: Array) -> float:
        """½ (n|n), in the form whose error is of second order in that of the potential."""
        if not self._oblique:
            return self.dot(potential, density) / 2
        return self.dot(potential, density - self._laplacian(potential) / (8 * np.pi))

    def field_tensor(self, potential: Array) -> Array:
        """∫ ∇V ⊗ ∇V (3, 3), on every rank; only its part along the periodic axes has a meaning."""
        dx = along(self.x.slope, potential, 1)
        dy = self._y_slope(potential)
        dz = along(self.z.slope, potential, 2)
        slopes = (dx, dy, dz)
        tensor = np.array([[np.vdot(first, second) for second in slopes] for first in slopes])
        diagonal = [np.vdot(potential, square * potential) for square in self._squares]
        np.fill_diagonal(tensor, diagonal)
        return self.grid.mesh.dual @ summed(self.comm, tensor) @ self.grid.mesh.dual.T

    def _y_slope(self, coefficients: Array) -> Array:
        slab = transpose(self.comm, coefficients, self._y_bounds, self._x_mode_bounds)
        slope = along(self.y.slope, slab, 1)
        return transpose(self.comm, slope, self._x_mode_bounds, self._y_bounds)

    def _laplacian(self, v: Array) -> Array:
        """-∇²; the slopes are antisymmetric and commute."""
        g = self._metric
        dx = along(self.x.slope, v, 1)
        dz = along(self.z.slope, v, 2)
        mixed = self._y_slope(g[0, 1] * dx + g[1, 2] * dz) + g[0, 2] * along(self.x.slope, dz, 1)
        return self.wavenumbers2 * v - 2 * mixed
