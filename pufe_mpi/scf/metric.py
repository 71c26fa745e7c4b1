"""The size of a change of the state, as an energy."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pufe_mpi.arrays import Array, single
from pufe_mpi.kohn_sham.state import Density, Part, State
from pufe_mpi.parallel import summed
from pufe_mpi.scf.screening import screening_space


class Measured(NamedTuple):
    """All parts times the roots of their stiffness, and the density's Poisson coefficients."""

    local: Array
    waves: Array


class Metric:
    """The energy of a change R is the density's ½ (R|R), plus each part's ½ stiffness R·R.

    It only steers the mixing, so single precision will do.
    """

    def __init__(self, parts: Mapping[str, Part]) -> None:
        self.system = parts[Density.name].system
        self.poisson = screening_space(self.system)
        self._roots = {
            name: single(np.sqrt(part.stiffness * part.weights)) for name, part in parts.items()
        }

    def measure(self, change: State) -> Measured:
        scaled = [single(change[name]) * root for name, root in self._roots.items()]
        waves = self.poisson.analyse(change[Density.name][0])
        return Measured(np.concatenate(scaled, None), single(waves))

    def products(self, one: Measured, others: Sequence[Measured]) -> Array:
        """In Ha. That of a change with itself is its energy."""
        potential = single(4 * np.pi * self.poisson.inverse_wavenumbers2) * one.waves
        row = [
            float(np.vdot(potential, other.waves)) + float(one.local @ other.local)
            for other in others
        ]
        return summed(self.poisson.comm, np.array(row) / 2)

    def energy_of(self, change: State) -> float:
        measured = self.measure(change)
        return float(self.products(measured, [measured])[0])
