"""The box that a molecule or a slab is solved in. With open boundaries the user's cell has no say
in the answer."""

from dataclasses import dataclass, replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.model.crystal import Crystal

# bohr: by how much a face may miss the margin before the box is made anew
_NEARER, _FARTHER = 0.5, 3.0
_TILT = 0.1  # radians that a slab may turn and keep its box
_WORTH_TURNING = 0.8  # of the volume


@dataclass(frozen=True, eq=False)
class Box:
    """It takes the place of the lattice vectors that are not `periodic`.

    Along each of their `axes` (n, 3), which are orthonormal and perpendicular to the periodic
    vectors, it reaches from `lower` to `lower + lengths`, in bohr from the user's origin. It was
    made to leave `margin` beyond the atoms.
    """

    periodic: Array
    axes: Array
    lower: Array
    lengths: Array
    margin: float

    @classmethod
    def around(cls, crystal: Crystal, margin: float, axes: Array | None = None) -> "Box":
        """With `margin` from each face to the nearest atom."""
        axes = _best_axes(crystal) if axes is None else axes
        heights = crystal.positions @ axes.T
        return cls(
            np.array(crystal.pbc),
            axes,
            heights.min(0) - margin,
            np.ptp(heights, axis=0) + 2 * margin,
            margin,
        )

    def holding(self, crystal: Crystal, margin: float) -> "Box":
        """This box while it fits. Or else one around the atoms, which keeps each length that will
        still do.

        So a molecule that turns soon has a box for every direction.
        """
        axes = _perpendicular(self.axes, crystal)
        if np.abs(axes - self.axes).max() > _TILT:
            return Box.around(crystal, margin)
        wanted = Box.around(crystal, margin, axes)
        if margin != self.margin:
            return wanted
        spare = self.lengths - wanted.lengths
        below = wanted.lower - self.lower
        if np.minimum(below, spare - below).min() >= -_NEARER and spare.max() <= 2 * _FARTHER:
            return self if np.abs(axes - self.axes).max() < 1e-12 else replace(self, axes=axes)
        lengths = np.where(
            (spare < -_NEARER) | (spare > 2 * _FARTHER), wanted.lengths, self.lengths
        )
        return replace(wanted, lower=wanted.lower - (lengths - wanted.lengths) / 2, lengths=lengths)

    @property
    def corner(self) -> Array:
        return self.lower @ self.axes

    def enclose(self, crystal: Crystal) -> Crystal:
        """`crystal` with this box as its cell, and the corner as its origin."""
        cell = crystal.cell.copy()
        cell[~self.periodic] = self.axes * self.lengths[:, None]
        return replace(
            crystal,
            cell=cell,
            scaled_positions=(crystal.positions - self.corner) @ np.linalg.inv(cell),
        )

    def is_parallel_to(self, other: "Box") -> bool:
        return np.array_equal(self.periodic, other.periodic) and bool(
            np.abs(self.axes - other.axes).max() <= _TILT
        )

    def within(self, other: "Box") -> tuple[Array, Array] | None:
        """This box's corner (3,) and sides (3,) in the lattice coordinates of a parallel one, if
        they differ."""
        if np.array_equal([self.lower, self.lengths], [other.lower, other.lengths]):
            return None
        corner = np.zeros(3)
        sides = np.ones(3)
        corner[~self.periodic] = (self.lower - other.lower) / other.lengths
        sides[~self.periodic] = self.lengths / other.lengths
        return corner, sides


def _best_axes(crystal: Crystal) -> Array:
    """A slab's normal or x, y and z; or the atoms' principal axes, if that saves much room."""
    own = (
        _perpendicular(crystal.cell[~np.array(crystal.pbc)], crystal)
        if any(crystal.pbc)
        else np.eye(3)
    )
    heights = crystal.positions @ own.T
    heights -= heights.mean(0)
    principal = np.linalg.eigh(heights.T @ heights)[1].T @ own
    before, after = (
        np.prod(np.ptp(crystal.positions @ axes.T, axis=0) + 15) for axes in (own, principal)
    )
    return principal if after < _WORTH_TURNING * before else own


def _perpendicular(directions: Array, crystal: Crystal) -> Array:
    """The orthonormal rows nearest to `directions` that are perpendicular to the periodic lattice
    vectors."""
    plane = np.linalg.qr(crystal.cell[np.array(crystal.pbc)].T)[0]
    left, _, right = np.linalg.svd(directions - directions @ plane @ plane.T, full_matrices=False)
    return left @ right
