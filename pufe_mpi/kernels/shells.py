"""Atom-centred functions R(r) Y_lm on batches of points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels import signatures
from pufe_mpi.kernels.harmonics import gradient_terms
from pufe_mpi.kernels.signatures import GRADIENTS, LAPLACIANS, VALUES
from pufe_mpi.kernels.spline import STEP, RadialSpline


class ShellTable:
    """Radial splines, packed for the kernels. A shell is one of them with its 2l + 1 harmonics."""

    def __init__(self, splines: Sequence[RadialSpline]) -> None:
        self.sizes = np.array([2 * spline.l + 1 for spline in splines], np.int64)
        self.radii = np.array([spline.radius for spline in splines])
        lengths = np.array([len(spline.cubics) for spline in splines], np.int64)
        first_intervals = np.cumsum(lengths) - lengths
        cubics = np.concatenate([np.zeros((0, 4)), *(spline.cubics for spline in splines)])
        # In single precision the kernels read one row beyond either end.
        padded = np.pad(cubics.astype(np.float32), ((1, 1), (0, 0)))
        terms, factors = gradient_terms()
        self.record = signatures.Table(
            step=STEP,
            cubics=cubics,
            single_cubics=padded[1:],
            shells=np.stack([self.sizes // 2, first_intervals, lengths - 1], axis=1),
            terms=terms,
            factors=factors,
        )


@dataclass(frozen=True, eq=False)
class PlacedShells:
    """Shells put on `centres` (sites, 3).

    `items` (n, 3) has rows (site, shell, first row), grouped by site. Items that share rows are
    summed. Points are (3, n), and `scale` (n,) multiplies every function.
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
        signatures.tabulate(
            table=self.table.record,
            points=points,
            scale=scale,
            centres=self.centres,
            items=self.items,
            rows=self.rows,
            kind=kind,
            out=out,
        )
        return out

    def differentiate(
        self, points: Array, scale: Array, a: Array, b: Array | None
    ) -> tuple[Array, Array]:
        """Σ ∂L/∂d by site, and the virial Σ ∂L/∂d ⊗ d.

        Here L = Σ a values + b · gradients, and d = point - centre.
        """
        by_site = np.zeros((len(self.centres), 3))
        virial = np.zeros((3, 3))
        signatures.differentiate(
            table=self.table.record,
            points=points,
            scale=scale,
            centres=self.centres,
            items=self.items,
            rows=self.rows,
            a=np.ascontiguousarray(a),
            b=None if b is None else np.ascontiguousarray(b),
            by_site=by_site,
            virial=virial,
        )
        return by_site, virial
