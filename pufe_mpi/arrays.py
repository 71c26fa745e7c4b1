"""The array type of annotations, and its precision; docstrings give shapes and scalar types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def single(array: Array) -> Array:
    """In single precision."""
    return np.asarray(array, np.complex64 if np.iscomplexobj(array) else np.float32, order="C")


def double(array: Array) -> Array:
    return array.astype(np.result_type(array.dtype, float), copy=False)


def is_single(array: Array) -> bool:
    return array.dtype in (np.float32, np.complex64)
