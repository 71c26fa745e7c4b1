"""Indexed operations that NumPy does slowly."""

from functools import cached_property

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels.library import call


def add_rows(matrix: Array, rows: Array, part: Array) -> None:
    """np.add.at(matrix, rows, part), for int32 `rows` of four real numbers."""
    call("add_rows", matrix, rows, len(rows), part)


def number_keys(keys: Array) -> tuple[Array, Array]:
    """The distinct int64 keys in order of first appearance, and each key's place among them."""
    bits = max(4, int(1.3 * len(keys)).bit_length())
    distinct, numbers = np.empty(len(keys), np.int64), np.empty(len(keys), np.int32)
    found = call("number_keys", len(keys), keys, bits, np.zeros(1 << bits, np.int32), distinct, numbers)
    return distinct[:found].copy(), numbers


class SparseMap:
    """A matrix with a few entries a row. SciPy's would add to the start-up time of every run."""

    def __init__(self, rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> None:
        order, self._entries, self._shape = np.argsort(rows, kind="stable"), (rows, columns, values), shape
        self._compressed = np.searchsorted(rows[order], np.arange(shape[0] + 1)), columns[order], values[order]

    @cached_property
    def transposed(self) -> "SparseMap":
        rows, columns, values = self._entries
        return SparseMap(columns, rows, values, self._shape[::-1])

    def around(self, matrix: Array, right: "SparseMap") -> Array:
        """This times `matrix` times the transpose of `right`."""
        out, width = np.empty((self._shape[0], right._shape[0])), matrix.shape[1]
        factors = len(out), *self._compressed, out.shape[1], *right._compressed
        call("sparse_congruence", *factors, np.ascontiguousarray(matrix), width, np.empty(8 * width), out)
        return out
