"""Signs that a model without spin needs it."""

import numpy as np

from pufe_mpi.model.lattice import neighbour_pairs
from pufe_mpi.model.settings import Model
from pufe_mpi.potentials.configurations import valence_shells

_MAGNETS = "Cr Mn Fe Co Ni Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm U Np Pu Am Cm"
_DIOXYGEN = 2.39  # bohr: between the bonds of O2, 2.28, and of ozone, 2.42
_FREE_ATOM = 1000.0  # bohr³, above the volume of an atom in any crystal


def sign_of_spin(model: Model) -> str | None:
    crystal = model.crystal
    if magnets := [symbol for symbol in model.potentials if symbol in _MAGNETS.split()]:
        return f"{' and '.join(magnets)} {'are' if magnets[1:] else 'is'} often magnetic"
    oxygen = crystal.scaled_positions[np.array(crystal.symbols) == "O"]
    if len(oxygen) > 1 and len(neighbour_pairs(crystal.cell, oxygen, _DIOXYGEN)[0]):
        return "O2 is magnetic"
    if round(model.electrons, 8) % 2 == 1:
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
