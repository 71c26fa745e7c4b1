"""Indexed operations that NumPy does slowly."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels import signatures


def add_rows(matrix: Array, rows: Array, part: Array) -> None:
    """np.add.at(matrix, rows, part), for int32 `rows` of four real numbers."""
    signatures.add_rows(matrix=matrix, rows=rows, part=part)


def number_keys(
    tables: Sequence[tuple[Array, Array, Array]], wanted: Array, span: int
) -> tuple[Array, Array]:
    """The distinct `wanted` keys in rising order, and each key's int32 place among them, or -1.

    Each of `tables` has majors, offsets and minors, and the keys major_i × `span` + offset_i +
    minor_j in C order. The last two add up to less than `span`.
    """
    # A run is the keys of one i: (major, offset, first minor, first key, count).
    runs = [np.zeros((0, 5), np.int64)]
    all_minors = [np.zeros(0, np.int64)]
    first_minor = 0
    first_key = 0
    for majors, offsets, minors in tables:
        first_keys = first_key + len(minors) * np.arange(len(majors))
        columns = np.broadcast_arrays(majors, offsets, first_minor, first_keys, len(minors))
        runs.append(np.stack(columns, axis=1))
        all_minors.append(minors)
        first_minor += len(minors)
        first_key += len(minors) * len(majors)
    all_runs = np.concatenate(runs)
    places = wanted - np.int32(1)
    distinct = np.empty(wanted.sum(), np.int64)
    count = signatures.number_keys(
        runs=all_runs[np.argsort(all_runs[:, 0], kind="stable")],
        minors=np.concatenate(all_minors),
        span=span,
        places=places,
        distinct=distinct,
    )
    return distinct[:count], places


class SparseMap:
    """A matrix with a few entries a row. SciPy's would add to the start-up time of every run."""

    def __init__(self, rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> None:
        self._entries = (rows, columns, values)
        self._shape = shape
        by_row = np.argsort(rows, kind="stable")
        self._starts = np.searchsorted(rows[by_row], np.arange(shape[0] + 1))
        self._columns = columns[by_row]
        self._values = values[by_row]

    @cached_property
    def transposed(self) -> "SparseMap":
        rows, columns, values = self._entries
        return SparseMap(columns, rows, values, self._shape[::-1])

    def around(self, matrix: Array, right: "SparseMap") -> Array:
        """This times `matrix` times the transpose of `right`."""
        inner = (self._shape[1], right._shape[1])
        if matrix.shape != inner:
            raise ValueError(f"the maps need a matrix of shape {inner}, not {matrix.shape}")
        out = np.empty((self._shape[0], right._shape[0]))
        signatures.sparse_congruence(
            a_starts=self._starts,
            a_places=self._columns,
            a=self._values,
            b_starts=right._starts,
            b_places=right._columns,
            b=right._values,
            matrix=np.ascontiguousarray(matrix),
            out=out,
        )
        return out
