"""The levels of many grids in one reduced basis, if they have enough k-points to pay for it."""

from collections.abc import Callable, Iterable

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.bands.survey import Survey
from pufe_mpi.kohn_sham.projectors import AtomicProjectors, Projectors
from pufe_mpi.matrices.coupling import Coupling
from pufe_mpi.parallel import summed
from pufe_mpi.shortcuts.reduced_basis.bands import ReducedLevels
from pufe_mpi.shortcuts.reduced_basis.basis import ReducedBasis
from pufe_mpi.shortcuts.reduced_basis.sampling import SOLVED_TO, new_basis

_IN_FULL = 30  # k-points: for more, a reduced basis is worth its samples
_POOL = 150  # k-points that its samples are taken from


class ReducedSurvey(Survey):
    _has_tried = False
    _reduced: ReducedLevels | None = None
    _low_rank: list[tuple[Callable[[Array], Array], Coupling]]

    def expect(self, count: int, grids: Iterable[Array], allowed: float) -> bool:
        if self._has_tried or count <= _IN_FULL:
            return False
        self._has_tried = True
        pool = next((points for points in grids if len(points) >= _POOL), None)
        basis = None if pool is None else self._basis_from(pool, allowed)
        if pool is None or basis is None:
            return False
        solver = self._new_solver(pool)
        fixed = solver.basis.overlap, self._matrices.local
        self._reduced = ReducedLevels(basis, *fixed, solver.spins, solver.spinor_size)
        self._low_rank = [
            (_overlaps(operator.projectors, basis.columns), operator.coupling)
            for operator in self._matrices.low_rank
        ]
        self._known.clear()  # they do not share its error
        return True

    def _basis_from(self, pool: Array, allowed: float) -> ReducedBasis | None:
        first = np.zeros(1, int)
        occupations = self._occupations_at(pool)
        with self._new_solver(self._folded(pool)) as solver:
            if solver.basis.rows.comm.size > 1:
                return None
            solver.solve(self._matrices, occupations, SOLVED_TO * allowed, first)
            return new_basis(solver, first, self._matrices, occupations, allowed)

    def _solve(self, kpoints: Array) -> Array:
        if self._reduced is None:
            return super()._solve(kpoints)
        solver = self._new_solver(kpoints)
        own = self._reduced.lowest(kpoints[solver.own], self._low_rank, solver.bands)
        levels = np.zeros((solver.spins, len(kpoints), solver.bands))
        levels[:, solver.own] = own
        levels = summed(solver.basis.teams.across, levels)
        if np.isnan(levels).any():
            raise ArithmeticError("the reduced basis's overlap matrix is not positive definite")
        return levels


def _overlaps(projectors: Projectors, columns: Array) -> Callable[[Array], Array]:
    """F(k)ᴴ `columns`, as a function of many k-points at once."""
    if isinstance(projectors, AtomicProjectors):
        return projectors.overlaps_with(columns)
    return lambda kpoints: np.array([projectors.matrix(k).conj().T @ columns for k in kpoints])
