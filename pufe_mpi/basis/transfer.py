"""Takes piecewise polynomials from one mesh and order to another, axis by axis.

Values at the new nodes are kept, and the slope within each new element is projected on its
bubbles. That is exact if the new mesh subdivides the old one, at an order that is no lower.
"""

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.space import Space
from pufe_mpi.mesh.shapes import gauss, shapes_1d


def transfer_polynomials(coefficients: Array, old: Space, new: Space, kpoint: Array) -> Array:
    """(new polynomials, columns), from (old polynomials, columns) of Bloch functions."""
    columns = coefficients.shape[1]
    cube = np.zeros((*np.multiply(old.mesh.shape, old.shapes.order), columns), coefficients.dtype)
    cube[_places(old)] = coefficients
    for axis in range(3):
        sizes = old.mesh.shape[axis], old.shapes.order, new.mesh.shape[axis], new.shapes.order
        matrix = _transfer_1d(*sizes, np.exp(2j * np.pi * kpoint[axis]))
        if not np.iscomplexobj(cube):
            matrix = matrix.real
        cube = np.moveaxis(np.tensordot(matrix, cube, (1, axis)), 0, axis)
    return cube[_places(new)]


def _places(space: Space) -> tuple[Array, ...]:
    """Along each axis, each polynomial's 1D function: by node, the hat and then the bubbles."""
    within_node = np.maximum(space.shapes.degrees - 1, 0)
    places = space.mesh.origins[:, None] * space.shapes.order + within_node
    return tuple(places.reshape(-1, 3).T)


def _transfer_1d(count: int, order: int, new_count: int, new_order: int, phase: complex) -> Array:
    """The new 1D functions' coefficients (rows) for each old one (columns)."""
    matrix = np.zeros((new_count, new_order, count * order), complex)
    nodes = np.arange(new_count + 1) / new_count
    matrix[:, 0] = _tabulated(nodes[:-1], count, order, phase)[0]
    # The slopes are polynomials between the nodes of both meshes, so Gauss's rule is exact there.
    cuts = np.union1d(nodes, np.arange(count + 1) / count)
    x, weights = gauss(max(order, new_order))
    for start, end in zip(cuts, cuts[1:], strict=False):
        points = start + (end - start) * x
        element = min(int((start + end) / 2 * new_count), new_count - 1)
        # The bubbles' slopes are orthonormal in an element's own coordinate.
        bubbles = shapes_1d(new_order, points * new_count - element)[1, :, 2:]
        slopes = _tabulated(points, count, order, phase)[1]
        matrix[element, 1:] += (end - start) * (bubbles.T * weights) @ slopes
    return matrix.reshape(new_count * new_order, -1)


def _tabulated(x: Array, count: int, order: int, phase: complex) -> Array:
    """(2, points, count × order): the 1D Bloch functions' values and slopes, for x in [0, 1)."""
    elements = np.minimum((x * count).astype(int), count - 1)
    shapes = shapes_1d(order, x * count - elements)
    shapes[1] *= count
    table = np.zeros((2, len(x), count + 1, order), complex)
    points = np.arange(len(x))
    table[:, points, elements] = np.delete(shapes, 1, axis=2)
    table[:, points, elements + 1, 0] = shapes[:, :, 1]
    table[:, :, 0] += phase * table[:, :, -1]
    return table[:, :, :-1].reshape(2, len(x), -1)
