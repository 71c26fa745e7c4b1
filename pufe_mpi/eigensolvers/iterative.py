"""The preconditioned eigensolvers."""

from dataclasses import dataclass, replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.eigensolvers import slepc
from pufe_mpi.eigensolvers.atomic_start import atomic_start
from pufe_mpi.eigensolvers.eigenproblem import Eigenpairs, Eigenproblem, Precondition
from pufe_mpi.eigensolvers.sweeps import Apply, Request, sweep
from pufe_mpi.matrices.coupling import side_by_side
from pufe_mpi.precision import Precision

_SWEEP_LIMIT = 60  # iterations in one solve
_START_TOLERANCE = 1e-3  # Ha a band: how well a cold start is prepared for SLEPc
_SHIFT_MARGIN = 0.5  # Ha: a shift this far below such a start's lowest level is below the true one
_LOBPCG_ATTEMPTS = 4  # each with a stricter bound on the residuals


@dataclass
class SweepSolver:
    """Our own block iterations, which are real where the problem is.

    `precondition` acts on plain vectors, and so on each half of a spinor.
    """

    precondition: Precondition
    from_atoms: bool = False  # whether a cold start is from the enrichments

    def solve(
        self, problem: Eigenproblem, start: Array, importance: Array, tolerance: float
    ) -> Eigenpairs:
        comm = problem.tiles.rows.comm
        request = Request(importance, tolerance, _SWEEP_LIMIT, comm, problem.precision)
        found = self._sweep(problem, start, request)
        if problem.precision is Precision.SINGLE_ORBITALS:  # the error may not have been measured
            return replace(found, error=max(found.error, tolerance))
        return found

    def iterate(
        self, apply: Apply, precondition: Precondition, start: Array, request: Request, /
    ) -> Eigenpairs:
        """`sweep`, which a subclass may run on other vectors."""
        return sweep(apply, precondition, start, request)

    def _sweep(self, problem: Eigenproblem, start: Array, request: Request) -> Eigenpairs:
        """From any number of vectors; smooth noise makes up for those that are missing."""
        start = problem.as_own_scalars(start)
        precondition = self._preconditioner(problem)
        if self.from_atoms and problem.spinor_size == 1 and not start.shape[1]:
            start = atomic_start(problem, precondition, request.count)
        given = start.shape[1]
        if given < request.count:
            noise = precondition(problem.apply_overlap(problem.noise(given, request.count - given)))
            start = np.hstack([start, noise])
            del noise
        return self.iterate(problem.apply, precondition, start, request)

    def _preconditioner(self, problem: Eigenproblem) -> Precondition:
        def precondition(residuals: Array) -> Array:
            plain = side_by_side(residuals, problem.spinor_size)
            return self.precondition(plain).reshape(residuals.shape)

        return precondition


class _SlepcSolver(SweepSolver):
    """Sweeps prepare SLEPc's start, and judge what it finds."""

    def _prepared(self, problem: Eigenproblem, start: Array, count: int) -> Eigenpairs:
        limit = _SWEEP_LIMIT if start.shape[1] < count else 0
        return self._checked_sweep(problem, start, np.ones(count), _START_TOLERANCE * count, limit)

    def _checked_sweep(
        self,
        problem: Eigenproblem,
        start: Array,
        importance: Array,
        tolerance: float,
        limit: int = 0,
    ) -> Eigenpairs:
        """With no iterations, this orders the vectors and measures their error."""
        comm = problem.tiles.rows.comm
        request = Request(importance, tolerance, limit, comm, problem.precision.for_results)
        return self._sweep(problem, start, request)


class ShiftInvertSolver(_SlepcSolver):
    """SLEPc's Krylov-Schur, with a shift below the levels that a few sweeps find."""

    def solve(
        self, problem: Eigenproblem, start: Array, importance: Array, tolerance: float
    ) -> Eigenpairs:
        count = len(importance)
        shift = self._prepared(problem, start, count).energies[0] - _SHIFT_MARGIN
        vectors = slepc.shift_invert(problem, shift, count)
        return self._checked_sweep(problem, vectors, importance, tolerance)


@dataclass
class LobpcgSolver(_SlepcSolver):
    """SLEPc's LOBPCG.

    It judges the residual's length, which an ill-conditioned S ties only loosely to the energy, so
    its `strictness` is learnt.
    """

    strictness: float = 1.0

    def solve(
        self, problem: Eigenproblem, start: Array, importance: Array, tolerance: float
    ) -> Eigenpairs:
        count = len(importance)
        precondition = self._preconditioner(problem)
        found = self._prepared(problem, start, count)
        bands = np.count_nonzero(importance > importance[-1]) or count
        # SLEPc does not hand back the spare vectors, so their error cannot count.
        importance = np.where(np.arange(count) < bands, importance, 0.0)
        iterations = 0
        for _ in range(_LOBPCG_ATTEMPTS):
            residual = self.strictness * np.sqrt(tolerance / count)
            solved, steps = slepc.lobpcg(problem, precondition, found.vectors, bands, residual)
            iterations += steps
            unsolved = found.vectors[:, solved.shape[1] :]
            vectors = np.hstack([problem.as_own_scalars(solved), unsolved])
            found = self._checked_sweep(problem, vectors, importance, tolerance)
            if found.error < tolerance:
                break
            self.strictness *= np.clip(0.7 * np.sqrt(tolerance / found.error), 0.1, 0.5)
        return replace(found, iterations=iterations)
