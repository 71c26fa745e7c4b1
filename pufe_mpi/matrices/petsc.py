"""Distributed PETSc matrices and their factorisations. Whoever creates one destroys it."""

import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib import import_module
from typing import Any

import numpy as np
from mpi4py import MPI

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.matrices.coupling import SpinBlocks
from pufe_mpi.matrices.rows import TILE, Rows
from pufe_mpi.matrices.tiles import Tiles, from_planes
from pufe_mpi.requirements import require

_CURE = (
    "run scripts/setup, or load a PETSc configured with --with-scalar-type=complex and SLEPc "
    "(docs/install.md)"
)
_MUMPS_ROOM = 200  # per cent more than MUMPS expects, for the pivots of an ill-conditioned S


def load() -> tuple[Any, Any]:
    """The PETSc and SLEPc modules. They are slow to import, and small cells do without them.

    Starting PETSc is collective on its own world, and the caller may be one of only some ranks. So
    each process is its own world, unless the user's program has started PETSc already; every object
    is given its communicator.
    """
    if "petsc4py.PETSc" not in sys.modules:
        with suppress(ImportError, RuntimeError, ValueError):  # the import below reports it
            import_module("petsc4py").init(comm=MPI.COMM_SELF)
    petsc = require("petsc4py.PETSc", _CURE)
    if not np.issubdtype(petsc.ScalarType, np.complexfloating):
        raise InputError(
            f"this PETSc has real scalars, and Bloch functions need complex ones: {_CURE}"
        )
    slepc = require("slepc4py.SLEPc", _CURE)
    petsc.Sys.popSignalHandler()
    return petsc, slepc


def owned(stack: ExitStack, thing: Any) -> Any:
    """Have `stack` destroy a PETSc object; not after a failure, as that is collective."""

    def destroy(failure: object, *_: object) -> None:
        if failure is None:
            thing.destroy()

    stack.push(destroy)
    return thing


def _sizes(rows: Rows, spinor_size: int) -> tuple[tuple[int, int], ...]:
    return ((spinor_size * rows.count, spinor_size * rows.size),) * 2


def sparse_matrix(tiles: Tiles, spin_blocks: SpinBlocks) -> Any:
    """An AIJ matrix, from the tiles between each pair of spins."""
    from scipy.sparse import bsr_array, csr_array, kron

    petsc = load()[0]
    rows = tiles.rows
    size = 1 + max(spin_blocks)[0]
    columns = tiles.halo.extended_rows[tiles.columns]
    shape = (TILE * rows.tile_count, rows.size)
    own = csr_array((size * shape[0], size * shape[1]), dtype=complex)
    if rows.count:
        for (s, t), matrix in spin_blocks.items():
            block = bsr_array((from_planes(matrix)[:, :, None], columns, tiles.starts), shape)
            spins = csr_array(([1.0], ([s], [t])), (size, size))
            own += kron(block.tocsr(), spins, "csr")
    own = own[: size * rows.count]
    own.sort_indices()
    csr = own.indptr.astype(petsc.IntType), own.indices.astype(petsc.IntType), own.data
    result = petsc.Mat().createAIJ(_sizes(rows, size), csr=csr, comm=rows.comm)
    result.assemble()
    return result


class Action:
    """A function of a block of vectors, as the context of a PETSc matrix or preconditioner."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function = function

    def apply(self, _: Any, x: Any, y: Any) -> None:
        y.array[:] = self.function(x.array_r[:, None])[:, 0]

    def matApply(self, _: Any, x: Any, y: Any) -> None:
        y.getDenseArray()[:] = self.function(x.getDenseArray())

    mult = apply

    def productSetFromOptions(self, mat: Any, kind: str, a: Any, b: Any, _: Any) -> bool:
        return kind == "AB" and a == mat and b.getType().endswith("dense")

    def productSymbolic(self, mat: Any, product: Any, kind: str, a: Any, b: Any, _: Any) -> None:
        if product.getType() is None:
            product.setSizes(b.getSizes())
            product.setType(b.getType())
            product.setUp()
            product.assemble()

    def productNumeric(self, mat: Any, product: Any, kind: str, a: Any, b: Any, _: Any) -> None:
        self.matApply(mat, b, product)


def operator(
    stack: ExitStack, rows: Rows, spinor_size: int, function: Callable[[Array], Array]
) -> Any:
    """The distributed matrix that `function` applies.

    Tiles multiply a block many times faster than an AIJ matrix does.
    """
    petsc = load()[0]
    sizes = _sizes(rows, spinor_size)
    result = owned(stack, petsc.Mat().createPython(sizes, Action(function), comm=rows.comm))
    result.setUp()
    return result


class Factorisation:
    """A sparse LU factorisation, which solves when it is called. Options prefix: pufe_lu_.

    MUMPS's Cholesky is silently wrong for complex Hermitian matrices.
    """

    def __init__(self, tiles: Tiles, spin_blocks: SpinBlocks, stack: ExitStack) -> None:
        petsc = load()[0]
        has_mumps = petsc.Sys.hasExternalPackage("mumps")
        if not has_mumps and tiles.rows.comm.size > 1:
            raise InputError(
                'this PETSc has no MUMPS, which shift-invert and basis.enrichment = "local" or '
                '"lattice-sum" need on several ranks a k-point: set solver.kpoint_groups to the '
                "number of ranks, leave those keys out, or load a PETSc with MUMPS "
                "(docs/install.md)"
            )
        sparse = owned(stack, sparse_matrix(tiles, spin_blocks))
        self._load, self._solution = (owned(stack, vector) for vector in sparse.createVecs())
        self._solver = owned(stack, petsc.KSP().create(tiles.rows.comm))
        self._solver.setOptionsPrefix("pufe_lu_")
        self._solver.setOperators(sparse)
        self._solver.setType("preonly")
        self._solver.getPC().setType("lu")
        if has_mumps:
            self._solver.getPC().setFactorSolverType("mumps")
            options = petsc.Options("pufe_lu_")
            if not options.hasName("mat_mumps_icntl_14"):
                options["mat_mumps_icntl_14"] = _MUMPS_ROOM
        self._solver.setFromOptions()
        self._solver.setUp()

    def __call__(self, loads: Array) -> Array:
        solutions = np.empty(loads.shape, complex)
        for column in range(loads.shape[1]):
            self._load.array[:] = loads[:, column]
            self._solver.solve(self._load, self._solution)
            if self._solver.getConvergedReason() < 0:
                raise ArithmeticError("the sparse LU factorisation failed")
            solutions[:, column] = self._solution.array_r
        return solutions if np.iscomplexobj(loads) else np.ascontiguousarray(solutions.real)
