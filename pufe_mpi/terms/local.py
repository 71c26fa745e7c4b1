"""The local pseudopotential and the ions' repulsion, by neutral atoms.

With n_a each atom's reference density, v_a = V_loc + V_H[n_a] and δn = n - Σ n_a,

    E = ∫ n Σ v_a + ½ (δn|δn) - ½ Σ_a (n_a|n_a) + ½ Σ_(a≠b) [Z_a Z_b / R - (n_a|n_b)].

Every sum is short-ranged. Only the second needs Poisson's equation; it is in hartree.py.

A periodic cell's potential gets the zero of the planewave codes, by a constant s that adds -s ×
charge to the energy. The Fermi level is then -dF/d(charge), at no charge too.
"""

from collections.abc import Mapping
from itertools import product

import numpy as np

from pufe_mpi.atom.species import NEUTRAL_RADIUS, Species, volume_integral
from pufe_mpi.kernels.spline import STEP, RadialSpline, knots
from pufe_mpi.kohn_sham.operators import Local
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.state import State
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.kohn_sham.term import Contribution, Term
from pufe_mpi.mesh.placement import Derivatives
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.lattice import neighbour_pairs

_FAINT = 5e-6  # Ha: tables go on to 10 bohr with smooth tails under this


class LocalPseudopotential(Term):
    name = "electrostatic"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        shells = {symbol: [kind.neutral_potential] for symbol, kind in system.species.items()}
        self._atoms = system.superposition(shells, _FAINT)
        shift = planewave_shift(system.crystal, system.species) if system.box is None else 0.0
        self._operator = Local(self._atoms.values() + shift)
        self._ion_energy, self._ion_derivatives = _ion_terms(system.crystal, system.species)
        self._ion_energy -= shift * (system.model.electrons + system.model.charge)
        self._ion_derivatives.strain += shift * system.model.charge * np.eye(3)

    def evaluate(self, state: State, orbitals: Orbitals | None) -> Contribution:
        return Contribution(self._ion_energy, operators=[self._operator])

    def add_derivatives(
        self, derivatives: Derivatives, contribution: Contribution, orbitals: Orbitals
    ) -> None:
        self._atoms.add_derivatives(derivatives, orbitals.densities[:1])
        energy = self._operator.expectation(orbitals)
        if self.system.comm.rank == 0:
            derivatives.positions += self._ion_derivatives.positions
            derivatives.strain += self._ion_derivatives.strain + energy * np.eye(3)


def planewave_shift(crystal: Crystal, species: Mapping[str, Species]) -> float:
    """The constant that makes a periodic cell's potentials average to zero.

    Those are the Hartree and bare Coulomb potentials. Without it they average to
    Σ_a ∫ (V_H[n_a] - Z / r) / volume = -(2π/3) Σ_a ∫ r² n_a / volume.
    """
    r = knots(NEUTRAL_RADIUS)
    spreads = {symbol: volume_integral(r * r * kind.density(r)) for symbol, kind in species.items()}
    return np.sqrt(np.pi) / 3 * sum(spreads[symbol] for symbol in crystal.symbols) / crystal.volume


def _ion_terms(crystal: Crystal, species: Mapping[str, Species]) -> tuple[float, Derivatives]:
    first, second, vectors = neighbour_pairs(
        crystal.cell, crystal.scaled_positions, 2 * NEUTRAL_RADIUS
    )
    symbols = np.array(crystal.symbols)
    distances = np.linalg.norm(vectors, axis=1)
    energies, slopes = np.zeros((2, len(distances)))
    for a, b in product(species, repeat=2):
        chosen = (symbols[first] == a) & (symbols[second] == b)
        spline = _pair_potential(species[a], species[b])
        r = distances[chosen]
        energies[chosen] = spline(r) / r
        slopes[chosen] = (spline.slope(r) - energies[chosen]) / r
    pulls = vectors * (slopes / distances)[:, None]
    derivatives = Derivatives(np.zeros((len(symbols), 3)), pulls.T @ vectors / 2)
    np.add.at(derivatives.positions, second, pulls)
    self_energy = sum(species[symbol].self_energy for symbol in crystal.symbols)
    return energies.sum() / 2 - self_energy, derivatives


def _pair_potential(a: Species, b: Species) -> RadialSpline:
    """Z_a Z_b - R (n_a|n_b) = Z_a Z_b - (2/π) ∫ n_a(q) n_b(q) sin(qR) / q dq, as a sine series."""
    r = knots(2 * NEUTRAL_RADIUS)
    size = 2 ** (2 * len(r)).bit_length()
    q = 2 * np.pi * np.fft.rfftfreq(size, STEP)[1:]
    first, second = (
        -np.sqrt(4 * np.pi) * STEP * np.fft.rfft(r * kind.density(r), size).imag[1:] / q
        for kind in (a, b)
    )
    sines = np.fft.irfft(np.concatenate([[0], -1j * first * second / q]), size)[: len(r)]
    return RadialSpline(0, a.charge * b.charge * (1 - 2 * r / (size * STEP)) - 2 * sines / STEP)
