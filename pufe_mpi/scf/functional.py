"""The Kohn-Sham functional of one crystal: the sum of its terms, and that sum's derivatives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kohn_sham.operators import Assembler, Matrices, Operator, OperatorSum
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.state import Density, Magnetisation, Part, State, TwinMagnetisation
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.kohn_sham.term import Contribution
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.mesh.placement import Derivatives
from pufe_mpi.parallel import summed
from pufe_mpi.scf.metric import Metric
from pufe_mpi.terms import TERMS

Potentials = Mapping[str, Array]  # by the name of the part that each is the derivative by


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """Of `state`. `contributions` are by term.

    `offset` is what Harris and Foulkes's energy adds to the sum of the levels.
    """

    state: State
    contributions: Sequence[Contribution]
    operators: OperatorSum
    offset: float


class KohnSham:
    def __init__(
        self, system: System, assembler: Callable[[Discretisation, int], Assembler] = Assembler
    ) -> None:
        self.system = system
        self.terms = [term(system) for term in TERMS if term.applies(system.model)]
        self.needs_orbitals = any(term.needs_orbitals for term in self.terms)
        parts: list[Part] = [Density(system)]
        if system.model.spin_components > 1:
            has_twins = system.spins < system.model.spins
            parts.append(TwinMagnetisation(system) if has_twins else Magnetisation(system))
        parts += [part for term in self.terms for part in term.parts]
        self.parts = {part.name: part for part in parts}
        self._new_assembler = assembler
        self._assembler: Assembler | None = None

    @cached_property
    def metric(self) -> Metric:
        return Metric(self.parts)

    def first_state(self) -> State:
        others = {name: part.first() for name, part in self.parts.items() if name != Density.name}
        return {Density.name: Density(self.system).of_free_atoms()} | others

    def measure(self, orbitals: Orbitals) -> State:
        return {
            name: part.symmetrised(part.measure(orbitals), measured=True)
            for name, part in self.parts.items()
        }

    def hamiltonian(self, state: State, orbitals: Orbitals | None = None) -> Hamiltonian:
        """`orbitals` are the last step's, for terms that need them."""
        contributions = [term.evaluate(state, orbitals) for term in self.terms]
        potentials = _total([each.potentials for each in contributions])
        fixed = [operator for each in contributions for operator in each.operators]
        offset = sum(each.energy for each in contributions) - self._dot(potentials, state)
        return Hamiltonian(state, contributions, self._sum(fixed, potentials), offset)

    def kernel(self, hamiltonian: Hamiltonian, change: State) -> OperatorSum:
        """The first-order change of the Hamiltonian, for a `change` that keeps the symmetry."""
        by_term = zip(self.terms, hamiltonian.contributions, strict=True)
        return self._sum([], _total([term.kernel(each, change) for term, each in by_term]))

    def matrices(self, hamiltonian: Hamiltonian) -> Matrices:
        """They hold until the next call."""
        if self._assembler is None:
            self._assembler = self._new_assembler(self.system.basis, self.system.spins)
        return self._assembler(hamiltonian.operators)

    def potential_of(self, name: str, hamiltonian: Hamiltonian) -> Array:
        """(points,): the local potential of the terms that are reported under `name`."""
        by_term = zip(self.terms, hamiltonian.contributions, strict=True)
        named = [each for term, each in by_term if term.name == name]
        potential = self._sum([op for each in named for op in each.operators], {}).potential[0]
        return potential + _total([each.potentials for each in named]).get(Density.name, [0])[0]

    def energy_terms(self, hamiltonian: Hamiltonian, orbitals: Orbitals) -> dict[str, float]:
        """Each term's energy, to first order in the orbitals' state less the Hamiltonian's.

        The terms' own -TS is listed as "entropy".
        """
        output = self.measure(orbitals)
        change = {name: output[name] - hamiltonian.state[name] for name in output}
        energies = dict.fromkeys([*(term.name for term in self.terms), "entropy"], 0.0)
        for term, each in zip(self.terms, hamiltonian.contributions, strict=True):
            entropy = term.entropy_term(each)
            of_state = each.energy + self._dot(each.potentials, change)
            of_operators = sum(operator.expectation(orbitals) for operator in each.operators)
            energies[term.name] += of_state + of_operators - entropy
            energies["entropy"] += entropy
        return energies

    def forces_and_stress(
        self, hamiltonian: Hamiltonian, orbitals: Orbitals
    ) -> tuple[Array, Array]:
        """-∂F/∂(positions), with its net force, and (1/V) ∂F/∂(strain) as a matrix."""
        system = self.system
        self._assembler = None  # what it remembers is large
        derivatives = Derivatives(np.zeros((system.atoms, 3)), np.zeros((3, 3)))
        self._add_basis_derivatives(derivatives, hamiltonian.operators, orbitals)
        for operator in hamiltonian.operators.low_rank:
            operator.add_derivatives(derivatives, orbitals)
        for term, contribution in zip(self.terms, hamiltonian.contributions, strict=True):
            term.add_derivatives(derivatives, contribution, orbitals)
        forces = -summed(system.comm, derivatives.positions)
        stress = system.stress(summed(system.comm, derivatives.strain), forces)
        cell = system.crystal.cell
        forces = system.symmetry.symmetrise_forces(forces, cell)
        return forces, system.symmetry.symmetrise_stress(stress, cell)

    def _add_basis_derivatives(
        self, derivatives: Derivatives, operators: OperatorSum, orbitals: Orbitals
    ) -> None:
        weighted = orbitals.energy_density_matrix()
        self.system.basis.add_derivatives(
            derivatives,
            orbitals.density_matrices,
            operators.potential,
            weighted,
            operators.slope_weights,
        )

    def _sum(self, fixed: Sequence[Operator], potentials: Potentials) -> OperatorSum:
        varying = [
            part.operator(part.symmetrised(potentials[name]))
            for name, part in self.parts.items()
            if name in potentials
        ]
        size = self.system.model.spin_components, self.system.grid.size
        return OperatorSum.of([*fixed, *varying], *size)

    def _dot(self, potentials: Potentials, state: State) -> float:
        return sum(self.parts[name].dot(each, state[name]) for name, each in potentials.items())


def _total(by_term: Sequence[Potentials]) -> dict[str, Array]:
    total: dict[str, Array] = {}
    for potentials in by_term:
        for name, potential in potentials.items():
            total[name] = total[name] + potential if name in total else potential
    return total
