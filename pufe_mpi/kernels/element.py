"""Atom-centred functions on one element's points, and their integrals with its polynomials and with
each other."""

import ctypes
from collections.abc import Sequence

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels.library import call
from pufe_mpi.kernels.shells import GRADIENTS, PlacedShells


# boxes.h explains the two structures.
class _Element(ctypes.Structure):
    _fields_ = [("sizes", ctypes.c_int64 * 5), ("arrays", ctypes.c_void_p * 12)]


class _Functions(ctypes.Structure):
    _fields_ = [
        ("arrays", ctypes.c_void_p * 4),
        ("sizes", ctypes.c_int64 * 3),
        ("reached", ctypes.c_void_p),
        ("widest", ctypes.c_int64),
        ("stored", ctypes.c_int64),
        ("kept", ctypes.c_void_p * 2),
        ("filled", ctypes.c_int64 * 2),
    ]


class ElementPoints:
    """By axis: the `nodes` from 0 to 1, the `roots` of their weights, and the 1D shapes' `tables`
    times those.

    `frame` is the element's Cartesian corner, its edges and their dual.
    """

    def __init__(
        self,
        nodes: Sequence[Array],
        roots: Sequence[Array],
        tables: Sequence[Array],
        frame: Sequence[Array],
        polynomials: int,
    ) -> None:
        self.shape = tuple(map(len, nodes))
        self.polynomials = polynomials
        self._arrays = [
            np.ascontiguousarray(array, float) for array in (*nodes, *roots, *tables, *frame)
        ]
        sizes = (*self.shape, tables[0].shape[2] - 1, polynomials)
        self._element = _Element(sizes, tuple(array.ctypes.data for array in self._arrays))
        self.pointer = ctypes.c_void_p(ctypes.addressof(self._element))


class Tabulation:
    """The rows of `placed`, or with `hats` (functions, 2), corner's hats times rows.

    Matrices are over the polynomials and then these. Of several terms, the first `plain` are
    products f g and the others ∇f · ∇g. `reached` (boxes, items) says which items have a point in
    each small box of the element.
    """

    def __init__(
        self, points: ElementPoints, placed: PlacedShells, hats: Array | None = None
    ) -> None:
        self._points = points
        self._placed = placed
        self._hats = hats
        self._kept = dict[int, Array]()
        self.size = placed.rows if hats is None else len(hats)
        self.reached = np.empty((call("count_boxes", points.pointer), len(placed.items)), bool)
        arrays = (
            None if array is None else array.ctypes.data
            for array in (placed.centres, placed.items, hats)
        )
        self._functions = _Functions(
            (placed.table.pointer, *arrays),
            (len(placed.items), placed.rows, self.size),
            self.reached.ctypes.data,
        )
        self._pointer = ctypes.c_void_p(ctypes.addressof(self._functions))
        call("survey_boxes", points.pointer, self._pointer)

    def bytes_of(self, kind: int) -> int:
        return 4 * int(self._functions.stored) * (3 if kind == GRADIENTS else 1)

    def keep(self, kind: int) -> None:
        """From their next use on, keep the VALUES or the GRADIENTS, in single precision."""
        if kind not in self._kept:
            self._kept[kind] = room = np.empty(self.bytes_of(kind) // 4 + 16, np.float32)
            # aligned to cache lines
            self._functions.kept[kind == GRADIENTS] = -(-room.ctypes.data // 64) * 64

    def matrices(self, weights: Array, plain: int, rough: bool) -> Array:
        """(terms, n, n): the integrals with `weights` (terms, nx, ny, nz)."""
        matrices = np.empty((len(weights), *(self._points.polynomials + self.size,) * 2))
        self._call(
            "element_matrices",
            rough,
            plain,
            len(weights) - plain,
            np.ascontiguousarray(weights),
            matrices,
        )
        return matrices

    def fields(self, matrices: Array, plain: int, rough: bool) -> Array:
        """The adjoint, for symmetric `matrices`: (terms, nx, ny, nz), times the points' weights."""
        fields = np.empty((len(matrices), *self._points.shape))
        self._call(
            "element_fields",
            rough,
            plain,
            len(matrices) - plain,
            np.ascontiguousarray(matrices),
            fields,
        )
        return fields

    def derivatives(
        self, matrices: Array, weights: Array, plain: int, rough: bool
    ) -> tuple[Array, Array]:
        """Those of Σ `matrices` · the integrals with `weights`, as PlacedShells.differentiate gives
        them."""
        by_site = np.zeros((len(self._placed.centres), 3))
        virial = np.zeros((3, 3))
        terms = (
            plain,
            len(weights) - plain,
            np.ascontiguousarray(matrices),
            np.ascontiguousarray(weights),
        )
        self._call("element_derivatives", rough, *terms, by_site, virial)
        return by_site, virial

    def overlaps(self, others: "Tabulation") -> Array:
        """(n, the others' functions)."""
        matrix = np.zeros((self._points.polynomials + self.size, others.size))
        self._call("element_overlaps", False, others._pointer, matrix)
        return matrix

    def overlap_derivatives(
        self, others: "Tabulation", matrix: Array, rough: bool
    ) -> tuple[Array, Array, Array]:
        """Those of Σ `matrix` · overlaps: by own site, by the others' site, and the virial."""
        own, other = (np.zeros((len(each._placed.centres), 3)) for each in (self, others))
        virial = np.zeros((3, 3))
        self._call(
            "overlap_derivatives",
            rough,
            others._pointer,
            np.ascontiguousarray(matrix),
            own,
            other,
            virial,
        )
        return own, other, virial

    def add_sums(self, out: Array, kind: int, coefficients: Array, rough: bool) -> None:
        """`out` (columns, nx, ny, nz), or three such for GRADIENTS, += the functions times
        `coefficients`."""
        self._call(
            "element_sums",
            rough,
            kind,
            coefficients.shape[1],
            np.ascontiguousarray(coefficients),
            out,
        )

    def _call(self, kernel: str, rough: bool, *arguments: Array | int | ctypes.c_void_p) -> None:
        if call("rough_" * rough + kernel, self._points.pointer, self._pointer, *arguments):
            raise MemoryError("an element's integrals have no room")
