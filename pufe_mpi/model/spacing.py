"""The k-point grid that a spacing asks for, however the cell is written."""

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.model.kpoints import irreducible_points, wrap_points
from pufe_mpi.model.lattice import reduction
from pufe_mpi.model.limits import MAX_KPOINTS
from pufe_mpi.model.settings import KPointRequest, Vector

_SAME_LENGTH = 1e-4  # relative


def request_from_spacing(
    cell: Array,
    periodic: Array,
    spacing: float,
    shift: Vector,
    symmetry: bool,
    time_reversal: bool = True,
) -> KPointRequest:
    """n_i = ceil(|b_i| / spacing) points along each periodic axis, and one along the others.

    The b_i, with a_i · b_j = 2π δ_ij, are the shortest that span the reciprocal lattice. So a
    skewed cell gets the points of the reduced one: as a grid where its own axes can hold them, and
    else as a list. With `time_reversal` a list has only one of k and -k.

    Reduced cells, and those with equally long b_i (rhombohedral, body-centred), always get a grid,
    if need be from their own b_i.
    """
    basis, counts = spaced_counts(cell, periodic, spacing)
    return request_on(basis, counts, shift, symmetry, time_reversal)


def spaced_counts(cell: Array, periodic: Array, spacing: float) -> tuple[Array, Array]:
    """The vectors to count along, as integer rows (3, 3) in the cell's own b_i, and their n_i."""
    reciprocal = _reciprocal_vectors(cell, periodic)
    shortest = reduction(reciprocal)
    counts = _counts(np.linalg.norm(shortest @ reciprocal, axis=1), periodic, spacing)
    if grid_on_own_axes(shortest, counts) is not None:
        return shortest, counts
    lengths = np.linalg.norm(reciprocal, axis=1)
    is_skewed = (reduction(cell) != np.eye(3)).any()
    if is_skewed and np.ptp(lengths) > _SAME_LENGTH * lengths.max():
        return shortest, counts
    return np.eye(3, dtype=np.int64), _counts(lengths, periodic, spacing)


def request_on(
    basis: Array, counts: Array, shift: Vector, symmetry: bool, time_reversal: bool
) -> KPointRequest:
    """`counts` points along the rows of `basis`: a grid if they are one, and else a list."""
    grid = grid_on_own_axes(basis, counts)
    if grid is not None:
        return KPointRequest(grid=tuple(grid.tolist()), shift=shift, symmetry=symmetry)
    signs = np.array([1, -1] if time_reversal else [1])[:, None, None]
    points, weights = irreducible_points(counts, np.array(shift), signs * np.eye(3, dtype=np.int64))
    return KPointRequest(points=wrap_points(points @ basis), weights=weights, symmetry=symmetry)


def grid_on_own_axes(basis: Array, counts: Array) -> Array | None:
    """The grid on the cell's own axes that has the same points, if there is one."""
    # the smallest that holds every step basis_j / counts_j
    grid = np.lcm.reduce(counts[:, None] // np.gcd(counts[:, None], basis), axis=0)
    return grid if grid.prod() == counts.prod() else None


def _reciprocal_vectors(cell: Array, periodic: Array) -> Array:
    """Rows b_i of the lattice of the periodic axes alone; the other rows are normal to them."""
    vectors = 2 * np.pi * np.linalg.inv(cell).T
    normals = vectors[~periodic]
    vectors[periodic] -= vectors[periodic] @ np.linalg.pinv(normals) @ normals
    return vectors


def _counts(lengths: Array, periodic: Array, spacing: float) -> Array:
    # The allowance keeps axes that are equal but for rounding from getting different counts.
    counts = np.where(periodic, np.maximum(np.ceil(lengths / spacing - 1e-6), 1), 1)
    if counts.prod() > MAX_KPOINTS:
        raise InputError(
            f"kpoints.spacing = {spacing:g} gives {counts.prod():.3g} k-points, "
            f"above the limit of {MAX_KPOINTS}; raise it (it is in 1/bohr)"
        )
    return counts.astype(np.int64)
