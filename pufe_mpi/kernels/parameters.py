"""The kinds of parameter that a kernel or a C structure can have. Each checks its argument.

Shapes and sizes are Python expressions in the other arguments, such as "count, 4" or "len(rows)".
"""

import ctypes
import operator
from copy import copy
from functools import cache
from types import CodeType
from typing import Any, NamedTuple

import numpy as np

Arguments = dict[str, Any]

# ctypes passes one of these as the address of its first byte. Making one from an array is several
# times as fast as `array.ctypes.data`, and fails unless the array is contiguous and writable.
Address: Any = ctypes.c_char * 0
POINTER = ctypes.POINTER(ctypes.c_char)

_MAX_INT64 = 2**63 - 1
_BUILTINS: dict[str, Any] = {}  # `eval` puts them here


class Refusal(Exception):
    """What is wrong with an argument. The text follows the argument's name."""


class Expression:
    def __init__(self, text: str) -> None:
        self.text = text
        self._code = _compiled(text)

    def value(self, arguments: Arguments) -> Any:
        try:
            return eval(self._code, _BUILTINS, arguments)
        except (AttributeError, IndexError, NameError, TypeError) as error:
            raise Refusal(f"needs {self.text}, which the arguments lack: {error}") from None


class Parameter:
    c_type: Any = POINTER

    def convert(self, value: Any, arguments: Arguments) -> Any:
        """What C gets for `value`, which is None if it was left out."""
        raise NotImplementedError

    def in_single(self) -> "Parameter":
        """The same parameter of the kernel's version in single precision."""
        return self


class Integer(Parameter):
    """An int64_t from `least` to `most`. With a `source` it is computed, and not passed."""

    c_type = ctypes.c_int64

    def __init__(self, least: int = 0, most: int = _MAX_INT64, source: str | None = None) -> None:
        self.least = least
        self.most = most
        self.source = Expression(source) if source else None

    def convert(self, value: Any, arguments: Arguments) -> ctypes.c_int64:
        try:
            number = operator.index(value)
        except TypeError:
            raise Refusal(f"must be an integer, not {_describe(value)}") from None
        if not self.least <= number <= self.most:
            raise Refusal(f"must be from {self.least} to {self.most}, not {number}")
        return ctypes.c_int64(number)


class Double(Parameter):
    c_type = ctypes.c_double

    def convert(self, value: Any, arguments: Arguments) -> ctypes.c_double:
        if not isinstance(value, int | float):
            raise Refusal(f"must be a number, not {_describe(value)}")
        return ctypes.c_double(value)


class Scalar(NamedTuple):
    """An array's scalar type, in the double and in the single version of a kernel."""

    double: type
    single: type


REAL = Scalar(np.float64, np.float32)
COMPLEX = Scalar(np.complex128, np.complex64)


class Buffer(Parameter):
    """A C-contiguous array. An `optional` one may be None, which C gets as a null pointer."""

    def __init__(self, scalar: type | Scalar, shape: str, written: bool, optional: bool) -> None:
        self._scalar = scalar if isinstance(scalar, Scalar) else Scalar(scalar, scalar)
        self.dtype: np.dtype = np.dtype(self._scalar.double)
        self.shape = Expression(f"({shape})" if "," in shape else f"({shape},)")
        self.written = written
        self.optional = optional

    def in_single(self) -> "Buffer":
        single = copy(self)
        single.dtype = np.dtype(self._scalar.single)
        return single

    def convert(self, value: Any, arguments: Arguments) -> Any:
        if value is None and self.optional:
            return None
        if not isinstance(value, np.ndarray) or value.dtype != self.dtype:
            raise Refusal(f"must be an array of {self.dtype}, not {_describe(value)}")
        shape = self.shape.value(arguments)
        if value.shape != shape:
            raise Refusal(f"must have the shape {self.shape.text} = {shape}, not {value.shape}")
        try:
            return Address.from_buffer(value)
        except TypeError:
            if not value.flags.c_contiguous:
                raise Refusal("must be contiguous, in C order") from None
            if self.written:
                raise Refusal("must be writable") from None
            return Address.from_address(value.ctypes.data)


class Scratch(Buffer):
    """Room to work in, which is allocated for each call, and not passed."""

    def __init__(self, scalar: type | Scalar, shape: str, zeroed: bool = False) -> None:
        super().__init__(scalar, shape, written=True, optional=False)
        self.allocate = np.zeros if zeroed else np.empty

    def convert(self, value: None, arguments: Arguments) -> Any:
        return Address.from_buffer(self.allocate(self.shape.value(arguments), self.dtype))


class Several(Parameter):
    """A structure's member such as `double *nodes[3]`, which is given as a sequence."""

    def __init__(self, *items: Parameter) -> None:
        self.items = items
        self.c_type = items[0].c_type * len(items)

    def convert(self, value: Any, arguments: Arguments) -> tuple[Any, ...]:
        if not isinstance(value, tuple | list) or len(value) != len(self.items):
            raise Refusal(f"must be a sequence of {len(self.items)}")
        pairs = zip(self.items, value, strict=True)
        return tuple([item.convert(each, arguments) for item, each in pairs])


def size(source: str, least: int = 0, most: int = _MAX_INT64) -> Integer:
    return Integer(least, most, source)


def reads(scalar: type | Scalar, shape: str, optional: bool = False) -> Buffer:
    return Buffer(scalar, shape, written=False, optional=optional)


def writes(scalar: type | Scalar, shape: str, optional: bool = False) -> Buffer:
    return Buffer(scalar, shape, written=True, optional=optional)


@cache
def _compiled(text: str) -> CodeType:
    return compile(text, "<signature>", "eval")


def _describe(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype}"
    return "None" if value is None else type(value).__name__
