"""The Hartree energy of δn, the density less the atoms' reference densities: ½ (δn|δn).

See local.py for the rest.
"""

from collections.abc import Mapping

from pufe_mpi.arrays import Array
from pufe_mpi.coulomb.poisson import PoissonSpace
from pufe_mpi.coulomb.vacuum import box_error
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.state import State
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.kohn_sham.term import Contribution, Term
from pufe_mpi.mesh.placement import Derivatives


class Hartree(Term):
    name = "electrostatic"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._kernel = system.coulomb_kernel(system.poisson.order)

    def evaluate(self, state: State, orbitals: Orbitals | None) -> Contribution:
        excess = state["density"][0] - self.system.reference
        field = self._kernel.solve(excess)
        return Contribution(
            field.energy, {"density": field.potential[None]}, details=(excess, field)
        )

    def kernel(self, contribution: Contribution, change: State) -> Mapping[str, Array]:
        coulomb = self.system.coulomb_kernel(self.system.poisson.order)
        return {"density": coulomb.solve(change["density"][0]).potential[None]}

    def add_derivatives(
        self, derivatives: Derivatives, contribution: Contribution, orbitals: Orbitals
    ) -> None:
        field = contribution.details[1]
        self.system.reference_atoms.add_derivatives(derivatives, -field.potential[None])
        derivatives.strain += self._kernel.strain_derivative(field) / self.system.comm.size

    def errors(self, contribution: Contribution, richer: PoissonSpace) -> Mapping[str, float]:
        system = self.system
        excess = contribution.details[0]
        richer_energy = system.coulomb_kernel(richer.order).solve(excess).energy
        errors = {"poisson": abs(richer_energy - contribution.energy)}
        if system.box is not None:
            errors["box"] = box_error(system.grid, excess + system.reference, system.box)
        return errors
