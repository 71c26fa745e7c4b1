"""Indexed operations that NumPy does slowly."""

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels.library import call


def add_rows(matrix: Array, rows: Array, columns: Array | None, part: Array) -> None:
    """matrix[np.ix_(rows, columns)] += part for real arrays; with no `columns`, matrix[rows] += part."""
    if part.size:
        call("add_rows", matrix, matrix.size // len(matrix), rows, len(rows), columns, part.size // len(rows), part)


def number_keys(keys: Array) -> tuple[Array, Array]:
    """The distinct int64 keys in order of first appearance, and each key's place among them."""
    bits = max(4, int(1.3 * len(keys)).bit_length())
    distinct, numbers = np.empty(len(keys), np.int64), np.empty(len(keys), np.int32)
    found = call("number_keys", len(keys), keys, bits, np.zeros(1 << bits, np.int32), distinct, numbers)
    return distinct[:found].copy(), numbers
