"""Fields as means over the voxels of a uniform grid, which keep even a sharp field's integral."""

import numpy as np
from numpy.polynomial import legendre

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.mesh.grid import Grid, contract
from pufe_mpi.mesh.mesh import CORNERS
from pufe_mpi.mesh.rule import Rule
from pufe_mpi.model.lattice import unimodular_inverse
from pufe_mpi.parallel import summed

_MAX_VOXELS = 50_000_000  # a cube file of 700 MB
_PADDING = 8  # voxels, over which a spline forgets the jump between open faces


def voxel_counts(cell: Array, matrix: Array, spacing: float) -> Array:
    """Counts (3,) of points at most `spacing` apart.

    They divide `cell` and the reduced `matrix @ cell` into the same points.
    """
    counts = np.ceil(np.linalg.norm(matrix @ cell, axis=1) / spacing)
    mixed = np.linalg.matrix_power((matrix != 0) | (matrix.T != 0) | np.eye(3, dtype=bool), 2)
    counts = (mixed * counts).max(axis=1)
    if counts.prod() > _MAX_VOXELS:
        raise InputError(
            f"--spacing = {spacing:g} gives {counts.prod():.2g} voxels, "
            f"above {_MAX_VOXELS}; raise it"
        )
    return counts.astype(int)


def voxel_averages(grid: Grid, field: Array, counts: Array, matrix: Array) -> Array:
    """The means of `field` (points,) around the points n / counts of the user's cell.

    The mesh divides the reduced cell, `matrix @ cell`.
    """
    means = _means(grid, field, np.zeros(3), grid.mesh.shape / counts, counts)
    i, j, k = np.ix_(*map(np.arange, counts))
    columns = zip(unimodular_inverse(matrix).T, counts, strict=True)
    in_reduced_cell = tuple((a * i + b * j + c * k) % count for (a, b, c), count in columns)
    return means[in_reduced_cell]


def cube_origin(system: System, counts: Array) -> Array:
    """The shift that centres the atoms along the open axes, in the user's lattice coordinates.

    It is a whole number of voxels.
    """
    scaled = system.given.scaled_positions
    middle = (scaled.min(0) + scaled.max(0)) / 2
    shift = np.round((middle - 0.5) * counts) / counts
    return np.where(system.periodic, 0.0, shift)


def cell_voxels(system: System, field: Array, counts: Array, density: Array | None = None) -> Array:
    """The means of `field` around the points `cube_origin` + n / counts of the user's cell.

    Beyond an open box there is nothing, or else the potential of the whole `density` and the ions.
    """
    grid = system.grid
    box = system.box
    if box is None:
        return voxel_averages(grid, field, counts, system.matrix)
    # Voxels are made along the box's axes. They are the user's own if the cell is parallel to it.
    origin = (cube_origin(system, counts) @ system.given.cell - box.corner) @ grid.mesh.dual
    strides = system.given.cell / counts[:, None] @ grid.mesh.dual
    shape = np.array(grid.mesh.shape)
    is_open = ~box.periodic
    steps = np.where(is_open, np.abs(strides).max(0), shape / counts)
    corners = origin + CORNERS * counts @ strides
    # Along an open axis they cover both the box and the user's cell.
    lowest = corners.min(0).clip(max=0)
    highest = np.maximum(corners.max(0), shape)
    voxels_below = np.ceil((origin - lowest) / steps) + _PADDING
    starts = np.where(is_open, origin - steps * voxels_below, 0.0)
    sizes = np.where(is_open, (highest - starts) // steps + _PADDING, counts).astype(int)
    means = _means(grid, field, starts, steps, sizes)
    if density is not None:
        centres = [
            start + step * np.arange(size)
            for start, step, size in zip(starts, steps, sizes, strict=True)
        ]
        x, y, z = (
            (np.abs(centres[axis] - shape[axis] / 2) > (shape[axis] - steps[axis]) / 2)
            & is_open[axis]
            for axis in range(3)
        )
        kernel = system.coulomb_kernel(system.poisson.order)
        beyond = x[:, None, None] | y[:, None] | z
        potential = kernel.sample(kernel.solve(density - system.reference), centres)
        means = np.where(beyond, potential, means)
    return _resampled(means, (origin - starts) / steps, strides / steps, counts)


def _resampled(values: Array, first: Array, strides: Array, counts: Array) -> Array:
    """A periodic spline through `values`, at the indices first + n @ strides."""
    from scipy.ndimage import affine_transform

    order = 0 if np.allclose([first, *strides], np.round([first, *strides]), 0, 1e-7) else 3
    return affine_transform(values, strides.T, first, tuple(counts), order=order, mode="grid-wrap")


def _means(grid: Grid, field: Array, starts: Array, steps: Array, counts: Array) -> Array:
    """Over voxels around the mesh coordinates starts + n × steps, with n modulo `counts`."""
    sums = np.zeros(counts)
    for element, rules, cube in zip(grid.elements, grid.rules, grid.cubes(field), strict=True):
        axes = zip(rules, grid.mesh.origins[element] - starts, steps, counts, strict=True)
        voxels, weights = zip(*(_voxel_weights(*axis) for axis in axes), strict=True)
        np.add.at(sums, np.ix_(*voxels), contract(cube, *weights))
    return summed(grid.comm, sums) / steps.prod()


def _voxel_weights(rule: Rule, start: float, step: float, count: int) -> tuple[Array, Array]:
    """The voxels that meet an element along one axis, and the weights (nodes, voxels) in each."""
    first, last = (int(np.floor(end / step + 0.5)) for end in (start, start + 1))
    edges = np.clip((np.arange(first, last + 2) - 0.5) * step - start, 0, 1)
    at_nodes, at_edges = (2 * rule.grading.forward(x)[0] - 1 for x in (rule.nodes, edges))
    lagrange = np.linalg.inv(legendre.legvander(at_nodes, rule.size - 1))
    integrals = legendre.legval(at_edges, legendre.legint(lagrange, scl=0.5))
    return np.arange(first, last + 1) % count, rule.stretch[:, None] * np.diff(integrals, axis=1)
