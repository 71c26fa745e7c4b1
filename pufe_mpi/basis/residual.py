"""The residual (H - ε) ψ within an element and on its faces.

It is taken point by point, where its large terms cancel, and not in weak form, where their
quadrature errors would not.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.element import Element
from pufe_mpi.kernels.shells import GRADIENTS, LAPLACIANS, VALUES
from pufe_mpi.mesh.grid import along
from pufe_mpi.mesh.shapes import gauss, shapes_1d


@dataclass(frozen=True, eq=False)
class BlochColumns:
    """Coefficients (functions, columns) of Bloch functions at `kpoints` (columns, 3).

    Every rank has them all. As real columns, they are the real parts, followed if `is_complex` by
    the imaginary parts.
    """

    coefficients: Array
    kpoints: Array
    is_complex: bool

    def on(self, numbers: Array, shifts: Array) -> Array:
        """The real columns of an element's local functions."""
        if not self.is_complex:
            return self.coefficients[numbers].real.copy()
        local = self.coefficients[numbers] * np.exp(2j * np.pi * shifts @ self.kpoints.T)
        return np.hstack([local.real, local.imag])

    def without_bloch_phase(self, values: Array, coordinates: list[Array]) -> Array:
        """Real columns (columns, nx, ny, nz) at lattice `coordinates`, by axis, times e^(-ik·x)."""
        if not self.is_complex:
            return values
        x, y, z = (
            np.exp(-2j * np.pi * np.outer(k, along_axis))
            for k, along_axis in zip(self.kpoints.T, coordinates, strict=True)
        )
        in_plane = x[:, :, None] * y[:, None]
        real, imaginary = np.split(values, 2)
        turned = (real + 1j * imaginary) * in_plane[..., None] * z[:, None, None]
        return np.concatenate([turned.real, turned.imag])


@cache
def _differentiation(order: int) -> Array:
    """The 1D shapes' slopes, in terms of the shapes."""
    values, slopes = shapes_1d(order, gauss(order + 1)[0])
    return np.linalg.solve(values, slopes)


def _derivative(cubes: Array, axis: int) -> Array:
    size = cubes.shape[-1]
    lines = cubes.reshape(-1, size, size ** (2 - axis))
    return (_differentiation(size - 1) @ lines).reshape(cubes.shape)


def contract_each(cubes: Array, x: Array, y: Array, z: Array) -> Array:
    """result[n, a, b, c] = Σ cubes[n, i, j, k] x[i, a] y[j, b] z[k, c]."""
    count, ni, nj, nk = cubes.shape
    along_z = (cubes.reshape(-1, nk) @ z).reshape(count * ni, nj, -1)
    along_yz = (y.T @ along_z).reshape(count, ni, -1)
    return (x.T @ along_yz).reshape(count, x.shape[1], y.shape[1], z.shape[1])


def as_cubes(element: Element, columns: Array) -> Array:
    """The polynomials' rows of `columns`, as (columns, i, j, k) over the 1D shapes."""
    shapes = element.shapes
    cubes = np.zeros((columns.shape[1], *(shapes.order + 1,) * 3))
    cubes[:, *shapes.indices.T] = columns[: len(shapes)].T
    return cubes


def on_points(element: Element, cubes: Array) -> Array:
    """(columns, nx, ny, nz): such polynomials, times the roots of the weights."""
    return contract_each(cubes, *(table[0].T for table in element.tables))


class ElementResidual:
    """For real columns `orbitals` of ψ, over the element's functions."""

    def __init__(self, element: Element, orbitals: Array) -> None:
        self.element = element
        self._enriched = orbitals[element.polynomials :]
        self._cubes = as_cubes(element, orbitals)
        self._slopes = np.array([_derivative(self._cubes, axis) for axis in range(3)])
        fluxes = element.mesh.metric @ self._slopes.reshape(3, -1)
        self._fluxes = fluxes.reshape(self._slopes.shape)

    def interior(
        self, potential: Callable[[Array], Array], with_levels: Array, weight: Array | None = None
    ) -> Array:
        """(-½ ∇ · (1 + a) ∇ + V - ε) ψ times the roots of the weights, (columns, nx, ny, nz).

        `potential` applies V to such, `with_levels` are the columns of ε ψ, and a is any `weight`
        on the points.
        """
        element = self.element
        cubes = np.concatenate([self._cubes, as_cubes(element, with_levels)])
        enriched = np.hstack([self._enriched, with_levels[element.polynomials :]])
        residual = self._kinetic(weight)
        values, values_with_levels = np.split(self._sums(cubes, enriched, VALUES), 2)
        residual += potential(values)
        residual -= values_with_levels
        return residual

    def _kinetic(self, weight: Array | None) -> Array:
        """-½ (1 + a) ∇²ψ - ½ ∇a · ∇ψ."""
        laplacians = np.sum([_derivative(flux, axis) for axis, flux in enumerate(self._fluxes)], 0)
        kinetic = self._sums(-laplacians / 2, -self._enriched / 2, LAPLACIANS)
        if weight is None:
            return kinetic
        dual = self.element.mesh.dual
        rules = enumerate(self.element.rules)
        weight_slopes = [along(rule.differentiation, weight, axis) for axis, rule in rules]
        weight_gradient = np.tensordot(dual, weight_slopes, 1)
        gradient_cubes = np.concatenate(np.tensordot(dual, self._slopes, 1))
        gradients = np.array(np.split(self._sums(gradient_cubes, self._enriched, GRADIENTS), 3))
        kinetic *= 1 + weight
        kinetic -= np.einsum("jc...,j...->c...", gradients, weight_gradient) / 2
        return kinetic

    def face(self, axis: int, side: int) -> Array:
        """The jumping part of ½ ∂ψ/∂n on the points of a face, without their weights.

        It is in mesh coordinates, and `axis` has length 1.
        """
        element = self.element
        weighted_tables = zip(element.tables, element.roots, strict=True)
        tables = [table[0] / root[:, None] for table, root in weighted_tables]
        tables[axis] = np.eye(element.shapes.order + 1)[side : side + 1]
        flux = contract_each(self._fluxes[axis], *(table.T for table in tables))
        nodes = [rule.nodes for rule in element.rules]
        nodes[axis] = np.array([float(side)])
        flux += element.functions.kinks(self._enriched, axis, nodes)
        return (side - 0.5) * flux

    def _sums(self, cubes: Array, enriched: Array, kind: int) -> Array:
        sums = on_points(self.element, cubes)
        self.element.enrichments.add_sums(sums, kind, enriched, self.element.in_single)
        return sums
