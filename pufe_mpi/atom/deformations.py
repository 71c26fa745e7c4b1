"""The shapes that a pseudo-atom's orbitals can take in a solid, weighted by their electrons.

They are the occupied orbitals, the levels of the atom in confining wells, and the first-order
responses of the orbitals to charge transfer, spin polarisation, crystal fields and spin-orbit
coupling. The strengths are typical ones, not bounds.
"""

from collections.abc import Iterator

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.atom.pseudoatom import Orbital, PseudoAtom

MAX_L = 6  # a d shell that is not spherical turns its own orbitals into l = 2 + 4
_LIKELIHOOD = 0.25  # no solid shows every deformation at once
# frequency in Ha, and the share of a filled shell it stands for
_WELLS = ((0.15, 0.15), (0.35, 0.15), (0.7, 0.02))
_BAND_WIDTH = 0.25  # Ha: weights fall by e over this, above the highest occupied level
_FIELD = 0.15  # Ha: the strength of a crystal's multipole field
_FIELD_RADIUS = 2.2  # bohr: where that field levels off
# Ha: nearer levels mix too strongly for first order, and are among the confined states anyway
_SMALLEST_GAP = 0.3
_OUTER_DEPTH = 0.8  # Ha below the highest level


def deformations(atom: PseudoAtom, temperature: float) -> list[Array]:
    """For each l, radial coefficients (n, shapes) scaled by the root of their weights."""
    shapes: list[list[Array]] = [[] for _ in range(MAX_L + 1)]
    for l, shape in _occupied_shells(atom):
        shapes[l].append(shape)
    confined = list(confined_states(atom, temperature))
    for l, shape in [*confined, *_responses(atom), *_spin_orbit_responses(atom, confined)]:
        shapes[l].append(np.sqrt(_LIKELIHOOD) * shape)
    return [np.transpose([column for column in columns if column.any()]) for columns in shapes]


def _occupied_shells(atom: PseudoAtom) -> Iterator[tuple[int, Array]]:
    """(l, weighted coefficients). With spin-orbit coupling, each j has its own."""
    for orbital in atom.orbitals:
        l = orbital.l
        coupling = atom.spin_orbit_matrix(orbital.l)
        if not coupling.any():
            yield l, orbital.weighted
            continue
        level = sum(other.l == l and other.energy < orbital.energy for other in atom.orbitals)
        for l_dot_s, states in ((l / 2, 2 * l + 2), (-(l + 1) / 2, 2 * l)):
            vectors = np.linalg.eigh(atom.hamiltonian(l) + l_dot_s * coupling)[1]
            yield l, np.sqrt(orbital.occupation * states / (4 * l + 2)) * vectors[:, level]


def _spin_orbit_responses(
    atom: PseudoAtom, states: list[tuple[int, Array]]
) -> Iterator[tuple[int, Array]]:
    """Those of `states` near the highest level, for the root mean square of L·S."""
    highest = max(orbital.energy for orbital in atom.orbitals)
    for l in (channel.l for channel in atom.potential.channels if channel.spin_orbit is not None):
        energies, vectors = np.linalg.eigh(atom.hamiltonian(l))
        inverse = vectors / np.maximum(np.abs(energies - highest), _SMALLEST_GAP) @ vectors.T
        response = np.sqrt(l * (l + 1)) / 2 * inverse @ atom.spin_orbit_matrix(l)
        yield from ((l, response @ shape) for momentum, shape in states if momentum == l)


def outer_orbitals(atom: PseudoAtom) -> list[Orbital]:
    """Those that bond. Deeper shells stay full and spherical."""
    highest = max(orbital.energy for orbital in atom.orbitals)
    return [orbital for orbital in atom.orbitals if orbital.energy > highest - _OUTER_DEPTH]


def outer_electrons(atom: PseudoAtom) -> float:
    return sum(orbital.occupation for orbital in outer_orbitals(atom))


