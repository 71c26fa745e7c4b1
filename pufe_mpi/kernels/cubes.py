"""Small matrices along the three axes of many cubes. A field is a flat array: cube by cube, each in
C order."""

from collections.abc import Sequence

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels.library import call


class CubeMaps:
    """`matrices[cube][axis]` take the values along that axis to new ones."""

    def __init__(self, matrices: Sequence[Sequence[Array]]) -> None:
        shapes = np.array([[each.shape for each in three] for three in matrices], np.int64).reshape(
            -1, 3, 2
        )
        entries = np.concatenate(
            [np.zeros(0), *(each for three in matrices for each in three)], None
        )
        self._maps = (len(shapes), shapes, entries)
        self._longest = int(shapes.max(initial=1))
        self._sizes = shapes.prod(1).sum(0).tolist()

    def apply(self, field: Array, transposed: bool = False) -> Array:
        """All three matrices, or their transposes."""
        out = np.empty(self._sizes[transposed])
        call(
            "map_cubes",
            *self._maps,
            transposed,
            np.ascontiguousarray(field),
            out,
            self._longest,
            self._work(),
        )
        return out

    def gradient(self, dual: Array, field: Array) -> Array:
        """(3, points): `dual` times the derivatives along the axes, if that is what the matrices
        give."""
        out = np.empty((3, len(field)))
        arrays = (np.ascontiguousarray(dual), len(field), np.ascontiguousarray(field))
        call("cube_gradients", *self._maps, *arrays, out, self._work())
        return out

    def gradient_adjoint(self, dual: Array, flux: Array, weights: Array) -> Array:
        """The field v with Σ weights v f = Σ weights flux · gradient(f) for every f."""
        out = np.empty(len(weights))
        arrays = (np.ascontiguousarray(dual), len(weights), np.ascontiguousarray(flux))
        call("cube_gradients_adjoint", *self._maps, *arrays, weights, out, self._work())
        return out

    def _work(self) -> Array:
        return np.empty(3 * self._longest**3)
