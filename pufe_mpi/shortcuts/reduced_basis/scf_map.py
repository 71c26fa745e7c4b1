"""The Kohn-Sham map, with its bands from a reduced basis while that is good enough."""

from dataclasses import replace
from typing import Any

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.bands.solver import Bands
from pufe_mpi.eigensolvers.eigenproblem import Eigenpairs
from pufe_mpi.kohn_sham.operators import Matrices
from pufe_mpi.kohn_sham.orbitals import Factors, Orbitals
from pufe_mpi.kohn_sham.stored_orbitals import Key
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.scf.kohn_sham_map import KohnShamMap
from pufe_mpi.shortcuts.reduced_basis.basis import ReducedVectors
from pufe_mpi.shortcuts.reduced_basis.sampling import (
    FEWEST_KPOINTS,
    SOLVED_TO,
    ReducedSolver,
    mean_error,
    new_basis,
)
from pufe_mpi.shortcuts.special_points import special_points_of

_FOR_FORCES = 5  # forces err in the first order of what the basis lacks, so it must lack less
_STALE = 3  # times the allowed error: the basis is then made anew


class ReducedMap(KohnShamMap):
    """Its error may be about `allowed`, in Ha/atom. Special points are solved in full to see that.

    It is not corrected against the full basis as a cheap map is: one step on all k-points in the
    full basis would cost more than the rest of the run.
    """

    def __init__(self, allowed: float, *plain: Any) -> None:
        super().__init__(*plain)
        self._allowed = allowed * self.system.atoms
        if _allows_forces(self.system):
            self._allowed /= _FOR_FORCES
        self._reduced: ReducedSolver | None = None
        self._sentinels: Array | None = None  # None, once the basis is given up
        if self.solver.basis.rows.comm.size == 1 and len(self.solver.kpoints) >= FEWEST_KPOINTS:
            points = special_points_of(self)
            self._sentinels = points.chosen if points else None

    @property
    def solves_each_kpoint(self) -> bool:
        return self._reduced is None

    def solve(self, matrices: Matrices, occupations: Array | None, tolerance: float) -> Bands:
        pairs = None
        if self._sentinels is not None:
            pairs = self._reduced_pairs(self._sentinels, matrices, occupations, tolerance)
        if pairs is None or self._reduced is None:
            self._sentinels = None
            return super().solve(matrices, occupations, tolerance)
        bands = self.solver.collect(pairs, len(self.solver.kpoints))
        vectors = ReducedVectors(self._reduced.basis, bands.vectors)
        method = f"{bands.method}+reduced"
        return replace(bands, vectors=vectors, method=method, kind=ReducedOrbitals)

    def _reduced_pairs(
        self, sentinels: Array, matrices: Matrices, occupations: Array | None, tolerance: float
    ) -> dict[Key, Eigenpairs] | None:
        """In the last basis if it still serves, or else in a new one if there is any."""
        solver = self.solver
        solver.solve(matrices, occupations, max(tolerance, SOLVED_TO * self._allowed), sentinels)
        if self._reduced and self._reduced.count == solver.count:
            pairs = self._reduced.solve(matrices, occupations, tolerance)
            if mean_error(solver, pairs, sentinels, occupations) < _STALE * self._allowed:
                return pairs
        self._reduced = None
        basis = new_basis(solver, sentinels, matrices, occupations, self._allowed)
        if basis is None:
            return None
        self._reduced = ReducedSolver(solver, basis, matrices, solver.own)
        return self._reduced.solve(matrices, occupations, tolerance)


class ReducedOrbitals(Orbitals):
    """Their density matrices are summed in the reduced basis, and written out once."""

    vectors: ReducedVectors

    def _add_outers(self, matrix: Array, factors: Factors) -> None:
        coefficients = replace(self, vectors=self.vectors.coefficients)  # type: ignore[arg-type]
        self.vectors.basis.add_outers(matrix, coefficients.products(factors))


def _allows_forces(system: System) -> bool:
    arbitrary = np.sin(np.arange(3 * system.atoms) ** 2 + 1).reshape(-1, 3)
    symmetric = system.symmetry.symmetrise_forces(arbitrary, system.crystal.cell)
    return system.atoms > 1 and bool(np.abs(symmetric).max() > 1e-6)
