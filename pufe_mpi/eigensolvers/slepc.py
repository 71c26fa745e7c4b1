"""SLEPc's eigensolvers on the distributed matrices. Options prefix: pufe_."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.eigensolvers.eigenproblem import Eigenproblem
from pufe_mpi.matrices.petsc import Action, Factorisation, load, operator, owned
from pufe_mpi.parallel import Comm, summed

_LOBPCG_ITERATIONS = 300  # for each block of vectors
_KRYLOV_RESTARTS = 1000
_KRYLOV_TOLERANCE = 1e-9  # relative, on the residuals of the inverted problem
_SPARE_KRYLOV_VECTORS = 24  # beyond twice those wanted
_SAME_LEVEL = 1e-9  # Ha


class _Operators:
    """H and S as PETSc matrices, and the solvers made for them."""

    def __init__(self, problem: Eigenproblem, stack: ExitStack) -> None:
        rows = problem.tiles.rows
        size = problem.spinor_size
        self.slepc = load()[1]
        self._stack = stack
        self.comm = rows.comm
        self.count = size * rows.count
        self.size = size * rows.size
        self._is_real = problem.scalar is float
        self.hamiltonian = operator(
            stack, rows, size, self._real_if_possible(problem.apply_hamiltonian)
        )
        self.overlap = operator(stack, rows, size, self._real_if_possible(problem.apply_overlap))

    def _real_if_possible(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """SLEPc's vectors mostly stay real if the problem is, and then take half the work."""

        def apply(block: Array) -> Array:
            may_be_real = self._is_real and block.shape[1] > 1
            if may_be_real and not self.comm.allreduce(np.count_nonzero(block.imag)):
                block = block.real
            return function(np.ascontiguousarray(block))

        return apply

    def solver(self, kind: str, precondition: Callable[[Array], Array], transform: str) -> Any:
        eps = owned(self._stack, self.slepc.EPS().create(self.comm))
        eps.setOptionsPrefix("pufe_")
        eps.setOperators(self.hamiltonian, self.overlap)
        eps.setProblemType(self.slepc.EPS.ProblemType.GHEP)
        eps.setType(kind)
        eps.setPurify(False)
        # the default takes an ill-conditioned S's rounding for indefiniteness
        eps.getBV().setDefiniteTolerance(1e-6)
        spectral = eps.getST()
        spectral.setType(transform)
        spectral.setMatMode(self.slepc.ST.MatMode.SHELL)
        spectral.setPreconditionerMat(self.overlap)
        spectral.getKSP().setType("preonly")
        inverse = spectral.getKSP().getPC()
        inverse.setType("python")
        inverse.setPythonContext(Action(lambda block: precondition(np.ascontiguousarray(block))))
        return eps

    def as_vectors(self, block: Array) -> list[Any]:
        vectors = [owned(self._stack, self.overlap.createVecRight()) for _ in block.T]
        for vector, column in zip(vectors, block.T, strict=True):
            vector.array[:] = column
        return vectors

    def run(self, eps: Any, most: int) -> tuple[Array, Array]:
        return _pairs(eps, owned(self._stack, self.overlap.createVecRight()), most)


def has_scalapack() -> bool:
    return bool(load()[0].Sys.hasExternalPackage("scalapack"))


