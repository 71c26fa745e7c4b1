"""Small matrices along the three axes of many cubes.

A field is a flat array: cube by cube, each in C order.
"""

from collections.abc import Sequence

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels import signatures


class CubeMaps:
    """`matrices[cube][axis]` take the values along that axis to new ones."""

    def __init__(self, matrices: Sequence[Sequence[Array]]) -> None:
        in_turn = [matrix for by_axis in matrices for matrix in by_axis]
        shapes = np.array([matrix.shape for matrix in in_turn], np.int64).reshape(-1, 3, 2)
        entries = np.concatenate([np.zeros(0), *in_turn], axis=None)
        self._cubes = signatures.Cubes(shapes=shapes, matrices=entries)

    def apply(self, field: Array, transposed: bool = False) -> Array:
        """All three matrices, or their transposes."""
        memory = self._cubes.memory
        out = np.empty(memory.size_in if transposed else memory.size_out)
        signatures.map_cubes(cubes=self._cubes, transposed=transposed, field=field.ravel(), out=out)
        return out

    def gradient(self, dual: Array, field: Array) -> Array:
        """(3, points): `dual` times the derivatives along the axes, which the matrices give."""
        gradient = np.empty((3, len(field)))
        signatures.cube_gradients(
            cubes=self._cubes,
            dual=np.ascontiguousarray(dual),
            field=np.ascontiguousarray(field),
            gradient=gradient,
        )
        return gradient

    def gradient_adjoint(self, dual: Array, flux: Array, weights: Array) -> Array:
        """The field v with Σ weights v f = Σ weights flux · gradient(f) for every f."""
        field = np.empty(len(weights))
        signatures.cube_gradients_adjoint(
            cubes=self._cubes,
            dual=np.ascontiguousarray(dual),
            flux=np.ascontiguousarray(flux),
            weights=weights,
            field=field,
        )
        return field
