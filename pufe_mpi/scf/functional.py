"""The Kohn-Sham functional of one crystal: the sum of its terms, as a Hamiltonian, an energy,
forces and stress."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kohn_sham.operators import DivAGrad, Local, LowRank, Operator
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.state import Density, Magnetisation, State, TwinMagnetisation
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.kohn_sham.term import Contribution
from pufe_mpi.matrices.coupling import for_spin
from pufe_mpi.mesh.placement import Derivatives
from pufe_mpi.parallel import summed
from pufe_mpi.scf.bands import Matrices
from pufe_mpi.terms import TERMS


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """Of `state`. `contributions` are by term; `potential` (components, points) is the sum of the
    local operators.

    `offset` is what Harris and Foulkes's energy adds to the sum of the levels. `slope_weights`
    (components, points) are the a of a meta-GGA's -½ ∇ · a ∇, which is added to the kinetic energy.
    """

    state: State
    contributions: Sequence[Contribution]
    potential: Array
    low_rank: Sequence[LowRank]
    offset: float
    slope_weights: Array | None = None


class KohnSham:
    def __init__(self, system: System) -> None:
        self.system = system
        self.terms = [term(system) for term in TERMS if term.applies(system.model)]
        magnetisation = (
            Magnetisation if system.problem.sampling.twins is None else TwinMagnetisation
        )
        densities = [Density(system), magnetisation(system)][: system.model.spin_components]
        self.parts = {
            part.name: part
            for part in (*densities, *(p for term in self.terms for p in term.parts))
        }

    def first_state(self) -> State:
        others = {name: part.first() for name, part in self.parts.items() if name != Density.name}
        return {Density.name: Density(self.system).of_free_atoms()} | others

    def measure(self, orbitals: Orbitals) -> State:
        return {
            name: part.symmetrised(part.measure(orbitals), measured=True)
            for name, part in self.parts.items()
        }

    def hamiltonian(self, state: State) -> Hamiltonian:
        contributions = [term.evaluate(state) for term in self.terms]
        potentials = {
            name: reduce(
                np.add, [each.potentials[name] for each in contributions if name in each.potentials]
            )
            for name in self.parts
        }
        operators = [
            operator for each in contributions for operator in each.operators
        ] + self._operators(potentials)
        potential = np.zeros((self.system.model.spin_components, self.system.grid.size))
        weights = None
        for operator in operators:
            if isinstance(operator, Local):
                potential[: len(operator.values)] += operator.values
            elif isinstance(operator, DivAGrad) and operator.values is not None:
                weights = np.zeros_like(potential) if weights is None else weights
                weights[: len(operator.values)] += operator.values
        low_rank = [operator for operator in operators if isinstance(operator, LowRank)]
        offset = sum(each.energy for each in contributions) - self._dot(potentials, state)
        return Hamiltonian(state, contributions, potential, low_rank, offset, weights)

    def matrices(self, hamiltonian: Hamiltonian) -> Matrices:
        """They hold until the next call, which may overwrite them."""
        felt = (
            for_spin(hamiltonian.potential, 0)
            if self.system.problem.spins == 1
            else hamiltonian.potential
        )
        local = self.system.basis.hamiltonian_matrices(felt, hamiltonian.slope_weights)
        for operator in hamiltonian.low_rank:
            operator.projectors.prepare()
        return Matrices(local, hamiltonian.low_rank)

    def potential_of(self, name: str, hamiltonian: Hamiltonian) -> Array:
        """(points,): the local potential of the terms that are reported under `name`."""
        own = [
            each
            for term, each in zip(self.terms, hamiltonian.contributions, strict=True)
            if term.name == name
        ]
        fixed = [
            operator.values
            for each in own
            for operator in each.operators
            if isinstance(operator, Local)
        ]
        varying = [each.potentials[Density.name] for each in own if Density.name in each.potentials]
        return np.sum([values[0] for values in (*fixed, *varying)], 0)

    def energy_terms(self, hamiltonian: Hamiltonian, orbitals: Orbitals) -> dict[str, float]:
        """Each term's energy, to first order in the orbitals' state less the Hamiltonian's; their
        -TS is "entropy"."""
        output = self.measure(orbitals)
        energies = dict.fromkeys((term.name for term in self.terms), 0.0)
        change, energies["entropy"] = (
            {name: output[name] - hamiltonian.state[name] for name in output},
            0.0,
        )
        for term, each in zip(self.terms, hamiltonian.contributions, strict=True):
            entropy = term.entropy_term(each)
            fixed = sum(operator.expectation(orbitals) for operator in each.operators)
            energies[term.name] += (
                each.energy + self._dot(each.potentials, change) + fixed - entropy
            )
            energies["entropy"] += entropy
        return energies

    def forces_and_stress(
        self, hamiltonian: Hamiltonian, orbitals: Orbitals
    ) -> tuple[Array, Array]:
        """-∂F/∂(positions), and (1/V) ∂F/∂(strain) as a matrix. The net force is left as it
        comes."""
        system = self.system
        crystal = self.system.crystal
        derivatives = Derivatives(np.zeros((len(crystal.symbols), 3)), np.zeros((3, 3)))
        system.basis.forget_hamiltonian()
        weighted = orbitals.energy_density_matrix()
        system.basis.add_derivatives(
            derivatives,
            orbitals.density_matrices,
            hamiltonian.potential,
            weighted,
            hamiltonian.slope_weights,
        )
        del weighted
        for operator in hamiltonian.low_rank:
            operator.add_derivatives(derivatives, orbitals)
        for term, contribution in zip(self.terms, hamiltonian.contributions, strict=True):
            term.add_derivatives(derivatives, contribution, orbitals)
        forces = -summed(system.comm, derivatives.positions)
        strain = summed(system.comm, derivatives.strain)
        symmetry = system.problem.sampling.symmetry
        stress = system.problem.stress(strain, forces)
        return symmetry.symmetrise_forces(forces, crystal.cell), symmetry.symmetrise_stress(
            stress, crystal.cell
        )

    def _operators(self, potentials: Mapping[str, Array]) -> list[Operator]:
        return [
            self.parts[name].operator(self.parts[name].symmetrised(each))
            for name, each in potentials.items()
        ]

    def _dot(self, potentials: Mapping[str, Array], state: State) -> float:
        return sum(
            self.parts[name].dot(potential, state[name]) for name, potential in potentials.items()
        )
