"""The declared signatures are those of the C source, and arguments that misfit them are refused."""

import ctypes
import os
import re
import shlex
import subprocess
import sysconfig
from functools import cache

import numpy as np
import pytest
from kernel_coverage import declared
from launch import ROOT

from pufe_mpi.errors import InputError
from pufe_mpi.kernels import signatures
from pufe_mpi.kernels.element import ElementPoints, Tabulation
from pufe_mpi.kernels.indexing import add_rows
from pufe_mpi.kernels.library import Kernel, Pointer, SignatureError, Structure
from pufe_mpi.kernels.parameters import Buffer, Double, Integer, Several
from pufe_mpi.kernels.shells import PlacedShells, ShellTable
from pufe_mpi.kernels.spline import RadialSpline

# The scalars in the vector types of vectors.h
VECTORS = {"Four": "double", "FourFloats": "float", "Eight": "float"}
C_SCALARS = {
    "float64": "double",
    "complex128": "double",
    "float32": "float",
    "complex64": "float",
    "int32": "int32_t",
    "int64": "int64_t",
    "uint64": "uint64_t",
    "bool": "uint8_t",
}
C_RESULTS = {None: "void", ctypes.c_int: "int", ctypes.c_int64: "int64_t"}


@cache
def source():
    """All C files after the preprocessor, which writes out the versions for both precisions."""
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
    files = sorted((ROOT / "pufe_mpi" / "kernels").glob("*.c"))
    return subprocess.check_output([*compiler, "-E", "-P", "-DBASELINE_ONLY", *files], text=True)


def c_declarations(text, in_structure):
    """(name, type) for each name in one declaration, such as `const double *a, (*b)[3], c[2]`."""
    const, scalar, declarators = re.fullmatch(r"\s*(const )?(\w+)(.*)", text, re.DOTALL).groups()
    for declarator in declarators.replace("restrict", "").split(","):
        name = re.search(r"\w+", declarator)[0]
        length = re.search(rf"{name}\[(\d+)\]", declarator)
        # As a parameter, an array is a pointer.
        is_pointer = "*" in declarator or (length and not in_structure)
        kind = f"{const or ''}{VECTORS.get(scalar, scalar)} *" if is_pointer else scalar
        yield name, [kind] * int(length[1]) if length and in_structure else kind


def as_c(parameter):
    match parameter:
        case Integer():
            return "int64_t"
        case Double():
            return "double"
        case Several():
            return [as_c(item) for item in parameter.items]
        case Buffer():
            scalar = C_SCALARS[parameter.dtype.name]
        case Pointer():
            scalar = parameter.structure.name
    return f"{scalar} *" if parameter.written else f"const {scalar} *"


def as_declared(signature):
    return [(name, as_c(parameter)) for name, parameter in signature.parameters.items()]


@cache
def c_kernels():
    """By name, the result and the parameters of each exported function that C does not call."""
    definitions = re.findall(r"([^;{}]*?)\b(\w+) (\w+) ?\(([^;{}]*)\)\s*\{", source())
    return {
        name: (result, parameters)
        for qualifiers, result, name, parameters in definitions
        if "static" not in qualifiers and len(re.findall(rf" {name} ?\(", source())) == 1
    }


def test_every_kernel_is_declared():
    assert sorted(kernel.name for kernel in declared(Kernel)) == sorted(c_kernels())


@pytest.mark.parametrize("kernel", declared(Kernel), ids=lambda kernel: kernel.name)
def test_a_kernel_is_declared_as_it_is_defined(kernel):
    result, parameters = c_kernels()[kernel.name]
    defined = [pair for text in parameters.split(",") for pair in c_declarations(text, False)]
    assert as_declared(kernel) == defined
    assert C_RESULTS[kernel.returns] == result


