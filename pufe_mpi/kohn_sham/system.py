"""The atoms in a frame: what all terms of the energy share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.element import Element
from pufe_mpi.basis.walk import ElementWalk
from pufe_mpi.coulomb.kernels import CoulombKernel, SlabKernel
from pufe_mpi.kernels.spline import RadialSpline
from pufe_mpi.kohn_sham.frame import Frame, are_same
from pufe_mpi.kohn_sham.problem import Problem
from pufe_mpi.matrices.discretisation import MOST_KEPT, Discretisation, KeptBytes
from pufe_mpi.mesh.placement import Superposition
from pufe_mpi.precision import Precision

Shells = Mapping[str, Sequence[RadialSpline]]  # by element

# The symmetriser's series starts at the first, in 1/bohr, and may grow to the second.
# Sharp atoms raise both.
_LEAST_WAVENUMBER = 8
_MOST_WAVENUMBER = 20
_VACUUM_SHARE = 0.1  # of the volume


def _walk_all(system: "System", elements: Sequence[Element]) -> ElementWalk:
    return ElementWalk(elements)


def _superpose_exactly(system: "System", shells: Shells, faint: float) -> Superposition:
    return Superposition(system.grid, system.crystal, shells)


@dataclass(frozen=True)
class Integration:
    """How a system's integrals are done. The defaults are the plain path.

    `superposition` may be inexact where an atom's function is under a given value.
    Inner solves may leave an error of `tolerance` in the energy, in Ha.
    """

    precision: Precision = Precision.DOUBLE
    walk: Callable[["System", Sequence[Element]], ElementWalk] = _walk_all
    superposition: Callable[["System", Shells, float], Superposition] = _superpose_exactly
    kept_bytes: KeptBytes = MOST_KEPT
    tolerance: float = 1e-12
    least_wavenumber: float = 0.0  # 1/bohr, of the symmetriser's series


class System:
    """A problem's atoms and symmetry, but not its k-points. `crystal` has the reduced cell.

    `reference` is Σ n_a, the sum of the atoms' reference densities.
    """

    def __init__(self, frame: Frame, problem: Problem, integration: Integration) -> None:
        self.frame = frame
        self.integration = integration
        self.layout = frame.layout
        self.teams = frame.teams
        self.comm = frame.teams.world
        self.grid = frame.grid
        self.poisson = frame.poisson(frame.layout.recipe.poisson_order)
        self.model = problem.model
        self.crystal = problem.crystal
        self.given = problem.given
        self.matrix = problem.matrix
        self.species = problem.species
        self.atoms = problem.atoms
        self.box = problem.box
        self.periodic = problem.periodic
        self.symmetry = problem.sampling.symmetry
        self.spins = problem.spins
        self._gamma_only = problem.is_gamma_only
        densities = {symbol: [kind.density] for symbol, kind in self.species.items()}
        self.reference_atoms = Superposition(self.grid, self.crystal, densities)
        self.reference = self.reference_atoms.values()[0]

    def move(self, problem: Problem, integration: Integration) -> "System":
        """The system of a `problem` whose atoms are within the layout's slack."""
        return System(self.frame.in_cell(problem.crystal.cell), problem, integration)

    @cached_property
    def basis(self) -> Discretisation:
        integration = self.integration
        return Discretisation(
            self.layout.space.move(self.crystal),
            self.grid,
            self.teams,
            self._gamma_only,
            integration.precision,
            self.frame.rows,
            partial(integration.walk, self),
            integration.kept_bytes,
            self.frame.fourier_factors,
        )

    def release(self) -> None:
        """Free the matrices, which are made again if they are needed."""
        vars(self).pop("basis", None)

    def serves(self, problem: Problem) -> bool:
        """Whether it can solve the k-points of a `problem` with the same atoms."""
        if self._gamma_only and not problem.is_gamma_only:
            return False
        return problem.spins == self.spins and are_same(self.symmetry, problem.sampling.symmetry)

    @cached_property
    def has_vacuum(self) -> bool:
        """Whether much of the volume is beyond the atoms' reference densities."""
        return self.grid.integrate(self.reference == 0) > _VACUUM_SHARE * self.crystal.volume

    def superposition(self, shells: Shells, faint: float) -> Superposition:
        """Of the atoms' `shells`, which need not be exact where they are under `faint`."""
        return self.integration.superposition(self, shells, faint)

    def coulomb_kernel(self, order: int) -> CoulombKernel:
        """The model's, in elements of this order."""
        kind = SlabKernel if self.model.coulomb == "slab" else CoulombKernel
        return kind(self.frame.poisson(order, self.periodic.tolist()), self.integration.tolerance)

    def symmetrised(self, fields: Array, lengthen: bool = False, magnetic: bool = False) -> Array:
        """Fields (components, points), averaged over the symmetry that reduced the k-points.

        They are scalars, or if `magnetic` the one or three components of something that turns as a
        spin does. With `lengthen`, for densities, the Fourier series that the atoms suggest grows
        while its last waves still matter.
        """
        if len(self.symmetry) == 1:
            return fields
        wavenumber = self._first_wavenumber
        longest = max(_MOST_WAVENUMBER, 1.3 * wavenumber)
        while True:
            symmetriser = self.frame.symmetriser(self.symmetry, wavenumber)
            symmetric, last_waves = symmetriser(fields, magnetic)
            if not lengthen or symmetriser.wavenumber > longest:
                return symmetric
            if self.comm.bcast(
                last_waves < 4 * self.layout.recipe.quadrature_tolerance * self.atoms
            ):
                return symmetric
            wavenumber = 1.2 * symmetriser.wavenumber

    @cached_property
    def _first_wavenumber(self) -> float:
        allowed = 2 * self.layout.recipe.quadrature_tolerance
        sharpness = [np.count_nonzero(kind.anisotropy > allowed) for kind in self.species.values()]
        return float(max(_LEAST_WAVENUMBER, self.integration.least_wavenumber, *sharpness))

    @property
    def wavenumber(self) -> float:
        """How far the symmetriser's series now reaches, in 1/bohr."""
        return self.frame.symmetriser(self.symmetry, self._first_wavenumber).wavenumber

    def last_waves(self, fields: Array, magnetic: bool) -> Array:
        """What the last fifth of that series takes off the fields."""
        return self.frame.symmetriser(self.symmetry, self.wavenumber).last_waves(fields, magnetic)

    def stress(self, strain: Array, forces: Array) -> Array:
        """(1/V) ∂F/∂strain (3, 3) of the user's cell, from ∂F/∂strain of the one that was solved.

        Straining an open axis only moves the atoms.
        """
        if self.box is not None:
            across = self.box.axes.T @ self.box.axes
            along = np.eye(3) - across
            positions = self.model.crystal.positions
            virial = forces.T @ (positions - positions.mean(0))
            strain = along @ strain @ along - (across + 2 * along) @ virial @ across
        return (strain + strain.T) / (2 * self.given.volume)
