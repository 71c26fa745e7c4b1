"""The kinetic energy, Σ f ½ ∫ |∇ψ|²."""

from pufe_mpi.kohn_sham.operators import KineticEnergy
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.state import State
from pufe_mpi.kohn_sham.term import Contribution, Term
from pufe_mpi.mesh.placement import Derivatives


class Kinetic(Term):
    name = "kinetic"

    def evaluate(self, state: State, orbitals: Orbitals | None) -> Contribution:
        return Contribution(operators=[KineticEnergy()])

    def add_derivatives(
        self, derivatives: Derivatives, contribution: Contribution, orbitals: Orbitals
    ) -> None:
        """It changes only through the basis functions."""
