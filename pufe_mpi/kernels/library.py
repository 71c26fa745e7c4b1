"""Loads the compiled library."""

import ctypes
from functools import cache
from importlib.util import find_spec

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError


@cache
def library() -> ctypes.CDLL:
    spec = find_spec("pufe_mpi.kernels._compiled")
    if spec is None or spec.origin is None:
        raise InputError(
            "the compiled kernels are missing: run scripts/setup, or install the package with pip"
        )
    return ctypes.CDLL(spec.origin)


def call(name: str, *arguments: Array | int | ctypes.c_void_p | None) -> int:
    """Call a kernel with contiguous arrays as pointers, integers as int64 and None as null."""
    converted: list[object] = []
    for argument in arguments:
        if argument is None or isinstance(argument, ctypes.c_void_p):
            converted.append(argument)
        elif isinstance(argument, int):
            converted.append(ctypes.c_int64(argument))
        elif argument.flags.c_contiguous:
            converted.append(ctypes.c_void_p(argument.ctypes.data))
        else:
            raise ValueError(f"{name} needs contiguous arrays")
    return int(getattr(library(), name)(*converted))
