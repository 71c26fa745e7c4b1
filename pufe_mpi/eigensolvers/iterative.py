"""The preconditioned eigensolvers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.eigensolvers import slepc
from pufe_mpi.eigensolvers.atomic_start import atomic_start
from pufe_mpi.eigensolvers.eigenproblem import Eigenpairs, Eigenproblem, Precondition
from pufe_mpi.eigensolvers.sweeps import Apply, sweep
from pufe_mpi.matrices.coupling import side_by_side
from pufe_mpi.precision import Precision

_SWEEP_LIMIT = 60
_ATTEMPTS = 4
_ROUGH = 1e-3  # Ha a band: how well a cold start is prepared for SLEPc


@dataclass
class SweepSolver:
    """Our own block iterations, which are real where the problem is, and keep their products with H
    and S.

    `precondition` acts on plain vectors, and so on each half of a spinor.
    """

    precondition: Precondition
    from_atoms: bool = False  # whether a cold start is from the enrichments

    def solve(
        self, problem: Eigenproblem, start: Array, importance: Array, tolerance: float
    ) -> Eigenpairs:
        draft = problem.precision is Precision.SINGLE_ORBITALS
        found = self._sweep(problem, start, importance, tolerance, _SWEEP_LIMIT, draft)
        return replace(found, error=max(found.error, tolerance)) if draft else found

    def _sweep(
        self,
        problem: Eigenproblem,
        start: Array,
        importance: Array,
        goal: float,
        limit: int,
        draft: bool = False,
    ) -> Eigenpairs:
        """With no iterations, this orders the vectors and measures their error."""
        start = problem.as_own_scalars(start)
        precondition = self._preconditioner(problem)
        if self.from_atoms and problem.spinor_size == 1 and not start.shape[1]:
            start = atomic_start(problem, precondition, len(importance))
        if (missing := len(importance) - start.shape[1]) > 0:
            start = np.hstack(
                [start, precondition(problem.apply_overlap(problem.noise(start.shape[1], missing)))]
            )
        rough = problem.precision > Precision.DOUBLE
        rest = (importance, goal, limit, problem.tiles.rows.comm, rough, draft)
        return self.iterate(problem.apply, precondition, start, *rest)

    def iterate(
        self, apply: Apply, precondition: Precondition, start: Array, *rest: Any
    ) -> Eigenpairs:
        """`sweep`, which a subclass may run on other vectors."""
        return sweep(apply, precondition, start, *rest)

    def _preconditioner(self, problem: Eigenproblem) -> Precondition:
        return lambda block: self.precondition(side_by_side(block, problem.spinor_size)).reshape(
            block.shape
        )

    def _prepared(self, problem: Eigenproblem, start: Array, count: int) -> Eigenpairs:
        return self._sweep(
            problem, start, np.ones(count), _ROUGH * count, _SWEEP_LIMIT * (start.shape[1] < count)
        )


class ShiftInvertSolver(SweepSolver):
    """SLEPc's Krylov-Schur, below a shift that a few sweeps find."""

    def solve(
        self, problem: Eigenproblem, start: Array, importance: Array, tolerance: float
    ) -> Eigenpairs:
        shift = self._prepared(problem, start, len(importance)).energies[0] - 0.5
        return self._sweep(
            problem, slepc.shift_invert(problem, shift, len(importance)), importance, tolerance, 0
        )


@dataclass
class LobpcgSolver(SweepSolver):
    """SLEPc's LOBPCG. It judges the residual's length, which an ill-conditioned S ties only loosely
    to the energy, so its `strictness` is learnt."""

    strictness: float = 1.0

    def solve(
        self, problem: Eigenproblem, start: Array, importance: Array, tolerance: float
    ) -> Eigenpairs:
        count = len(importance)
        found = self._prepared(problem, start, count)
        iterations = 0
        bands = np.count_nonzero(importance > importance[-1]) or count
        # SLEPc does not hand back the spare vectors
        importance = importance * (np.arange(count) < bands)
        for _ in range(_ATTEMPTS):
            residual = self.strictness * np.sqrt(tolerance / count)
            solved, steps = slepc.lobpcg(
                problem, self._preconditioner(problem), found.vectors, bands, residual
            )
            vectors = np.hstack(
                [problem.as_own_scalars(solved), found.vectors[:, solved.shape[1] :]]
            )
            found = self._sweep(problem, vectors, importance, tolerance, 0)
            iterations = iterations + steps
            if found.error < tolerance:
                break
            self.strictness *= np.clip(0.7 * np.sqrt(tolerance / found.error), 0.1, 0.5)
        return replace(found, iterations=iterations)
