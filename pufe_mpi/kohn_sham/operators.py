"""The operators that a Hamiltonian is made of, their sums, and those sums' matrices.

Fields are Pauli components (components, points).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.eigensolvers.eigenproblem import Eigenproblem
from pufe_mpi.kohn_sham.orbitals import BlochBlock, Orbitals
from pufe_mpi.kohn_sham.projectors import Projectors
from pufe_mpi.matrices.coupling import Coupling, for_spin
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.mesh.placement import Derivatives
from pufe_mpi.precision import Precision


class Operator(ABC):
    @abstractmethod
    def add_to(self, total: "OperatorSum") -> None:
        """Become a part of a Hamiltonian."""

    @abstractmethod
    def expectation(self, orbitals: Orbitals) -> float:
        """Σ weight ⟨ψ|operator|ψ⟩."""

    def apply(self, orbitals: Orbitals) -> dict[tuple[int, int], Array]:
        """⟨φ_i|operator|ψ⟩, in the shape of the orbitals' vectors. All ranks ask at once."""
        total = OperatorSum.of([self], orbitals.components, orbitals.basis.grid.size)
        return total.matrices(orbitals.basis, len(orbitals.weights)).apply(orbitals)


class KineticEnergy(Operator):
    """-½ ∇²."""

    def add_to(self, total: "OperatorSum") -> None:
        total.kinetic += 1

    def expectation(self, orbitals: Orbitals) -> float:
        return orbitals.basis.trace(orbitals.density_matrices[0], orbitals.basis.kinetic)


@dataclass(frozen=True, eq=False)
class Local(Operator):
    """Σ_c σ_c v_c(x)."""

    values: Array

    def add_to(self, total: "OperatorSum") -> None:
        total.potential[: len(self.values)] += self.values

    def expectation(self, orbitals: Orbitals) -> float:
        return orbitals.basis.grid.integrate(self.values * orbitals.densities[: len(self.values)])


@dataclass(frozen=True, eq=False)
class DivAGrad(Operator):
    """-½ Σ_c σ_c ∇ · a_c(x) ∇."""

    values: Array

    def add_to(self, total: "OperatorSum") -> None:
        if total.slope_weights is None:
            total.slope_weights = np.zeros_like(total.potential)
        total.slope_weights[: len(self.values)] += self.values

    def expectation(self, orbitals: Orbitals) -> float:
        return orbitals.basis.grid.integrate(self.values * orbitals.taus[: len(self.values)])


@dataclass(frozen=True, eq=False)
class LowRank(Operator):
    """F D Fᴴ, which is never added to the sparse matrix."""

    projectors: Projectors
    coupling: Coupling

    def add_to(self, total: "OperatorSum") -> None:
        total.low_rank.append(self)

    def expectation(self, orbitals: Orbitals) -> float:
        share = 0.0
        for block, amplitudes, coupled in self._amplitudes(orbitals):
            share += float(np.vdot(amplitudes * block.weights, coupled).real)
        return float(orbitals.basis.teams.world.allreduce(share))

    def add_derivatives(self, derivatives: Derivatives, orbitals: Orbitals) -> None:
        """Add those of the expectation, at fixed D and coefficients."""
        pulls = (
            (block.kpoint, block.vectors, 2 * block.weights * coupled)
            for block, _, coupled in self._amplitudes(orbitals)
        )
        self.projectors.add_derivatives(derivatives, pulls)

    def _amplitudes(self, orbitals: Orbitals) -> Iterator[tuple[BlochBlock, Array, Array]]:
        """Each block, with this rank's part of Fᴴ x, and all of D Fᴴ x."""
        for block in orbitals.blocks():
            columns = self.projectors.columns(block.kpoint)
            part = columns.adjoint(block.vectors)
            whole = columns.total(part.copy())
            coupling = self.coupling.on(columns.held)
            yield block, part, coupling.apply(whole, block.spin, orbitals.spinor_size)


@dataclass(eq=False)
class OperatorSum:
    """`kinetic` × (-½ ∇²) + `potential` - ½ ∇ · `slope_weights` ∇ + Σ `low_rank`."""

    potential: Array
    slope_weights: Array | None = None
    kinetic: int = 0
    low_rank: list[LowRank] = field(default_factory=list)

    @classmethod
    def of(cls, operators: Iterable[Operator], components: int, points: int) -> "OperatorSum":
        total = cls(np.zeros((components, points)))
        for operator in operators:
            operator.add_to(total)
        return total

    def fields_for(self, spins: int) -> tuple[Array, Array | None]:
        """The potential and the slope weights: those of spin up, if only that spin is solved."""
        if spins == 2:
            return self.potential, self.slope_weights
        weights = None if self.slope_weights is None else for_spin(self.slope_weights, 0)
        return for_spin(self.potential, 0), weights

    def matrices(self, basis: Discretisation, spins: int) -> "Matrices":
        """All ranks ask at once."""
        local = basis.field_matrices(*self.fields_for(spins))
        for _ in range(self.kinetic):
            local[0] += basis.kinetic
        return Matrices(local, self.low_rank)


@dataclass(frozen=True, eq=False)
class Matrices:
    """A sum of operators in the basis: its sparse part's Pauli components, and the rest.

    All ranks make it at once.
    """

    local: Array
    low_rank: Sequence[LowRank] = ()

    def __post_init__(self) -> None:
        for operator in self.low_rank:
            operator.projectors.prepare()

    def eigenproblems(
        self,
        basis: Discretisation,
        kpoint: Array,
        spins: int,
        spinor_size: int,
        precision: Precision = Precision.DOUBLE,
    ) -> Iterator[Eigenproblem]:
        """Of each spin in turn."""
        low_rank = [(each.projectors.columns(kpoint), each.coupling) for each in self.low_rank]
        for spin in range(spins):
            local = for_spin(self.local, spin)
            yield Eigenproblem(
                basis.tiles, kpoint, local, basis.overlap, low_rank, spin, spinor_size, precision
            )

    def apply(self, orbitals: Orbitals) -> dict[tuple[int, int], Array]:
        """The matrix times each block of the orbitals' vectors."""
        images = {}
        spins = len(orbitals.weights)
        for k in sorted({k for _, k in orbitals.vectors}):
            kpoint = orbitals.kpoints[k]
            problems = self.eigenproblems(orbitals.basis, kpoint, spins, orbitals.spinor_size)
            for spin, problem in enumerate(problems):
                images[spin, k] = problem.apply(orbitals.vectors[spin, k])[0]
        return images


class Assembler:
    """Makes the matrices of one Hamiltonian after another. This one remembers nothing."""

    def __init__(self, basis: Discretisation, spins: int) -> None:
        self.basis = basis
        self.spins = spins

    def __call__(self, operators: OperatorSum) -> Matrices:
        """They hold until the next call."""
        return operators.matrices(self.basis, self.spins)
