"""A correction for the quadrature.

The error that it makes in the free atoms' energy densities is taken off. That is most of its error
in the crystal, and it would make the energy ripple as the atoms move through the mesh.
"""

from collections.abc import Mapping

import numpy as np

from pufe_mpi.atom.species import volume_integral
from pufe_mpi.coulomb.poisson import PoissonSpace
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.state import State
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.kohn_sham.term import Contribution, Term
from pufe_mpi.mesh.placement import Derivatives, Superposition


class QuadratureCorrection(Term):
    name = "electrostatic"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        probes = {symbol: kind.probes for symbol, kind in system.species.items()}
        self._probes = Superposition(system.grid, system.crystal, probes)
        self._integrals = [system.grid.integrate(values) for values in self._probes.values()]
        exact = {
            symbol: [volume_integral(probe.samples) for probe in own]
            for symbol, own in probes.items()
        }
        exact_sums = np.sum([exact[s] for s in system.crystal.symbols], 0) / np.sqrt(4 * np.pi)
        # Exact less numerical, for the atoms and for their confined states.
        self._missed = exact_sums - self._integrals

    def evaluate(self, state: State, orbitals: Orbitals | None) -> Contribution:
        return Contribution(float(self._missed[0]))

    def add_derivatives(
        self, derivatives: Derivatives, contribution: Contribution, orbitals: Orbitals
    ) -> None:
        by_value = np.outer([-1.0, 0.0], np.ones(self.system.grid.size))
        self._probes.add_derivatives(derivatives, by_value)
        derivatives.strain -= self._integrals[0] * np.eye(3) / self.system.comm.size

    def errors(self, contribution: Contribution, richer: PoissonSpace) -> Mapping[str, float]:
        """What the correction leaves, as found by comparing with much finer quadratures."""
        tolerance = self.system.layout.recipe.quadrature_tolerance
        uncorrected = float(np.abs(self._missed) @ [0.1, 0.3])
        return {"quadrature": uncorrected + tolerance * self.system.atoms}
