"""Signs that a model without spin needs it."""

import numpy as np

from pufe_mpi.inputs.vacuum import widest_gaps
from pufe_mpi.model.lattice import neighbour_pairs
from pufe_mpi.model.settings import Model
from pufe_mpi.potentials.configurations import valence_shells
from pufe_mpi.units import ANGSTROM_PER_BOHR

_MAGNETS = "Cr Mn Fe Co Ni Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm U Np Pu Am Cm"
_NONMETALS = "H He B C N O F Ne Si P S Cl Ar Ge As Se Br Kr Sb Te I Xe At Rn"
_DIOXYGEN = 2.39  # bohr: between the bonds of O2, 2.28, and of ozone, 2.42
_FREE_ATOM = 1000.0  # bohr³, above the volume of an atom in any crystal
_LONGEST_BOND = 2.6  # covalent radii: a metal's bonds are about 2.0 to 2.4
_SMALL_CELL = 300.0  # bohr³: with an unpaired electron in each, its band is wide, as in TiN


def sign_of_spin(model: Model) -> str | None:
    crystal = model.crystal
    if magnets := [symbol for symbol in model.potentials if symbol in _MAGNETS.split()]:
        return f"{' and '.join(magnets)} {'are' if magnets[1:] else 'is'} often magnetic"
    oxygen = crystal.scaled_positions[np.array(crystal.symbols) == "O"]
    if len(oxygen) > 1 and len(neighbour_pairs(crystal.cell, oxygen, _DIOXYGEN)[0]):
        return "O2 is magnetic"
    if round(model.electrons, 8) % 2 == 1 and not _shares_odd_electron(model):
        return (
            f"the number of electrons, {model.electrons:g}, is odd, "
            "so one is unpaired unless this is a metal"
        )
    in_vacuum = crystal.volume > _FREE_ATOM or not any(crystal.pbc)
    if len(crystal.symbols) == 1 and in_vacuum and not model.charge:
        shells = valence_shells(model.potentials[crystal.symbols[0]])
        if any(0 < electrons < 4 * l + 2 for _, l, electrons in shells):
            return f"a free {crystal.symbols[0]} atom has an open shell"
    return None


def _shares_odd_electron(model: Model) -> bool:
    """Whether this is plainly a metal, in bulk or as a slab, whose spins share a half-filled band.

    A large cell with a nonmetal may be an insulator, where a defect holds the odd electron.
    """
    from ase.data import atomic_numbers, covalent_radii

    crystal = model.crystal
    radius = max(covalent_radii[atomic_numbers[symbol]] for symbol in model.potentials)
    bonded = widest_gaps(crystal) < _LONGEST_BOND * radius / ANGSTROM_PER_BOHR
    if model.smearing == "none" or np.sum(bonded & crystal.pbc) < 2:
        return False
    return crystal.volume < _SMALL_CELL or model.potentials.keys().isdisjoint(_NONMETALS.split())
