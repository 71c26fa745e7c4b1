"""Atom-centred functions on one element, and their integrals with its polynomials and each other.

With `in_single` the atom-centred functions' part is computed in single precision. Arguments and
results are in double precision all the same.
"""

from collections.abc import Sequence

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels import signatures
from pufe_mpi.kernels.library import Kernel
from pufe_mpi.kernels.shells import GRADIENTS, VALUES, PlacedShells

_CACHE_LINE = 64  # bytes
_FLOAT = 4  # bytes


class ElementPoints:
    """An element's quadrature points, and its polynomials on them.

    By axis, there are the `nodes` from 0 to 1, the `roots` of their weights, and the 1D shapes'
    `tables` times those roots. `frame` is the element's Cartesian corner, its edges and their dual.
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
        corner, edges, dual = _contiguous(frame)
        self.record = signatures.Element(
            points=self.shape,
            order=tables[0].shape[2] - 1,
            polynomials=polynomials,
            nodes=_contiguous(nodes),
            roots=_contiguous(roots),
            tables=_contiguous(tables),
            corner=corner,
            edges=edges,
            dual=dual,
        )
        self.boxes: int = signatures.count_boxes(element=self.record)


class Tabulation:
    """The rows of `placed`; or with `hats` (functions, 2), a corner's hat times a row.

    Matrices are over the polynomials and then these. Of several terms, the first `plain` are
    products f g and the others ∇f · ∇g. `reached` (boxes, items) says which items have a point in
    each small box of the element.
    """

    def __init__(
        self, points: ElementPoints, placed: PlacedShells, hats: Array | None = None
    ) -> None:
        self.size = placed.rows if hats is None else len(hats)
        self.reached = np.empty((points.boxes, len(placed.items)), bool)
        self._points = points
        self._sites = len(placed.centres)
        self._matrix_size = points.polynomials + self.size
        self._kept = dict[int, Array]()
        self._functions = signatures.Functions(
            table=placed.table.record,
            centres=placed.centres,
            items=placed.items,
            hats=hats,
            rows=placed.rows,
            reached=self.reached,
            kept=(None, None),
            filled=(False, False),
        )
        signatures.survey_boxes(element=points.record, all=self._functions)
        self._stored: int = self._functions.memory.stored  # numbers in a table of the values

    def bytes_of(self, kind: int) -> int:
        """What `keep` takes."""
        return _FLOAT * _components(kind) * self._stored

    def keep(self, kind: int) -> None:
        """From their next use on, keep the VALUES or the GRADIENTS, in single precision."""
        if kind not in self._kept:
            self._kept[kind] = _aligned_floats(_components(kind), self._stored)
            kept = self._kept.get(VALUES), self._kept.get(GRADIENTS)
            self._functions.replace("kept", kept, stored=self._stored)

    def matrices(self, weights: Array, plain: int, in_single: bool) -> Array:
        """(terms, n, n): the integrals with `weights` (terms, nx, ny, nz)."""
        matrices = np.empty((len(weights), self._matrix_size, self._matrix_size))
        self._call(
            signatures.element_matrices[in_single],
            plain=plain,
            sloped=len(weights) - plain,
            weights=np.ascontiguousarray(weights),
            matrices=matrices,
        )
        return matrices

    def fields(self, matrices: Array, plain: int, in_single: bool) -> Array:
        """The adjoint, for symmetric `matrices`: (terms, nx, ny, nz), times the points' weights."""
        fields = np.empty((len(matrices), *self._points.shape))
        self._call(
            signatures.element_fields[in_single],
            plain=plain,
            sloped=len(matrices) - plain,
            matrices=np.ascontiguousarray(matrices),
            out=fields,
        )
        return fields

    def derivatives(
        self, matrices: Array, weights: Array, plain: int, in_single: bool
    ) -> tuple[Array, Array]:
        """Those of Σ `matrices` · the integrals with `weights`: by site, and the virial."""
        by_site = np.zeros((self._sites, 3))
        virial = np.zeros((3, 3))
        self._call(
            signatures.element_derivatives[in_single],
            plain=plain,
            sloped=len(weights) - plain,
            matrices=np.ascontiguousarray(matrices),
            weights=np.ascontiguousarray(weights),
            by_site=by_site,
            virial=virial,
        )
        return by_site, virial

    def overlaps(self, others: "Tabulation", in_single: bool = False) -> Array:
        """(n, the others' functions)."""
        matrix = np.zeros((self._matrix_size, others.size))
        self._call(signatures.element_overlaps[in_single], others=others._functions, matrix=matrix)
        return matrix

    def overlap_derivatives(
        self, others: "Tabulation", matrix: Array, in_single: bool
    ) -> tuple[Array, Array, Array]:
        """Those of Σ `matrix` · overlaps: by own site, by the others' site, and the virial."""
        by_site = np.zeros((self._sites, 3))
        by_other_site = np.zeros((others._sites, 3))
        virial = np.zeros((3, 3))
        self._call(
            signatures.overlap_derivatives[in_single],
            others=others._functions,
            matrix=np.ascontiguousarray(matrix),
            by_site=by_site,
            by_other_site=by_other_site,
            virial=virial,
        )
        return by_site, by_other_site, virial

    def add_sums(self, out: Array, kind: int, coefficients: Array, in_single: bool) -> None:
        """`out` (columns, nx, ny, nz) += the functions times `coefficients` (functions, columns).

        For GRADIENTS, `out` is (3 columns, nx, ny, nz), with one Cartesian axis after another.
        """
        self._call(
            signatures.element_sums[in_single],
            kind=kind,
            coefficients=np.ascontiguousarray(coefficients),
            out=out,
        )

    def _call(self, kernel: Kernel, **arguments: object) -> None:
        if kernel(element=self._points.record, functions=self._functions, **arguments):
            raise MemoryError("an element's integrals have no room")


def _components(kind: int) -> int:
    return 3 if kind == GRADIENTS else 1


def _contiguous(arrays: Sequence[Array]) -> list[Array]:
    return [np.ascontiguousarray(array, float) for array in arrays]


def _aligned_floats(rows: int, columns: int) -> Array:
    """An empty array that starts on a cache line."""
    room = np.empty(rows * columns + _CACHE_LINE // _FLOAT, np.float32)
    first = -room.ctypes.data % _CACHE_LINE // _FLOAT
    return room[first : first + rows * columns].reshape(rows, columns)
