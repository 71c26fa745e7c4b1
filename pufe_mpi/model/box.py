"""The box that a molecule or a slab is solved in, so that the user's vacuum does not matter."""

from dataclasses import dataclass, replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.model.crystal import Crystal

_NEARER = 0.5  # bohr: an atom may come this far into the margin before the box is made anew
_FARTHER = 3.0  # bohr: likewise, the margin may grow by this much
_TILT = 0.1  # radians that a slab may turn and keep its box
_WORTH_TURNING = 0.8  # the box follows the principal axes if they leave less of its volume
_TYPICAL_VACUUM = 15  # bohr, on both sides together, in that comparison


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
            periodic=np.array(crystal.pbc),
            axes=axes,
            lower=heights.min(0) - margin,
            lengths=np.ptp(heights, axis=0) + 2 * margin,
            margin=margin,
        )

    def holding(self, crystal: Crystal, margin: float) -> "Box":
        """This box while it fits, or else a new one around the atoms.

        The new one keeps each length that will still do, so a molecule that turns soon has a box
        for every direction.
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
        misfits = (spare < -_NEARER) | (spare > 2 * _FARTHER)
        lengths = np.where(misfits, wanted.lengths, self.lengths)
        return replace(wanted, lower=wanted.lower - (lengths - wanted.lengths) / 2, lengths=lengths)

    @property
    def corner(self) -> Array:
        return self.lower @ self.axes

    def enclose(self, crystal: Crystal) -> Crystal:
        """`crystal` with this box as its cell, and the corner as its origin."""
        cell = crystal.cell.copy()
        cell[~self.periodic] = self.axes * self.lengths[:, None]
        scaled = (crystal.positions - self.corner) @ np.linalg.inv(cell)
        return replace(crystal, cell=cell, scaled_positions=scaled)

    def is_parallel_to(self, other: "Box") -> bool:
        if not np.array_equal(self.periodic, other.periodic):
            return False
        return bool(np.abs(self.axes - other.axes).max() <= _TILT)

    def within(self, other: "Box") -> tuple[Array, Array] | None:
        """This box's corner and sides in a parallel one's lattice coordinates; None if equal."""
        if np.array_equal([self.lower, self.lengths], [other.lower, other.lengths]):
            return None
        corner = np.zeros(3)
        sides = np.ones(3)
        corner[~self.periodic] = (self.lower - other.lower) / other.lengths
        sides[~self.periodic] = self.lengths / other.lengths
        return corner, sides


def _best_axes(crystal: Crystal) -> Array:
    """A slab's normal or x, y and z; or the atoms' principal axes, if that saves much room."""
    plain = np.eye(3)
    if any(crystal.pbc):
        plain = _perpendicular(crystal.cell[~np.array(crystal.pbc)], crystal)
    heights = crystal.positions @ plain.T
    heights -= heights.mean(0)
    principal = np.linalg.eigh(heights.T @ heights)[1].T @ plain

    def volume(axes: Array) -> float:
        return np.prod(np.ptp(crystal.positions @ axes.T, axis=0) + _TYPICAL_VACUUM)

    return principal if volume(principal) < _WORTH_TURNING * volume(plain) else plain


def _perpendicular(directions: Array, crystal: Crystal) -> Array:
    """The orthonormal rows nearest to `directions` that are normal to the periodic vectors."""
    plane = np.linalg.qr(crystal.cell[np.array(crystal.pbc)].T)[0]
    left, _, right = np.linalg.svd(directions - directions @ plane @ plane.T, full_matrices=False)
    return left @ right
