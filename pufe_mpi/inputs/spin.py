"""A model's total moment, and signs that a model without spin needs it."""

from dataclasses import replace

import numpy as np

from pufe_mpi.errors import InputError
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


def with_total_moment(model: Model) -> Model:
    """`model` with its magnetization checked, and the starting moments that turn spin on for it."""
    total = model.magnetization
    if total is None:
        return model
    _check_total(model, total)
    crystal = model.crystal
    if total == 0 and crystal.magmoms is None:
        return replace(model, magnetization=None)
    if crystal.magmoms is not None and crystal.magmoms.any():
        return model
    valences = np.array([model.potentials[symbol].charge for symbol in crystal.symbols], float)
    shares = np.full(len(valences), abs(total) / len(valences))
    if (shares > valences).any():  # hydrogen cannot take its share of a high spin
        shares = valences * min(abs(total) / valences.sum(), 1)
    return replace(model, crystal=replace(crystal, magmoms=np.sign(total) * shares))


def _check_total(model: Model, total: float) -> None:
    statement = f"model.magnetization = {total:g}"
    electrons = round(model.electrons, 8)
    if model.spinors:
        cause = "model.spin_orbit" if model.spin_orbit else "vectors in structure.magmoms"
        raise InputError(f"{statement} needs collinear spin; remove it, or remove {cause}")
    if abs(total) > electrons:
        raise InputError(
            f"{statement} exceeds the {electrons:g} valence electrons; give a smaller moment"
        )
    up = round((electrons + total) / 2, 8)
    down = round((electrons - total) / 2, 8)
    if model.smearing == "none" and (up % 1 or down % 1):
        raise InputError(
            f"{statement} leaves {up:g} electrons up and {down:g} down, which cannot fill whole "
            'bands with model.smearing = "none"; give another moment, or choose a smearing'
        )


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
