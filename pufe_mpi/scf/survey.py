"""The levels of one fixed Hamiltonian, at as many k-points as are asked for."""

from collections.abc import Callable

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.eigensolvers.reduced import ReducedLevels
from pufe_mpi.kohn_sham.projectors import AtomicProjectors, Projectors
from pufe_mpi.matrices.coupling import Coupling
from pufe_mpi.model.kpoints import in_one_wedge, wrap_points
from pufe_mpi.parallel import summed
from pufe_mpi.scf.bands import BandSolver, Matrices
from pufe_mpi.scf.reduction import Reduction

_BATCH = 8  # k-points whose vectors a group holds at once
_ROUNDS = 6  # of an eigensolver's own limit on iterations


class Survey:
    """`new_solver` makes one for some k-points; `rotations` leave the levels as they are.

    `occupations` (spins, bands) are the most that each band holds, and `tolerance` is of a
    k-point's band energy.
    """

    def __init__(
        self,
        new_solver: Callable[[Array], BandSolver],
        matrices: Matrices,
        rotations: Array,
        occupations: Array,
        tolerance: float,
    ) -> None:
        self._new_solver = new_solver
        self._matrices = matrices
        self._rotations = rotations
        self._occupations = occupations
        self._tolerance = tolerance
        self._known: dict[bytes, Array] = {}
        self._reduced: ReducedLevels | None = None
        self._low_rank: list[tuple[Callable[[Array], Array], Coupling]] = []

    def levels(self, kpoints: Array) -> Array:
        """(spins, k, bands), on every rank. No k-point is solved twice, nor an image of one."""
        points = self._folded(kpoints)
        keys = [row.tobytes() for row in np.rint(1e7 * points).astype(np.int64) % 10**7]
        if new := {key: k for k, key in enumerate(keys) if key not in self._known}:
            solve = self._in_reduced_basis if self._reduced else self._in_full
            self._known.update(
                zip(new, solve(points[list(new.values())]).swapaxes(0, 1), strict=True)
            )
        return np.stack([self._known[key] for key in keys], 1)

    def reduce(self, pool: Array, allowed: float) -> None:
        """Go on in a reduced basis from samples of `pool`, if there is one whose band energies are
        within `allowed`.

        Its error is smooth in k, and so alike on all grids; levels from before would not share it,
        and are dropped.
        """
        first = np.zeros(1, int)
        occupations = self._for_each(pool)
        with self._new_solver(self._folded(pool)) as solver:
            if solver.basis.rows.comm.size > 1:
                return
            solver.solve(self._matrices, occupations, 0.1 * allowed, first)
            basis = Reduction(solver, first, allowed).new_basis(self._matrices, occupations)
        if basis:
            spin = solver.spins, solver.spinor_size
            self._reduced = ReducedLevels(basis, solver.basis.overlap, self._matrices.local, *spin)
            self._known = {}
            self._low_rank = [
                (_overlaps(op.projectors, basis.columns), op.coupling)
                for op in self._matrices.low_rank
            ]

    def _folded(self, kpoints: Array) -> Array:
        return in_one_wedge(wrap_points(kpoints), self._rotations)

    def _for_each(self, kpoints: Array) -> Array:
        return np.repeat(self._occupations[:, None], len(kpoints), 1)

    def _in_full(self, kpoints: Array) -> Array:
        size = _BATCH * self._new_solver(kpoints).strategy.groups
        levels = []
        for batch in np.split(kpoints, range(size, len(kpoints), size)):
            with self._new_solver(batch) as solver:
                for _ in range(_ROUNDS):
                    solver.solve(self._matrices, self._for_each(batch), self._tolerance)
                    if solver.error() < self._tolerance:
                        break
                levels.append(solver.eigenvalues())
        return np.concatenate(levels, 1)

    def _in_reduced_basis(self, kpoints: Array) -> Array:
        assert self._reduced
        solver = self._new_solver(kpoints)
        levels = np.zeros((solver.spins, len(kpoints), solver.bands))
        levels[:, solver.own] = self._reduced.lowest(
            kpoints[solver.own], self._low_rank, solver.bands
        )
        if np.isnan(levels := summed(solver.basis.teams.across, levels)).any():
            raise ArithmeticError(
                "the overlap matrix of the reduced basis is not positive definite"
            )
        return levels


def _overlaps(projectors: Projectors, columns: Array) -> Callable[[Array], Array]:
    if isinstance(projectors, AtomicProjectors):
        return projectors.overlaps_with(columns)
    return lambda kpoints: np.array(
        [projectors.matrix(kpoint).conj().T @ columns for kpoint in kpoints]
    )
