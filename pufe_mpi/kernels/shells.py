"""Atom-centred functions R(r) Y_lm on batches of points."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels.harmonics import gradient_terms
from pufe_mpi.kernels.library import call
from pufe_mpi.kernels.spline import STEP, RadialSpline

VALUES, GRADIENTS, LAPLACIANS = 1, 2, 4  # as in shells.h
_CHUNK = 72


class _Table(ctypes.Structure):
    _fields_ = [("step", ctypes.c_double), ("arrays", ctypes.c_void_p * 5)]


class ShellTable:
    """Radial splines, packed for the kernels. A shell is one of them with its 2l + 1 harmonics."""

    def __init__(self, splines: Sequence[RadialSpline]) -> None:
        self.sizes = np.array([2 * spline.l + 1 for spline in splines], np.int64)
        self.radii = np.array([spline.radius for spline in splines])
        lengths = np.array([len(spline.cubics) for spline in splines], np.int64)
        shells = np.stack([self.sizes // 2, np.cumsum(lengths) - lengths, lengths - 1], 1)
        cubics = np.concatenate([np.zeros((0, 4)), *(spline.cubics for spline in splines)])
        # the kernels read one row beyond either end
        rough = np.pad(cubics.astype(np.float32), ((1, 1), (0, 0)))[1:]
        self._arrays = (cubics, rough, shells, *gradient_terms())
        self._table = _Table(STEP, tuple(array.ctypes.data for array in self._arrays))
        self.pointer = ctypes.c_void_p(ctypes.addressof(self._table))


@dataclass(frozen=True, eq=False)
class PlacedShells:
    """Shells put on `centres` (sites, 3). `items` (n, 3) has rows (site, shell, first row), grouped
    by site.

    Items that share rows are summed. Points are (3, n), and `scale` (n,) multiplies every function.
    """

    table: ShellTable
    centres: Array
    items: Array
    rows: int

    def values(self, points: Array, scale: Array, laplacian: bool = False) -> Array:
        """(rows, n): the functions, or their Laplacians."""
        return self._tabulated(points, scale, LAPLACIANS if laplacian else VALUES, 1)[0]

    def values_and_gradients(self, points: Array, scale: Array) -> Array:
        """(4, rows, n): the values, then the Cartesian gradients."""
        return self._tabulated(points, scale, VALUES | GRADIENTS, 4)

    def _tabulated(self, points: Array, scale: Array, kind: int, parts: int) -> Array:
        out = np.empty((parts, self.rows, len(scale)))
        work = np.empty((parts, self.rows, _CHUNK))
        call("tabulate", *self._arguments(points, scale), kind, out, work)
        return out

    def differentiate(
        self, points: Array, scale: Array, a: Array, b: Array | None
    ) -> tuple[Array, Array]:
        """For L = Σ a values + b · gradients and d = point - centre: Σ ∂L/∂d by site, and Σ ∂L/∂d ⊗
        d."""
        by_site = np.zeros((len(self.centres), 3))
        virial = np.zeros((3, 3))
        b = None if b is None else np.ascontiguousarray(b)
        work = np.zeros((4, self.rows, _CHUNK))
        call(
            "differentiate",
            *self._arguments(points, scale),
            np.ascontiguousarray(a),
            b,
            by_site,
            virial,
            work,
        )
        return by_site, virial

    def _arguments(self, points: Array, scale: Array) -> tuple[Array | int | ctypes.c_void_p, ...]:
        return (
            self.table.pointer,
            points,
            scale,
            len(scale),
            self.centres,
            self.items,
            len(self.items),
            self.rows,
        )
