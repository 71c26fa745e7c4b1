"""Geometry of a lattice: its reduced cell, and the atoms near a point.

ASE has both, but importing it would slow the start of every run. Its reduction also has no slack,
so that a small strain could change the cell and with it the mesh; and its neighbour list has no
centres other than the atoms.
"""

import numpy as np

from pufe_mpi.arrays import Array

# A vector is shortened by another when its projection on that one exceeds 1/2 by this much. The
# slack keeps the ties of fcc, bcc and hexagonal cells, and strains of a few per cent, from changing
# the cell.
_SLACK = 0.05


def integer_box(counts: Array) -> Array:
    """Every integer triple (n, 3) with 0 <= n_i < counts_i, the last index running fastest."""
    return np.indices(tuple(counts)).reshape(3, -1).T


def reduction(cell: Array) -> Array:
    """The unimodular M (3, 3) for which M @ cell is Minkowski-reduced, up to a few per cent.

    It is the identity for a cell that is reduced already. In three dimensions that is so when no
    vector a is shortened by adding ±b, ±c or ±b ± c.
    """
    matrix = np.eye(3, dtype=np.int64)
    while True:
        before = matrix.copy()
        for axis in range(3):
            first = matrix[axis - 2]
            second = matrix[axis - 1]
            for step in (first, second, first + second, first - second):
                vector = step @ cell
                projection = (matrix[axis] @ cell) @ vector / (vector @ vector)
                matrix[axis] -= int(projection + np.sign(projection) * (0.5 - _SLACK)) * step
        if np.array_equal(matrix, before):
            return matrix


def unimodular_inverse(matrix: Array) -> Array:
    """The exact inverse of an integer matrix (3, 3) whose determinant is ±1."""
    cofactors = np.cross(matrix[[1, 2, 0]], matrix[[2, 0, 1]])
    return cofactors.T * (matrix[0] @ cofactors[0])


def atoms_near(
    cell: Array, centres: Array, scaled_positions: Array, radius: float
) -> tuple[Array, Array, Array]:
    """All images of atoms within `radius` of the `centres`, in the order of the centres.

    It returns the centre (n,), the atom (n,) and the vector (n, 3) from the one to the other. Both
    sets of points are in scaled coordinates. Atoms are sorted into bins, so the cost follows the
    number of pairs.
    """
    matrix = reduction(cell)
    cell = matrix @ cell
    inverse = unimodular_inverse(matrix)
    heights = 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)
    bins = np.clip(heights / max(radius, 1e-300), 1, 2**16).astype(np.int64)
    reach = (radius * bins / heights).astype(np.int64) + 1

    def locate(points: Array) -> tuple[Array, Array]:
        wrapped = (points @ inverse) % 1.0
        return wrapped, np.minimum((wrapped * bins).astype(np.int64), bins - 1)

    centres, centre_bins = locate(centres)
    atoms, atom_bins = locate(scaled_positions)
    strides = np.array([bins[1] * bins[2], bins[2], 1])
    order = np.argsort(atom_bins @ strides, kind="stable")
    keys = atom_bins[order] @ strides

    offsets = integer_box(2 * reach + 1) - reach
    shifts, visited = np.divmod((centre_bins[:, None] + offsets).reshape(-1, 3), bins)
    starts = np.searchsorted(keys, visited @ strides)
    counts = np.searchsorted(keys, visited @ strides, side="right") - starts
    visit = np.repeat(np.arange(len(counts)), counts)
    centre = visit // len(offsets)
    atom = order[np.arange(len(visit)) + (starts + counts - np.cumsum(counts))[visit]]
    vectors = (atoms[atom] - centres[centre] + shifts[visit]) @ cell
    inside = np.einsum("na,na->n", vectors, vectors) <= radius**2
    return centre[inside], atom[inside], vectors[inside]


def neighbour_pairs(
    cell: Array, scaled_positions: Array, radius: float
) -> tuple[Array, Array, Array]:
    """(i, j, vector (n, 3) from i to an image of j) for all ordered pairs within `radius`.

    An atom pairs with its own images, but not with itself.
    """
    first, second, vectors = atoms_near(cell, scaled_positions, scaled_positions, radius)
    distinct = (first != second) | (np.abs(vectors).max(axis=1) > 1e-9)
    return first[distinct], second[distinct], vectors[distinct]
