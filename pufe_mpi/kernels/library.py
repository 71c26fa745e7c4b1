"""Loads the compiled library, and calls it with arguments that are checked against a signature."""

import ctypes
from collections.abc import Sequence
from functools import cache, cached_property
from importlib.util import find_spec
from typing import Any

from pufe_mpi.errors import InputError
from pufe_mpi.kernels.parameters import (
    Address,
    Arguments,
    Expression,
    Integer,
    Parameter,
    Refusal,
    Scratch,
)

_CURE = "run scripts/setup, or install the package with pip"


class SignatureError(TypeError):
    """Arguments do not fit a signature. That is a fault of the program, and not of its input."""


@cache
def library() -> ctypes.CDLL:
    spec = find_spec("pufe_mpi.kernels._compiled")
    if spec is None or spec.origin is None:
        raise InputError(f"the compiled kernels are missing: {_CURE}")
    return ctypes.CDLL(spec.origin)


class Signature:
    """`parameters` have the names and the order that they have in C.

    The arguments must also meet each condition in `requires`.
    """

    def __init__(self, name: str, requires: Sequence[str] = (), **parameters: Parameter) -> None:
        self.name = name
        self.parameters = parameters
        self._conditions = [Expression(condition) for condition in requires]
        self._sizes = [
            (key, parameter.source)
            for key, parameter in parameters.items()
            if isinstance(parameter, Integer) and parameter.source
        ]
        scratch = {key for key, parameter in parameters.items() if isinstance(parameter, Scratch)}
        self._passed = parameters.keys() - scratch - {key for key, _ in self._sizes}
        # Integers are checked first, since shapes are made of them.
        self._steps = [
            (place, key, parameter.convert)
            for place, (key, parameter) in enumerate(parameters.items())
        ]
        self._steps.sort(key=lambda step: not isinstance(parameters[step[1]], Integer))

    def convert(self, arguments: Arguments) -> list[Any]:
        """What C gets, in its order. `arguments` is completed with the computed sizes."""
        if not self._passed.issuperset(arguments):
            raise SignatureError(f"{self.name} takes no {min(arguments.keys() - self._passed)}")
        converted = [None] * len(self._steps)
        try:
            for key, source in self._sizes:
                arguments[key] = source.value(arguments)
            for place, key, convert in self._steps:
                converted[place] = convert(arguments.setdefault(key), arguments)
        except Refusal as refusal:
            raise SignatureError(f"{self.name}: {key} {refusal}") from None
        for condition in self._conditions:
            if not condition.value(arguments):
                raise SignatureError(f"{self.name} requires {condition.text}")
        return converted


class Kernel(Signature):
    """A C function, which is called with keywords. It `returns` a ctypes type, or nothing."""

    def __init__(
        self, name: str, requires: Sequence[str] = (), returns: Any = None, **parameters: Parameter
    ) -> None:
        super().__init__(name, requires, **parameters)
        self.returns = returns

    def __call__(self, **arguments: object) -> Any:
        converted = self.convert(arguments)
        return self._function(*converted)

    @cached_property
    def _function(self) -> Any:
        function = getattr(library(), self.name, None)
        if function is None:
            raise InputError(f"the compiled kernels are out of date, and lack {self.name}: {_CURE}")
        function.restype = self.returns
        return function


def in_both_precisions(
    name: str, requires: Sequence[str] = (), returns: Any = None, **parameters: Parameter
) -> dict[bool, Kernel]:
    """A kernel's two versions, by whether they work in single precision."""
    singles = {key: parameter.in_single() for key, parameter in parameters.items()}
    return {
        False: Kernel(name, requires, returns, **parameters),
        True: Kernel(f"single_{name}", requires, returns, **singles),
    }


class Structure(Signature):
    """A C structure. Calling this with keywords makes one."""

    def __call__(self, **members: object) -> "Record":
        return Record(self, members)

    @cached_property
    def c_type(self) -> Any:
        fields = [(key, parameter.c_type) for key, parameter in self.parameters.items()]
        return type(self.name, (ctypes.Structure,), {"_fields_": fields})


class Record:
    """One C structure, in `memory`. Its members, as they were given, are attributes too.

    Shapes can thus refer to them, and their arrays live as long as the record does.
    """

    def __init__(self, structure: Structure, members: Arguments) -> None:
        self.structure = structure
        self.memory = structure.c_type(*structure.convert(members))
        self.address = Address.from_buffer(self.memory)
        vars(self).update(members)

    def replace(self, key: str, value: object, **sizes: int) -> None:
        """Set one member. `sizes` are those that a kernel has changed, if its shape needs any."""
        try:
            converted = self.structure.parameters[key].convert(value, vars(self) | sizes)
        except Refusal as refusal:
            raise SignatureError(f"{self.structure.name}: {key} {refusal}") from None
        setattr(self.memory, key, converted)
        setattr(self, key, value)


class Pointer(Parameter):
    """To a record of `structure`."""

    def __init__(self, structure: Structure, written: bool = False) -> None:
        self.structure = structure
        self.written = written

    def convert(self, value: Any, arguments: Arguments) -> Any:
        if not isinstance(value, Record) or value.structure is not self.structure:
            raise Refusal(f"must be a record of the structure {self.structure.name}")
        return value.address