def empty_shells(atom: PseudoAtom) -> Iterator[tuple[int, Array]]:
    """(l, weighted coefficients) of each l's first empty level, which may gain two electrons."""
    highest = max(orbital.energy for orbital in atom.orbitals)
    momenta = [orbital.l for orbital in atom.orbitals]
    for l in range(4):
        energies, vectors = np.linalg.eigh(atom.hamiltonian(l))
        level = momenta.count(l)
        electrons = 2 * np.exp(-max(energies[level] - highest, 0) / _BAND_WIDTH)
        yield l, np.sqrt(electrons) * vectors[:, level]


def confined_states(atom: PseudoAtom, temperature: float) -> Iterator[tuple[int, Array]]:
    """(l, weighted coefficients) of the low levels in harmonic wells."""
    hamiltonians = [atom.hamiltonian(l) for l in range(MAX_L + 1)]
    occupied = np.bincount([orbital.l for orbital in atom.orbitals], minlength=MAX_L + 1)
    well = atom.space.potential_matrix(np.minimum(atom.space.r, 12) ** 2 / 2)
    electrons = min(outer_electrons(atom) / 4, 1)  # the shares are those of four or more
    for frequency, share in _WELLS:
        levels = [np.linalg.eigh(hamiltonian + frequency**2 * well) for hamiltonian in hamiltonians]
        highest = max(levels[l][0][count - 1] for l, count in enumerate(occupied) if count)
        for l, (energies, vectors) in enumerate(levels):
            filling = np.exp(-np.maximum(energies - highest, 0) / (_BAND_WIDTH + temperature))
            for level in np.flatnonzero(filling > 1e-3):
                weight = electrons * share * (4 * l + 2) * filling[level]
                yield l, np.sqrt(weight) * vectors[:, level]


def _perturbations(atom: PseudoAtom) -> Iterator[tuple[int, Array]]:
    """(multipole, radial potential) of crystal fields, and of changes in the bonding shells."""
    space = atom.space
    x = space.r / _FIELD_RADIUS
    for multipole in range(1, 5):
        rising = _FIELD * (x / np.sqrt(1 + x * x / 2)) ** multipole
        yield multipole, rising / (1 + (x / 2) ** 4) / np.sqrt(multipole)
    exchange_kernel = -((3 / np.pi) ** (1 / 3)) / 3 * (atom.density + 1e-3) ** (-2 / 3)
    for orbital in outer_orbitals(atom):
        one_electron = (space.values @ orbital.coefficients / space.r) ** 2 / (4 * np.pi)
        charge_transfer = 0.4 * space.hartree(one_electron)
        spin_polarisation = 0.5 * max(orbital.unpaired, 1) * exchange_kernel * one_electron
        uneven_filling = 0.4 * np.sqrt(orbital.unpaired) * exchange_kernel * one_electron
        yield 0, charge_transfer
        yield 0, spin_polarisation
        for multipole in range(2, 2 * orbital.l + 1, 2):
            yield multipole, uneven_filling


def _responses(atom: PseudoAtom) -> Iterator[tuple[int, Array]]:
    """(l, weighted coefficients) of the orbitals' first-order changes."""
    levels = [np.linalg.eigh(atom.hamiltonian(l)) for l in range(MAX_L + 1)]
    for multipole, potential in _perturbations(atom):
        matrix = atom.space.potential_matrix(potential)
        for orbital in atom.orbitals:
            channels = range(abs(orbital.l - multipole), orbital.l + multipole + 1, 2)
            for l in (l for l in channels if l <= MAX_L):
                energies, vectors = levels[l]
                gaps = np.maximum(np.abs(energies - orbital.energy), _SMALLEST_GAP)
                response = vectors @ (vectors.T @ (matrix @ orbital.coefficients) / gaps)
                yield l, np.sqrt(orbital.occupation / len(channels)) * response
    for orbital in atom.orbitals:
        energies, vectors = levels[orbital.l]
        gaps = np.maximum(np.abs(energies - orbital.energy), _SMALLEST_GAP)
        for matrix in atom.spin_matrices(orbital.l):
            amplitudes = vectors.T @ (matrix @ orbital.coefficients) / gaps
            yield orbital.l, np.sqrt(orbital.occupation) * vectors @ amplitudes
