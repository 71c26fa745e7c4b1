"""Radial functions of finite range, as cubic splines on the knots that the kernels expect."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pufe_mpi.arrays import Array

STEP = 0.005  # bohr; a Gaussian of width 0.1, the hardest in the tables, is then exact to 1e-7
_FILTER_REACH = 28  # knots, over which (2 - √3)^n falls to the rounding error


def knots(radius: float) -> Array:
    return STEP * np.arange(int(np.ceil(radius / STEP - 1e-9)) + 1)


@dataclass(frozen=True, eq=False)
class RadialSpline:
    """R(r) of a function R(r) Y_lm, from its `samples` at the knots.

    It has the parity (-1)^l, and is zero past the last knot.
    """

    l: int
    samples: Array

    @classmethod
    def of(cls, function: Callable[[Array], Array], radius: float, l: int = 0) -> "RadialSpline":
        return cls(l, np.asarray(function(knots(radius)), float))

    @property
    def radius(self) -> float:
        return STEP * (len(self.samples) - 1)

    def times(self, factor: float) -> "RadialSpline":
        return RadialSpline(self.l, factor * self.samples)

    @cached_property
    def cubics(self) -> Array:
        """(intervals + 1, 4): the coefficients of 1, t, t², t³ for t from 0 to 1; then zeros."""
        b = self._b_spline_coefficients()
        b0 = b[:-3]
        b1 = b[1:-2]
        b2 = b[2:-1]
        b3 = b[3:]
        powers = [b0 + 4 * b1 + b2, 3 * (b2 - b0), 3 * (b0 - 2 * b1 + b2), b3 - b0 + 3 * (b1 - b2)]
        cubics = np.stack(powers, axis=1) / 6
        # Rounding must not leave a cusp at r = 0, where the kernels divide by r².
        cubics[0, : min(self.l, 2)] = 0
        cubics[0, 1 + self.l % 2] = 0
        return np.concatenate([cubics, np.zeros((1, 4))])

    def _b_spline_coefficients(self) -> Array:
        """The samples, continued beyond both ends, and convolved with √3 (√3 - 2)^|n|."""
        y = np.concatenate([np.zeros(1) if self.l else self.samples[:1], self.samples[1:]])
        margin = _FILTER_REACH + 1
        y = np.pad(y, (margin, 0), mode="reflect", reflect_type="odd" if self.l % 2 else "even")
        y = np.pad(y, (0, margin), mode="reflect", reflect_type="odd")
        distances = np.abs(np.arange(-_FILTER_REACH, _FILTER_REACH + 1))
        return np.convolve(y, np.sqrt(3) * (np.sqrt(3) - 2) ** distances, mode="valid")

    def __call__(self, r: Array) -> Array:
        (c0, c1, c2, c3), t = self._locate(r)
        return c0 + t * (c1 + t * (c2 + t * c3))

    def slope(self, r: Array) -> Array:
        (_, c1, c2, c3), t = self._locate(r)
        return (c1 + t * (2 * c2 + 3 * t * c3)) / STEP

    def _locate(self, r: Array) -> tuple[Array, Array]:
        interval = np.minimum((r / STEP).astype(int), len(self.cubics) - 1)
        return np.moveaxis(self.cubics[interval], -1, 0), r / STEP - interval


def spherical(samples: Array) -> RadialSpline:
    """The shell whose R(r) Y_00 has these samples."""
    return RadialSpline(0, np.sqrt(4 * np.pi) * samples)
