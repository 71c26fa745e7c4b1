"""Sums over lattice vectors between real pair lists and the matrices of one k-point."""

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels.library import call


def bloch_sum(slots: Array, shifts: Array, values: Array, phases: Array, size: int) -> Array:
    """matrix[slots] += phases[shifts] values, from zero; slots are int64, shifts int32."""
    matrix = np.zeros(size, phases.dtype)
    call("bloch_sum", len(slots), slots, shifts, values, phases, int(np.iscomplexobj(phases)), matrix)
    return matrix


def bloch_unfold(slots: Array, shifts: Array, values: Array, phases: Array, matrix: Array) -> None:
    """values += Re(phases[shifts] matrix[slots])."""
    matrix = np.ascontiguousarray(matrix, phases.dtype)
    call("bloch_unfold", len(slots), slots, shifts, values, phases, int(np.iscomplexobj(phases)), matrix)