def eigh_by_rows(comm: Comm, rows: Array) -> tuple[Array, Array]:
    """All eigenvalues of a Hermitian matrix, and the same `rows` of its eigenvectors.

    Every rank has ⌈size / ranks⌉ rows, while they last. The problem is never a generalised one:
    ScaLAPACK's solver for those orthogonalises close levels on one rank. Options prefix:
    pufe_ritz_.
    """
    petsc, slepc = load()
    size = rows.shape[1]
    if not size:
        return np.zeros(0), rows
    # PETSc wants as many rows on every rank, so levels above all the others make up the number.
    height = -(-size // comm.size)
    top = 1 + max(comm.allgather(np.abs(rows).sum(1).max(initial=0)))
    padded = top * np.eye(height, height * comm.size, height * comm.rank, complex)
    padded[: len(rows), :size] = rows
    with ExitStack() as stack:
        matrix = owned(stack, petsc.Mat().createDense((padded.shape,) * 2, comm=comm))
        matrix.setUp()
        matrix.getDenseArray()[:] = padded
        matrix.assemble()
        # SLEPc 3.18 trips over its own conversion
        matrix = owned(stack, matrix.convert("scalapack", petsc.Mat()))
        eps = owned(stack, slepc.EPS().create(comm))
        eps.setOptionsPrefix("pufe_ritz_")
        eps.setOperators(matrix)
        eps.setProblemType(slepc.EPS.ProblemType.HEP)
        eps.setType("scalapack")
        eps.setWhichEigenpairs(slepc.EPS.Which.SMALLEST_REAL)
        values, vectors = _pairs(eps, owned(stack, matrix.createVecRight()), size)
    if len(values) < size:
        raise ArithmeticError("ScaLAPACK has not found every eigenpair")
    vectors = vectors[: len(rows)]
    if np.iscomplexobj(rows):
        return values, vectors
    if np.abs(vectors.imag).max(initial=0) > 1e-10:
        raise ArithmeticError(
            "the eigenvectors of a real matrix have come out complex; leave out -pufe_ritz_eps_type"
        )
    return values, vectors.real.copy()


def _pairs(eps: Any, vector: Any, most: int) -> tuple[Array, Array]:
    """The converged pairs, up to `most`. Callers measure what the limit on iterations leaves."""
    eps.setFromOptions()
    eps.solve()
    reason = eps.getConvergedReason()
    if reason not in (eps.ConvergedReason.CONVERGED_TOL, eps.ConvergedReason.DIVERGED_ITS):
        raise ArithmeticError(f"SLEPc's eigensolver broke down, with reason {reason}")
    count = min(eps.getConverged(), most)
    energies = np.empty(count)
    vectors = np.empty((vector.getLocalSize(), count), complex)
    for index in range(count):
        energies[index] = eps.getEigenpair(index, vector).real
        vectors[:, index] = vector.array_r
    return energies, vectors


def lobpcg(
    problem: Eigenproblem,
    precondition: Callable[[Array], Array],
    start: Array,
    count: int,
    residual: float,
) -> tuple[Array, int]:
    """Those of the lowest `count` vectors that reach |H x - ε S x| < residual; and iterations."""
    with ExitStack() as stack:
        operators = _Operators(problem, stack)
        eps = operators.solver("lobpcg", precondition, "precond")
        # One block, orthogonalised at once: else SLEPc multiplies S by one vector at a time.
        block = max(1, min(start.shape[1], (operators.size - count) // 5))
        eps.setLOBPCGBlockSize(block)
        # else it locks the block's converged nine tenths, and goes on vector by vector
        eps.setLOBPCGRestart(1.0)
        eps.getBV().setOrthogonalization(block=operators.slepc.BV.OrthogBlockType.CHOL)
        eps.setWhichEigenpairs(operators.slepc.EPS.Which.SMALLEST_REAL)
        eps.setDimensions(count)
        # the default divides by |ε|, whose zero is arbitrary
        eps.setConvergenceTest(operators.slepc.EPS.Conv.ABS)
        eps.setTolerances(residual, _LOBPCG_ITERATIONS * -(-count // block))
        # SLEPc has room for no more
        eps.setInitialSpace(operators.as_vectors(start[:, : count + block]))
        return operators.run(eps, count)[1], eps.getIterationNumber()


def shift_invert(problem: Eigenproblem, shift: float, count: int) -> Array:
    """At least the lowest `count` eigenvectors, for a `shift` below them.

    Krylov-Schur can miss copies of a degenerate level. So it runs again outside what it found,
    until the next level lies above those wanted.
    """
    with ExitStack() as stack:
        operators = _Operators(problem, stack)
        inverse = _shifted_inverse(problem, shift, stack)
        energies = np.zeros(0)
        vectors = np.zeros((operators.count, 0), complex)
        while len(energies) < operators.size - 1:
            room = operators.size - len(energies)
            wanted = min(max(count - len(energies), 1), room - 1)
            eps = operators.solver("krylovschur", inverse, "sinvert")
            eps.setTarget(shift)
            eps.setWhichEigenpairs(operators.slepc.EPS.Which.TARGET_MAGNITUDE)
            eps.setDimensions(wanted, min(2 * wanted + _SPARE_KRYLOV_VECTORS, room))
            eps.setTolerances(_KRYLOV_TOLERANCE, _KRYLOV_RESTARTS)
            start = inverse(problem.noise(len(energies), 1).astype(complex))
            eps.setInitialSpace(operators.as_vectors(start))
            if len(energies):
                eps.setDeflationSpace(operators.as_vectors(vectors))
            levels, found = operators.run(eps, operators.size)
            if not len(levels):
                raise ArithmeticError("shift-invert found no eigenpair")
            if len(energies) >= count and levels.min() > np.sort(energies)[count - 1] - _SAME_LEVEL:
                break
            energies = np.concatenate([energies, levels])
            vectors = np.hstack([vectors, found])
        return vectors


def _shifted_inverse(
    problem: Eigenproblem, shift: float, stack: ExitStack
) -> Callable[[Array], Array]:
    """(H - shift S)⁻¹, from the sparse part's LU and Woodbury's formula for the projectors."""
    shifted = dict(problem.local_blocks)
    rows = problem.tiles.rows
    comm = rows.comm
    for spin in range(problem.spinor_size):
        shifted[spin, spin] = shifted[spin, spin] - shift * problem.overlap_matrix
    solve = Factorisation(problem.tiles, shifted, stack)
    nothing = np.zeros((problem.spinor_size * rows.count, 0))
    factors = [(nothing, nothing.T), *problem.low_rank_factors(slice(0, rows.count))]
    left = np.hstack([each for each, _ in factors])
    right = np.vstack([each for _, each in factors])
    del factors
    solved = solve(left)
    solved = solved @ np.linalg.inv(np.eye(len(right)) + summed(comm, right @ solved))

    def inverse(loads: Array) -> Array:
        plain = solve(loads)
        return plain - solved @ summed(comm, right @ plain)

    return inverse