@pytest.mark.parametrize("structure", declared(Structure), ids=lambda structure: structure.name)
def test_a_structure_is_declared_as_it_is_defined(structure):
    members = re.search(rf"struct \{{([^{{}}]*);\s*\}} {structure.name};", source())[1]
    defined = [pair for text in members.split(";") for pair in c_declarations(text, True)]
    assert as_declared(structure) == defined


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"rows": np.array([4, 1])}, "rows must be an array of int32, not an array of int64"),
        ({"rows": [4, 1]}, "rows must be an array of int32, not list"),
        ({"rows": None}, r"count needs len\(rows\)"),
        ({"part": None}, "part must be an array of float64, not None"),
        ({"part": np.ones((2, 4), ">f8")}, "part must be an array of float64"),
        ({"part": np.ones((2, 4), np.float32)}, "part must be an array of float64"),
        ({"part": np.ones((3, 4))}, r"part must have the shape \(count, 4\) = \(2, 4\), not \(3,"),
        ({"part": np.ones(8)}, "part must have the shape"),
        ({"part": np.ones((4, 2)).T}, "part must be contiguous"),
        ({"matrix": np.zeros((9, 3))}, "matrix must have the shape"),
        ({"matrix": np.zeros((18, 4))[::2]}, "matrix must be contiguous"),
        ({"matrix": read_only(np.zeros((9, 4)))}, "matrix must be writable"),
    ],
)
def test_an_array_that_misfits_is_refused_by_name(change, complaint):
    fitting = {"matrix": np.zeros((9, 4)), "rows": np.int32([4, 1]), "part": np.ones((2, 4))}
    arguments = fitting | change
    with pytest.raises(SignatureError, match=f"^add_rows: {complaint}"):
        add_rows(**arguments)
    assert not arguments["matrix"].any()


def test_an_input_may_be_read_only_or_empty():
    matrix = np.zeros((3, 4))
    add_rows(matrix, read_only(np.int32([2])), read_only(np.ones((1, 4))))
    add_rows(matrix, np.int32([]), np.ones((0, 4)))
    assert matrix.sum(axis=1).tolist() == [0, 0, 4]


def one_tile(**changes):
    arguments = {
        "rows": 4,
        "starts": np.array([0, 1]),
        "columns": np.int32([0]),
        "entries": np.ones((1, 4)),
        "a": np.ones((1, 12)),
        "y": np.zeros((4, 5)),
    }
    return arguments | changes


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"rows": 4.0}, ": rows must be an integer, not float"),
        ({"rows": -4}, ": rows must be from 0 to"),
        ({"rows": 2**64 + 4}, ": rows must be from 0 to"),
        ({"rows": 5}, ": starts must have the shape"),
        ({"starts": np.array([0, 2])}, ": columns must have the shape"),
        ({"a": np.ones((1, 5))}, " requires padded >= width"),
        ({"width": 5}, " takes no width"),
    ],
)
def test_sizes_that_misfit_are_refused(change, complaint):
    with pytest.raises(SignatureError, match=f"^column_product{complaint}"):
        signatures.column_product[False](**one_tile(**change))


def test_the_other_precision_is_refused():
    with pytest.raises(SignatureError, match="^single_column_product: entries .* of float32"):
        signatures.column_product[True](**one_tile())


def element_points(**changes):
    arguments = {
        "nodes": [np.array([0.2, 0.8])] * 3,
        "roots": [np.ones(2)] * 3,
        "tables": [np.ones((2, 2, 2))] * 3,
        "frame": (np.zeros(3), np.eye(3), np.eye(3)),
        "polynomials": 8,
    }
    return ElementPoints(**arguments | changes)


def test_the_arrays_of_a_structure_are_checked_when_it_is_made():
    with pytest.raises(SignatureError, match=r"^Element: roots must have the shape \(points\[2"):
        element_points(roots=[np.ones(2), np.ones(2), np.ones(3)])
    with pytest.raises(SignatureError, match="^Element: order must be from 1 to 30, not 31"):
        element_points(tables=[np.ones((2, 2, 32))] * 3)
    with pytest.raises(SignatureError, match=r"^Table requires shells.* <= 6"):
        ShellTable([RadialSpline.of(np.ones_like, 1.0, 7)])
    table = ShellTable([RadialSpline.of(np.ones_like, 1.0)])
    placed = PlacedShells(table, np.zeros((1, 3)), np.zeros((1, 3), np.int32), 1)
    with pytest.raises(SignatureError, match="^Functions: items must be an array of int64"):
        Tabulation(element_points(), placed)


def test_another_structure_is_refused():
    table = ShellTable([RadialSpline.of(np.ones_like, 1.0)])
    with pytest.raises(SignatureError, match="^count_boxes: element must be .* Element"):
        signatures.count_boxes(element=table.record)


def test_a_library_from_older_sources_is_named_with_its_cure():
    with pytest.raises(InputError, match="out of date, and lack newer_kernel: run scripts/setup"):
        Kernel("newer_kernel")()
