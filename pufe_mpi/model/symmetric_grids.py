"""Grids that have a crystal's symmetry, without which forces and stress would lack it.

`rotations` (g, 3, 3) are the M of k → k M, and `axes` (3,) bool are those that are sampled.
"""

from itertools import permutations, product

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.lattice import integer_box, reduction
from pufe_mpi.model.symmetry import find_symmetry


def point_group(crystal: Crystal) -> Array:
    """The rotations, in the reciprocal coordinates of the crystal's own cell."""
    matrix = reduction(crystal.cell)
    return np.unique(find_symmetry(crystal, matrix).on_kpoints(matrix), axis=0)


def with_mixed_axes(axes: Array, allowed: Array, rotations: Array) -> Array:
    """`axes`, and those of the `allowed` ones along which a rotation moves their points."""
    mixes = rotations.any(0)
    for _ in range(2):  # the second axis may bring in the third
        axes = axes | (allowed & mixes[axes].any(0))
    return axes


def symmetric_counts(counts: Array, axes: Array, rotations: Array) -> Array:
    """The smallest symmetric grid through Γ that has at least `counts` (3,) points along the axes.

    A step along axis i must become whole steps along each axis j, so n_i divides M_ij n_j.
    Equal counts always do, and a centred lattice often leaves no other choice.
    """
    multiples = np.gcd.reduce(rotations, axis=0)

    def is_symmetric(grids: Array) -> Array:
        fits = np.full(len(grids), True)
        for i, j in permutations(np.flatnonzero(axes), 2):
            fits &= multiples[i, j] * grids[:, j] % grids[:, i] == 0
        return fits

    if is_symmetric(counts[None])[0]:
        return counts
    # The longest axis may have to grow by up to 3, to a multiple of another's count.
    grids = counts + integer_box(np.where(axes, counts.max() + 4 - counts, 1))
    grids = grids[is_symmetric(grids)]
    return grids[grids.prod(1).argmin()]


def symmetric_shift(
    shift: Array, counts: Array, axes: Array, rotations: Array, time_reversal: bool
) -> Array:
    """`shift` (3,), with as few components set to zero as a symmetric grid of `counts` needs."""
    steps = rotations * counts / counts[:, None]

    def is_symmetric(trial: Array) -> bool:
        signs = np.array([1, -1] if time_reversal else [1])[:, None, None]
        offsets = (trial @ steps - signs * trial)[..., axes]
        on_grid = (np.abs(offsets - np.rint(offsets)) < 1e-9).all(2)
        return bool(on_grid.any(0).all())

    trials = [np.where(kept, shift, 0.0) for kept in product((True, False), repeat=3)]
    return max(filter(is_symmetric, trials), key=np.count_nonzero)
