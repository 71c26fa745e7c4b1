"""The separable nonlocal pseudopotential, Σ |p> (h + k L·S) <p| over all atoms' projectors."""

from functools import cached_property

import numpy as np

from pufe_mpi.atom.spin_orbit import spin_orbit_vector
from pufe_mpi.kohn_sham.operators import LowRank
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.projectors import AtomicProjectors
from pufe_mpi.kohn_sham.state import State
from pufe_mpi.kohn_sham.term import Contribution, Term
from pufe_mpi.matrices.coupling import Coupling
from pufe_mpi.mesh.placement import Derivatives


class NonlocalPseudopotential(Term):
    name = "nonlocal"

    @cached_property
    def _operators(self) -> list[LowRank]:
        crystal = self.system.crystal
        species = self.system.species
        strengths = {
            symbol: np.repeat(kind.strengths, [2 * p.l + 1 for p in kind.projectors] or 1)
            for symbol, kind in species.items()
        }
        diagonal = np.concatenate([strengths[symbol] for symbol in crystal.symbols])
        if not len(diagonal):
            return []
        shells = {symbol: kind.projectors for symbol, kind in species.items()}
        projectors = AtomicProjectors(self.system, shells)
        spin_orbit = {
            symbol: np.pad(spin_orbit_vector(kind) / 2, ((1, 0), (0, 0), (0, 0)))
            for symbol, kind in species.items()
            if kind.spin_orbit is not None
        }
        starts = zip(projectors.shells.atom_starts.tolist(), crystal.symbols, strict=False)
        blocks = [(first, spin_orbit[symbol]) for first, symbol in starts if symbol in spin_orbit]
        return [LowRank(projectors, Coupling(diagonal, blocks))]

    def evaluate(self, state: State, orbitals: Orbitals | None) -> Contribution:
        return Contribution(operators=self._operators)

    def add_derivatives(
        self, derivatives: Derivatives, contribution: Contribution, orbitals: Orbitals
    ) -> None:
        """It changes only through the projectors, as any low-rank operator does."""
