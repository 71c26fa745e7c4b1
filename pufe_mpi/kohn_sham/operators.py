"""The three kinds of operator that a Hamiltonian is made of. Fields are Pauli components
(components, points)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kohn_sham.orbitals import BlochBlock, Orbitals
from pufe_mpi.kohn_sham.projectors import Projectors
from pufe_mpi.matrices.coupling import Coupling
from pufe_mpi.mesh.placement import Derivatives


@dataclass(frozen=True, eq=False)
class Local:
    """Σ_c σ_c v_c(x)."""

    values: Array

    def expectation(self, orbitals: Orbitals) -> float:
        return orbitals.basis.grid.integrate(self.values * orbitals.densities[: len(self.values)])


@dataclass(frozen=True, eq=False)
class DivAGrad:
    """-½ Σ_c σ_c ∇ · a_c(x) ∇; with no `values`, a = 1."""

    values: Array | None = None

    def expectation(self, orbitals: Orbitals) -> float:
        if self.values is not None:
            return orbitals.basis.grid.integrate(self.values * orbitals.taus[: len(self.values)])
        return orbitals.basis.trace(orbitals.density_matrices[0], orbitals.basis.kinetic)


@dataclass(frozen=True, eq=False)
class LowRank:
    """F D Fᴴ, which is never added to the sparse matrix."""

    projectors: Projectors
    coupling: Coupling

    def expectation(self, orbitals: Orbitals) -> float:
        own = sum(
            np.vdot(a * block.weights, coupled).real
            for block, a, coupled in self._amplitudes(orbitals)
        )
        return float(orbitals.basis.teams.world.allreduce(own))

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
            coupling = self.coupling.on(columns.held)
            yield (
                block,
                part,
                coupling.apply(columns.total(part.copy()), block.spin, orbitals.spinor_size),
            )


Operator = Local | DivAGrad | LowRank
