"""Pilots: a few k-points that stand in for the whole grid in most SCF steps."""

from dataclasses import replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.bands.solver import Bands
from pufe_mpi.kohn_sham.operators import Matrices
from pufe_mpi.matrices.rows import TILE
from pufe_mpi.model.settings import Calculation
from pufe_mpi.scf.convergence import Targets, longest_edge
from pufe_mpi.scf.corrected import Corrected
from pufe_mpi.scf.kohn_sham_map import KohnShamMap
from pufe_mpi.scf.maps import Map, Output, Request
from pufe_mpi.scf.methods import Methods
from pufe_mpi.scf.occupations import Filling
from pufe_mpi.shortcuts.special_points import SpecialPoints, special_points_of

_FIRST_CHECK = 3e-5  # Ha/atom: the residual at which pilots are first checked against the grid
# In a longer metal than this, in bohr, they misplace charge far away, and that check comes sooner,
_LONG_METAL = 10.0
_SOONEST = 300.0  # by up to this factor in the residual.
_LEAST_SAVING = 1.5  # of the elements' operations in a step, for pilots to go on after a check


def applied(methods: Methods, calculation: Calculation, targets: Targets) -> Methods:
    return replace(methods, aided=_with_pilots)


def _with_pilots(true: KohnShamMap, is_guess: bool) -> Map:
    # A correction of the state would not reach a term that is made from the orbitals.
    points = None if true.functional.needs_orbitals else special_points_of(true)
    if points is None:
        return true
    energy_of = true.functional.metric.energy_of
    return Corrected(
        PilotMap(true, points), true, energy_of, true.goal, true.system.atoms, is_guess
    )


class PilotMap(KohnShamMap):
    """Every other k-point takes its leader's orbitals, and its levels with their last offsets."""

    def __init__(self, true: KohnShamMap, points: SpecialPoints) -> None:
        super().__init__(true.functional, true.solver, points.weights, true.targets, true.timer)
        self._true = true
        self._points = points
        self._offsets: Array | None = None
        self._saves_enough = self._saving() > _LEAST_SAVING

    @property
    def pays_after_a_check(self) -> bool:
        return self._saves_enough and self._true.solves_each_kpoint

    def first_check(self, request: Request) -> float:
        residual = _FIRST_CHECK * self.system.atoms
        if request.filling and request.filling.screens_like_a_metal:
            residual *= np.clip((longest_edge(self.system) / _LONG_METAL) ** 4, 1, _SOONEST)
        return residual

    def imitate(self, true: Output) -> Output:
        levels = true.bands.levels
        self._offsets = levels - levels[:, self._points.leaders]
        return self.output(true.hamiltonian, true.bands, true.tolerance)

    def solve(self, matrices: Matrices, occupations: Array | None, tolerance: float) -> Bands:
        is_draft = tolerance > self.goal
        bands = self.solver.solve(matrices, occupations, tolerance, self._points.chosen, is_draft)
        levels = bands.levels[:, self._points.leaders]
        if self._offsets is not None:
            known = self._offsets.shape[2]
            levels[:, :, :known] += self._offsets
            if known < levels.shape[2]:  # the bands that were added must stay the highest
                levels = np.maximum.accumulate(levels, 2)
        return replace(bands, levels=levels)

    def orbital_weights(self, filling: Filling) -> Array:
        weights = super().orbital_weights(filling)
        gathered = np.zeros_like(weights)
        np.add.at(gathered.swapaxes(0, 1), self._points.leaders, weights.swapaxes(0, 1))
        return gathered

    def _saving(self) -> float:
        """The eigensolver's operations that pilots save in a step, over those of the elements."""
        solver, rows = self.solver, self.solver.basis.rows
        entries = rows.comm.allreduce(TILE * len(solver.basis.tiles.columns))
        per_vector = solver.spinor_size * (16 * entries + 150 * rows.size * solver.count)
        spared_problems = solver.spins * (len(solver.kpoints) - len(self._points.chosen))
        saved = 3 * spared_problems * solver.count * per_vector  # in three iterations
        return float(saved / (self.system.layout.costs.sum() * self.system.model.spin_components))
