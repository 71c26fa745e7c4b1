"""The levels of one fixed Hamiltonian, at as many k-points as are asked for."""

from collections.abc import Callable, Iterable

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.bands.solver import BandSolver
from pufe_mpi.kohn_sham.operators import Matrices
from pufe_mpi.model.kpoints import in_one_wedge, wrap_points

_BATCH = 8  # k-points whose vectors a group holds at once
_ROUNDS = 6  # of an eigensolver's own limit on iterations


class Survey:
    """`new_solver` makes one for some k-points, and `rotations` leave the levels as they are.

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

    def expect(self, count: int, grids: Iterable[Array], allowed: float) -> bool:
        """Hear that at least `count` k-points will be asked for, and after them perhaps `grids`.

        A k-point's band energy may be off by about `allowed`, in Ha.
        Returns whether earlier levels are to be asked for again.
        """
        return False

    def levels(self, kpoints: Array) -> Array:
        """(spins, k, bands), on every rank. No k-point is solved twice, nor an image of one."""
        points = self._folded(kpoints)
        keys = [row.tobytes() for row in np.rint(1e7 * points).astype(np.int64) % 10**7]
        new = {key: k for k, key in enumerate(keys) if key not in self._known}
        if new:
            levels = self._solve(points[list(new.values())])
            self._known.update(zip(new, levels.swapaxes(0, 1), strict=True))
        return np.stack([self._known[key] for key in keys], 1)

    def _folded(self, kpoints: Array) -> Array:
        return in_one_wedge(wrap_points(kpoints), self._rotations)

    def _occupations_at(self, kpoints: Array) -> Array:
        return np.repeat(self._occupations[:, None], len(kpoints), 1)

    def _solve(self, kpoints: Array) -> Array:
        size = _BATCH * self._new_solver(kpoints).strategy.groups
        batches = np.split(kpoints, range(size, len(kpoints), size))
        return np.concatenate([self._solve_batch(batch) for batch in batches], 1)

    def _solve_batch(self, kpoints: Array) -> Array:
        with self._new_solver(kpoints) as solver:
            for _ in range(_ROUNDS):
                bands = solver.solve(self._matrices, self._occupations_at(kpoints), self._tolerance)
                if bands.error < self._tolerance:
                    break
        return bands.levels
