"""Indexed operations that NumPy does slowly."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels.library import call


def add_rows(matrix: Array, rows: Array, part: Array) -> None:
    """np.add.at(matrix, rows, part), for int32 `rows` of four real numbers."""
    call("add_rows", matrix, rows, len(rows), part)


def number_keys(
    tables: Sequence[tuple[Array, Array, Array]], wanted: Array, span: int
) -> tuple[Array, Array]:
    """The distinct keys in rising order, and each key's place among them, or -1 if it is not
    `wanted`.

    Each of `tables` has majors, offsets and minors, and the keys major_i × `span` + offset_i +
    minor_j in C order. The last two add up to less than `span`.
    """
    runs = [np.zeros((0, 5), np.int64)]
    minors = [np.zeros(0, np.int64)]
    first = np.zeros(2, int)
    for majors, offsets, own in tables:
        places = first[1] + len(own) * np.arange(len(majors))
        runs.append(np.stack(np.broadcast_arrays(majors, offsets, first[0], places, len(own)), 1))
        minors.append(own)
        first += len(own), len(own) * len(majors)
    joined = np.concatenate(runs)
    places = wanted - np.int32(1)
    distinct = np.empty(wanted.sum(), np.int64)
    keys = (
        len(joined),
        joined[np.argsort(joined[:, 0], kind="stable")],
        np.concatenate(minors),
        span,
    )
    room = np.empty(span // 64 + 1, np.uint64), np.empty(span // 64 + 1, np.int32)
    return distinct[: call("number_keys", *keys, *room, places, distinct)], places


class SparseMap:
    """A matrix with a few entries a row. SciPy's would add to the start-up time of every run."""

    def __init__(self, rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> None:
        order = np.argsort(rows, kind="stable")
        self._entries = (rows, columns, values)
        self._shape = shape
        self._compressed = (
            np.searchsorted(rows[order], np.arange(shape[0] + 1)),
            columns[order],
            values[order],
        )

    @cached_property
    def transposed(self) -> "SparseMap":
        rows, columns, values = self._entries
        return SparseMap(columns, rows, values, self._shape[::-1])

    def around(self, matrix: Array, right: "SparseMap") -> Array:
        """This times `matrix` times the transpose of `right`."""
        out = np.empty((self._shape[0], right._shape[0]))
        width = matrix.shape[1]
        factors = len(out), *self._compressed, out.shape[1], *right._compressed
        call(
            "sparse_congruence",
            *factors,
            np.ascontiguousarray(matrix),
            width,
            np.empty(8 * width),
            out,
        )
        return out
