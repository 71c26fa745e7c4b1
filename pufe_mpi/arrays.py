"""The array type of annotations, its precisions, a bounded store, and the range of indices."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pufe_mpi.errors import InputError

Array = NDArray[Any]  # docstrings give shapes and scalar types

MAX_INT32 = 2**31 - 1


def single(array: Array) -> Array:
    """In single precision."""
    return np.asarray(array, np.complex64 if np.iscomplexobj(array) else np.float32, order="C")


def double(array: Array) -> Array:
    return array.astype(np.result_type(array.dtype, float), copy=False)


def is_single(array: Array) -> bool:
    return array.dtype in (np.float32, np.complex64)


def as_real(array: Array) -> Array:
    """A view in which each complex column is two real ones."""
    return array.view(array.real.dtype)


class KeptArrays:
    """Keeps arrays by key until its `room`, in bytes, is used up. They must not be written to."""

    def __init__(self, room: float = 0.0) -> None:
        self.room = room
        self._arrays: dict[Hashable, Array] = {}
        self._bytes = 0

    def get(self, key: Hashable, make: Callable[[], Array]) -> Array:
        if key in self._arrays:
            return self._arrays[key]
        array = make()
        if self._bytes + array.nbytes <= self.room:
            self._arrays[key] = array
            self._bytes += array.nbytes
        return array


def require_int32(count: int, things: str, cure: str) -> None:
    """Refuse more `things` than 32-bit indices can number.

    If `count` differs between the ranks, call this within `parallel.together`.
    """
    if count > MAX_INT32:
        raise InputError(
            f"{count:,} {things} are more than 32-bit indices can number ({MAX_INT32:,}); {cure}"
        )
