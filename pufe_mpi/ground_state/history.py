"""What the next solve of a relaxation or a trajectory may take over from the last."""

from dataclasses import dataclass, replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.estimates.total import ErrorEstimate
from pufe_mpi.ground_state.run import Start
from pufe_mpi.ground_state.solution import Snapshot
from pufe_mpi.kohn_sham.state import StoredState
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.settings import Calculation

# Each part is kept up to a displacement, in bohr, and a strain.
_SAME_ESTIMATE = (0.2, 0.01)
_SAME_FUNCTIONS = (np.inf, 0.1)
_QUADRATURE_STRAIN = 0.02
TRAIL = 3  # states that the next is extrapolated from
_BOLDEST = 4.0  # the largest factor in an extrapolation; an even pace needs 3


@dataclass(frozen=True, eq=False)
class History:
    """`chosen_for` is the crystal that the basis was chosen for, `estimated_for` that of `error`.

    `trail` holds the last few crystals with their states, the newest first.
    """

    calculation: Calculation
    snapshot: Snapshot
    system: System | None
    chosen_for: Crystal
    estimated_for: Crystal
    error: ErrorEstimate | None
    trail: tuple[tuple[Crystal, StoredState], ...]

    def usable_for(self, calculation: Calculation) -> "History | None":
        """The parts that still hold for `calculation`."""
        crystal = calculation.model.crystal
        if _identity(calculation) != _identity(self.calculation):
            return None
        if not _is_near(crystal, self.chosen_for, _SAME_FUNCTIONS):
            return None
        enclosed = crystal
        box = self.snapshot.state.box
        if box is not None:
            held = box.holding(crystal, box.margin)
            if held.within(box) or not held.is_parallel_to(box):
                return replace(self, system=None, error=None)
            enclosed = held.enclose(crystal)
        system = self.system if self._layout_holds(enclosed) else None
        error = self.error if _is_near(crystal, self.estimated_for, _SAME_ESTIMATE) else None
        return replace(self, system=system, error=error)

    def start(self, crystal: Crystal) -> Start:
        start = Start.of(self.snapshot)
        return replace(start, states=self._extrapolation(crystal), system=self.system)

    def _layout_holds(self, crystal: Crystal) -> bool:
        if self.system is None:
            return False
        layout, matrix = self.system.layout, self.snapshot.matrix
        cell = np.linalg.solve(matrix, layout.anchor.cell)
        scaled = layout.anchor.scaled_positions @ matrix
        unreduced = replace(layout.anchor, cell=cell, scaled_positions=scaled)
        return _is_near(crystal, unreduced, (layout.slack, _QUADRATURE_STRAIN))

    def _extrapolation(self, crystal: Crystal) -> list[tuple[float, StoredState]]:
        """The trail's states, with the factors that take its crystals closest to `crystal`."""
        newest = self.trail[0][0]
        target = _motion(newest, crystal)
        for count in range(len(self.trail), 1, -1):
            earlier = np.array([_motion(newest, other) for other, _ in self.trail[1:count]])
            factors = np.linalg.lstsq(earlier.T, target, rcond=1e-4)[0].tolist()
            factors.insert(0, 1 - sum(factors))
            if max(map(abs, factors)) < _BOLDEST:
                return list(zip(factors, (state for _, state in self.trail), strict=False))
        return [(1.0, self.snapshot.state)]


def _displacements(start: Crystal, end: Crystal) -> Array:
    """(atoms, 3): the change of the atoms' places in the cell, in bohr."""
    moves = end.scaled_positions - start.scaled_positions
    return (moves - np.round(moves)) @ start.cell


def _motion(start: Crystal, end: Crystal) -> Array:
    """That, and the change of the cell's edges, as one vector."""
    return np.vstack([_displacements(start, end), end.cell - start.cell]).ravel()


def _identity(calculation: Calculation) -> tuple[object, ...]:
    """All that a calculation says, but for the geometry and the k-points."""
    return calculation.model.physics(), calculation.basis, calculation.solver


def _is_near(crystal: Crystal, other: Crystal, limits: tuple[float | Array, float]) -> bool:
    distances = np.linalg.norm(_displacements(other, crystal), axis=1)
    stretches = np.linalg.svd(np.linalg.solve(other.cell, crystal.cell), compute_uv=False)
    return bool((distances < limits[0]).all() and np.abs(stretches - 1).max() < limits[1])
