"""The parts of the state that a meta-GGA adds: τ = ½ Σ f |∇ψ|², and τ↑ - τ↓."""

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kohn_sham.operators import DivAGrad, Operator
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.state import Magnetisation, Part
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.mesh.placement import Superposition

# of the density's stiffness, for the change of τ that goes with a change of the density
_SHARE = 0.2
_LEAST_ENERGY = 0.3  # Ha: the τ per electron that is assumed where the atoms have less


class Tau(Part):
    name = "tau"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        shells = {symbol: [kind.tau] for symbol, kind in system.species.items()}
        self._atomic = Superposition(system.grid, system.crystal, shells).values()
        self.per_electron = self._atomic / np.maximum(system.reference, 1e-10)
        self.stiffness = _SHARE * Part.stiffness / np.maximum(self.per_electron, _LEAST_ENERGY) ** 2

    def first(self) -> Array:
        return self._atomic.copy()

    def measure(self, orbitals: Orbitals) -> Array:
        return orbitals.taus[:1]

    def operator(self, potential: Array) -> Operator:
        return DivAGrad(potential)

    def symmetrised(self, values: Array, measured: bool = False) -> Array:
        """In the series that the density asks for."""
        return super().symmetrised(values)

    def stored(self, values: Array) -> Array:
        return values - self._atomic

    def restored(self, stored: Array) -> Array:
        return stored + self._atomic


class SpinTau(Magnetisation):
    name = "spin_tau"

    def __init__(self, tau: Tau) -> None:
        super().__init__(tau.system)
        self._per_electron = tau.per_electron
        self.stiffness = tau.stiffness

    def first(self) -> Array:
        return self._per_electron * super().first()

    def measure(self, orbitals: Orbitals) -> Array:
        return orbitals.taus[1:]

    def operator(self, potential: Array) -> Operator:
        return DivAGrad(np.vstack([np.zeros_like(potential[:1]), potential]))

    def symmetrised(self, values: Array, measured: bool = False) -> Array:
        return super().symmetrised(values)
