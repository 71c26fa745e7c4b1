"""What the atoms' places have no say in, and so is built once for a relaxation or a trajectory."""

from collections.abc import Sequence

import numpy as np

from pufe_mpi.arrays import Array, KeptArrays
from pufe_mpi.basis.layout import Layout
from pufe_mpi.coulomb.poisson import PoissonSpace
from pufe_mpi.matrices.rows import Rows
from pufe_mpi.mesh.symmetriser import Symmetriser
from pufe_mpi.model.symmetry import Symmetry
from pufe_mpi.parallel import Teams

_PERIODIC = (True, True, True)
_FOURIER_BYTES = (
    1.6e7  # some tens of k-points of a small cell, whose steps are short enough to tell
)


class Frame:
    """The points, the rows, Poisson's spaces and the symmetriser, for one layout in one cell."""

    def __init__(self, layout: Layout, cell: Array, teams: Teams, rows: Rows | None = None) -> None:
        self.layout = layout
        self.teams = teams
        self.grid = layout.grid(cell, teams.world)
        self.rows = rows or Rows(layout.space, teams.group)
        self.fourier_factors = KeptArrays()  # of the preconditioner
        self._poisson_spaces: dict[tuple[int, tuple[bool, ...]], PoissonSpace] = {}
        self._symmetriser: Symmetriser | None = None

    def in_cell(self, cell: Array) -> "Frame":
        """Itself, unless the cell has been strained."""
        if np.array_equal(cell, self.grid.mesh.cell):
            self.fourier_factors.room = _FOURIER_BYTES  # a single geometry has no use for them
            return self
        return Frame(self.layout, cell, self.teams, self.rows)

    def poisson(self, order: int, periodic: Sequence[bool] = _PERIODIC) -> PoissonSpace:
        """Only the spaces of the layout's own order are kept."""
        key = order, tuple(periodic)
        space = self._poisson_spaces.get(key) or PoissonSpace(self.grid, order, periodic)
        if order <= self.layout.recipe.poisson_order:
            self._poisson_spaces[key] = space
        return space

    def symmetriser(self, symmetry: Symmetry, wavenumber: float) -> Symmetriser:
        """One whose Fourier series reaches `wavenumber`, or further if it once had to."""
        last = self._symmetriser
        if not (last and last.wavenumber >= wavenumber and are_same(last.symmetry, symmetry)):
            last = Symmetriser(self.grid, symmetry, self.layout.anchor.cell, wavenumber)
            self._symmetriser = last
        return last


def are_same(first: Symmetry, second: Symmetry) -> bool:
    return first is second or (
        first.time_reversal == second.time_reversal
        and np.array_equal(first.rotations, second.rotations)
        and np.array_equal(first.permutations, second.permutations)
        and np.abs(first.translations - second.translations).max() < 1e-12
        and np.abs(first.spin_rotations - second.spin_rotations).max() < 1e-12
    )
