"""A problem on the ranks: what all terms of the energy share."""

from functools import cached_property

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.layout import Layout
from pufe_mpi.basis.space import Space
from pufe_mpi.coulomb.kernels import CoulombKernel, SlabKernel
from pufe_mpi.coulomb.poisson import PoissonSpace
from pufe_mpi.kohn_sham.problem import Problem
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.mesh.orbits import Orbits, find_orbits
from pufe_mpi.mesh.placement import Superposition
from pufe_mpi.mesh.symmetriser import Symmetriser
from pufe_mpi.parallel import Teams

# 1/bohr, of the symmetriser's series, unless the atoms ask for more
_LEAST_WAVENUMBER, _MOST_WAVENUMBER = 8, 20


class System:
    """`crystal` has the reduced cell. Inner solves may leave an error of `tolerance` in the energy,
    in Ha."""

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        teams: Teams,
        tolerance: float,
        rough: bool,
        images: bool,
        kept: float,
    ) -> None:
        self.rough, self._uses_images, self._kept = rough, images, kept  # see Discretisation
        self.problem = problem
        self.layout = layout
        self.teams = teams
        self.tolerance = tolerance
        self.model = problem.model
        self.crystal = problem.crystal
        self.species = problem.species
        self.comm = teams.world
        self.grid = layout.grid(self.crystal.cell, self.comm)
        self.poisson = PoissonSpace(self.grid, layout.recipe.poisson_order)
        self.reference_atoms = Superposition(
            self.grid,
            self.crystal,
            {symbol: [kind.density] for symbol, kind in self.species.items()},
        )
        self.reference = self.reference_atoms.values()[0]  # Σ n_a, the atoms' reference densities
        self._symmetriser: Symmetriser | None = None

    @cached_property
    def basis(self) -> Discretisation:
        space = Space(self.layout.recipe, self.crystal, self.layout.anchor)
        orbits = self._orbits() if self._uses_images and not space.recipe.has_hats else Orbits()
        gamma_only = not (self.problem.kpoints.any() or self.problem.is_provisional)
        return Discretisation(
            space, self.grid, self.teams, gamma_only, self.rough, orbits, self._kept
        )

    def _orbits(self) -> Orbits:
        """Only if every orbit has one owner and equal points: a partial average would jump between
        elements."""
        orbits = find_orbits(self.grid.mesh, self.crystal, self.problem.sampling.symmetry)
        owners = self.grid.owners
        rules = dict(zip(self.grid.elements.tolist(), self.grid.rules, strict=True))
        together = all(
            owners[element] == owners[image.source] for element, image in orbits.images.items()
        )
        fits = together and all(
            a.size == b.size and np.abs(a.nodes - b.nodes).max() < 1e-11
            for element, image in orbits.images.items()
            if element in rules
            for a, b in zip(rules[element], image.rules(rules[image.source]), strict=True)
        )
        return orbits if all(self.comm.allgather(fits)) else Orbits()

    def can_resample(self, problem: Problem) -> bool:
        """Whether the elements serve the k-points of `problem`: any symmetry that they rely on must
        be the same."""
        old = self.problem.sampling.symmetry
        new = problem.sampling.symmetry
        same = np.array_equal(old.rotations, new.rotations) and np.array_equal(
            old.permutations, new.permutations
        )
        return problem.spins == self.problem.spins and (len(old) == 1 or same)

    def resample(self, problem: Problem) -> None:
        """Go on with a `problem` that differs only in its k-points."""
        self.problem = problem
        self.model = problem.model

    @cached_property
    def has_vacuum(self) -> bool:
        """Whether a tenth of the volume or more is beyond the atoms' reference densities."""
        return self.grid.integrate(self.reference == 0) > 0.1 * self.crystal.volume

    def coulomb_kernel(self, poisson: PoissonSpace) -> CoulombKernel:
        """The model's, in elements of the order of the periodic space `poisson`."""
        if self.problem.box is not None:
            poisson = PoissonSpace(self.grid, poisson.order, self.problem.periodic.tolist())
        return (SlabKernel if self.model.coulomb == "slab" else CoulombKernel)(
            poisson, self.tolerance
        )

    def symmetrised(self, fields: Array, lengthen: bool = False, magnetic: bool = False) -> Array:
        """Fields (components, points), averaged over the symmetry that reduced the k-points.

        They are scalars, or if `magnetic` the one or three components of something that turns as a
        spin does. With `lengthen`, for densities, the series that the atoms suggest grows while its
        last waves still matter.
        """
        symmetry = self.problem.sampling.symmetry
        cell = self.layout.anchor.cell
        if len(symmetry) == 1:
            return fields
        allowed = 2 * self.layout.recipe.quadrature_tolerance
        first = max(
            _LEAST_WAVENUMBER,
            *(np.count_nonzero(kind.anisotropy > allowed) for kind in self.species.values()),
        )
        self._symmetriser = self._symmetriser or Symmetriser(self.grid, symmetry, cell, first)
        while True:
            (symmetric, edge) = self._symmetriser(fields, magnetic)
            wavenumber = self._symmetriser.wavenumber
            longest = wavenumber > max(_MOST_WAVENUMBER, 1.3 * first)
            if not lengthen or longest or self.comm.bcast(edge < 2 * allowed * self.problem.atoms):
                return symmetric
            self._symmetriser = Symmetriser(self.grid, symmetry, cell, 1.2 * wavenumber)
