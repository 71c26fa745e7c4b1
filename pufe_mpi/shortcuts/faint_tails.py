"""Most atoms reach an element only with faint, smooth tails, which a few points can hold."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels.cubes import CubeMaps
from pufe_mpi.kernels.shells import PlacedShells
from pufe_mpi.kernels.spline import STEP, RadialSpline
from pufe_mpi.kohn_sham.system import Shells, System
from pufe_mpi.mesh.placement import Derivatives, Placement, Superposition
from pufe_mpi.mesh.rule import legendre_analysis
from pufe_mpi.mesh.shapes import gauss, legendre_table
from pufe_mpi.model.settings import Calculation
from pufe_mpi.scf.convergence import Targets
from pufe_mpi.scf.methods import Methods
from pufe_mpi.shortcuts import EXACT_TOLERANCE

_TAIL_POINTS = 5  # along each axis of an element
_NEAREST_TAIL = 4.6  # bohr: nearer, even a faint function may not be smooth


def applied(methods: Methods, calculation: Calculation, targets: Targets) -> Methods:
    if targets.tolerance <= EXACT_TOLERANCE:
        return methods
    return replace(methods, superposition=WithFaintTails)


class WithFaintTails(Superposition):
    """Shells that stay under `faint` in an element are summed on a few points, and interpolated.

    `gradients` leaves them out.
    """

    def __init__(self, system: System, shells: Shells, faint: float) -> None:
        splines = [spline for of_element in shells.values() for spline in of_element]
        self._core_radii = np.array([_core_radius(spline, faint) for spline in splines])
        self._tails: list[PlacedShells] = []
        super().__init__(system.grid, system.crystal, shells)

    def _take(self, placement: Placement, fields: Array) -> None:
        is_tail = placement.sites.distances[placement.on] > self._core_radii[placement.shells]
        super()._take(placement.select(~is_tail), fields[~is_tail])
        self._tails.append(placement.select(is_tail).at_rows(fields[is_tail], self.fields))

    def values(self) -> Array:
        values = super().values()
        if self._tails:
            tails = [placed.values(*self._tail_points(i)) for i, placed in enumerate(self._tails)]
            for field, coarse in zip(values, np.hstack(tails), strict=True):
                field += self._interpolation.apply(coarse)
        return values

    def add_derivatives(
        self, derivatives: Derivatives, potentials: Array, flux: Array | None = None
    ) -> None:
        super().add_derivatives(derivatives, potentials, flux)
        if not self._tails:
            return
        weighted = potentials * self.grid.weights
        moments = np.array([self._interpolation.apply(each, transposed=True) for each in weighted])
        for i, own in enumerate(np.hsplit(moments, len(self._tails))):
            found = self._tails[i].differentiate(*self._tail_points(i), own, None)
            derivatives.add(self._atoms[i], *found)

    def _tail_points(self, index: int) -> tuple[Array, Array]:
        origin = self.grid.mesh.origins[self.grid.elements[index]]
        points = self.grid.mesh.points(*(origin[:, None] + gauss(_TAIL_POINTS)[0]))
        return points, np.ones(_TAIL_POINTS**3)

    @cached_property
    def _interpolation(self) -> CubeMaps:
        series = legendre_analysis(_TAIL_POINTS, False)
        tables = [
            [legendre_table(rule.nodes, _TAIL_POINTS - 1) @ series for rule in rules]
            for rules in self.grid.rules
        ]
        return CubeMaps(tables)


def _core_radius(spline: RadialSpline, faint: float) -> float:
    """Beyond it, R Y_00 is under `faint`."""
    loud = np.flatnonzero(np.abs(spline.samples) >= np.sqrt(4 * np.pi) * faint)
    return max(STEP * float(loud.max(initial=0) + 1), _NEAREST_TAIL)
