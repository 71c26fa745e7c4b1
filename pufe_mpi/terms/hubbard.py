"""DFT+U in Dudarev's form (Phys. Rev. B 57, 1505).

E = Σ U/2 tr(ρ - ρ²), over each atom's shells that have a U. A shell's density matrix is ρ = ½ Σ_c
n_c σ_c, so that E = U/2 (tr n_0 - ½ Σ_c tr n_c²) for any kind of spin.
"""

from collections.abc import Mapping

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.state import State
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.kohn_sham.term import Contribution, Term
from pufe_mpi.mesh.placement import Derivatives
from pufe_mpi.model.settings import Model
from pufe_mpi.projections.occupation_matrices import OccupationMatrices


class Hubbard(Term):
    name = "hubbard"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._part = part = OccupationMatrices(system)
        self.parts = [part]
        self._half_u = np.concatenate([np.full(site.size**2, site.u / 2) for site in part.sites])
        self._unit = np.zeros((part.components, len(self._half_u)))
        self._unit[0] = np.concatenate([np.eye(site.size) for site in part.sites], None)

    @staticmethod
    def applies(model: Model) -> bool:
        return bool(model.hubbard)

    def evaluate(self, state: State, orbitals: Orbitals | None) -> Contribution:
        n = state[self._part.name]
        energy = float(np.vdot(self._half_u * n, self._unit - n / 2))
        return Contribution(energy, {self._part.name: self._half_u * (self._unit - n)})

    def kernel(self, contribution: Contribution, change: State) -> Mapping[str, Array]:
        return {self._part.name: -self._half_u * change[self._part.name]}

    def add_derivatives(
        self, derivatives: Derivatives, contribution: Contribution, orbitals: Orbitals
    ) -> None:
        """It changes only through the projectors, as any low-rank operator does."""
