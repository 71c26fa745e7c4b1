"""What the next solve of a relaxation or a trajectory may take over from the last."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.layout import Layout
from pufe_mpi.ground_state.estimate import ErrorEstimate
from pufe_mpi.ground_state.solution import Snapshot
from pufe_mpi.kohn_sham.state import StoredState
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.settings import Calculation

# (displacement in bohr, strain) up to which each part is kept
_SAME_ESTIMATE = (0.2, 0.01)
_SAME_FUNCTIONS = (np.inf, 0.1)
_QUADRATURE_STRAIN = 0.02
TRAIL = 3
_BOLDEST = 4.0  # the largest factor in an extrapolation; an even pace needs 3


@dataclass(frozen=True, eq=False)
class History:
    """`chosen_for` is the crystal that the functions were chosen for, `estimated_for` that of
    `error`.

    `trail` holds the last few crystals with their snapshots' states, the newest first.
    """

    calculation: Calculation
    snapshot: Snapshot
    layout: Layout | None
    vectors: Mapping[tuple[int, int], Array]
    chosen_for: Crystal
    estimated_for: Crystal
    error: ErrorEstimate | None
    trail: tuple[tuple[Crystal, StoredState], ...]

    def usable_for(self, calculation: Calculation) -> "History | None":
        """The parts that still hold for `calculation`."""
        if _identity(calculation) != _identity(self.calculation):
            return None
        crystal = calculation.model.crystal
        if not _near(crystal, self.chosen_for, _SAME_FUNCTIONS):
            return None
        usable = self
        box = self.snapshot.state.box
        solved = crystal
        if box is not None:
            held = box.holding(crystal, box.margin)
            if held.within(box) or not held.is_parallel_to(box):
                return replace(self, layout=None, error=None, vectors={})
            solved = held.enclose(crystal)
        if self.layout is not None:
            anchor = self.layout.anchor
            cell = np.linalg.solve(self.snapshot.matrix, anchor.cell)
            scaled = anchor.scaled_positions @ self.snapshot.matrix
            limits = self.layout.slack, _QUADRATURE_STRAIN
            if not _near(solved, replace(anchor, cell=cell, scaled_positions=scaled), limits):
                usable = replace(usable, layout=None)
        return (
            usable
            if _near(crystal, self.estimated_for, _SAME_ESTIMATE)
            else replace(usable, error=None)
        )

    def extrapolation(self, crystal: Crystal) -> list[tuple[float, StoredState]]:
        """Factors, adding up to 1, with which the trail's crystals come closest to `crystal`, and
        their states."""
        target = _motion(self.trail[0][0], crystal)
        for count in range(len(self.trail), 1, -1):
            earlier = np.array(
                [_motion(self.trail[0][0], other) for other, _ in self.trail[1:count]]
            )
            factors = np.linalg.lstsq(earlier.T, target, rcond=1e-4)[0].tolist()
            factors.insert(0, 1 - sum(factors))
            if max(map(abs, factors)) < _BOLDEST:
                return [
                    (factor, state) for factor, (_, state) in zip(factors, self.trail, strict=False)
                ]
        return [(1.0, self.snapshot.state)]


def _motion(start: Crystal, end: Crystal) -> Array:
    """The change of the atoms' places in the cell and of its edges, as one vector in bohr."""
    moves = end.scaled_positions - start.scaled_positions
    return np.vstack([(moves - np.round(moves)) @ start.cell, end.cell - start.cell]).ravel()


def _identity(calculation: Calculation) -> tuple[object, ...]:
    """All that a calculation says, but for the geometry and the k-points."""
    return calculation.model.physics(), calculation.basis, calculation.solver


def _near(crystal: Crystal, other: Crystal, limits: tuple[float | Array, float]) -> bool:
    moves = crystal.scaled_positions - other.scaled_positions
    displacements = np.linalg.norm((moves - np.round(moves)) @ other.cell, axis=1)
    stretches = np.linalg.svd(np.linalg.solve(other.cell, crystal.cell), compute_uv=False)
    return bool((displacements < limits[0]).all() and np.abs(stretches - 1).max() < limits[1])
