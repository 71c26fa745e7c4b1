"""The array type of annotations; docstrings give shapes and scalar types."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
