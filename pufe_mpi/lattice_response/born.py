"""Born charges and the dielectric tensor, from a file in phonopy's BORN format."""

from pathlib import Path

import numpy as np

from pufe_mpi.errors import InputError
from pufe_mpi.inputs.schema import Table
from pufe_mpi.lattice_response.symmetry import load_phonopy, phonopy_atoms
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.reading.text import read_text
from pufe_mpi.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE

# electrons an atom: less than this is taken as the other code's error, and spread evenly
_IMBALANCE = 0.1


def read_born(path: Path, crystal: Crystal) -> Table:
    """Phonopy's `nac_params`. The first line's factor, for another code's units, is not read."""
    phonopy = load_phonopy()
    atoms = phonopy_atoms(crystal)
    lines = [line for line in read_text(path).splitlines()[1:] if line.strip()]
    try:
        found = phonopy.file_IO.parse_BORN_from_strings("\n".join(["#", *lines]), atoms)
    except (ValueError, phonopy.exception.BORNFileParseError):
        distinct = phonopy.structure.symmetry.Symmetry(atoms).get_independent_atoms()
        names = ", ".join(f"{atom + 1} ({crystal.symbols[atom]})" for atom in distinct)
        raise InputError(
            f"{path}: this is not a BORN file for the structure; "
            "give a first line of any text, a line with the nine numbers of the dielectric "
            f"tensor, and one of nine for each atom that differs by symmetry: {names}"
        ) from None
    charges = found["born"]
    dielectric = found["dielectric"]
    if (
        not np.isfinite(dielectric).all()
        or np.linalg.eigvalsh(dielectric + dielectric.T).min() < 2 * 0.999
    ):
        raise InputError(
            f"{path}: the dielectric tensor is not 1 or more along every axis; "
            "correct the second line"
        )
    if not np.abs(charges.mean(0)).max() < _IMBALANCE:
        raise InputError(
            f"{path}: the Born charges add up to {np.abs(charges.sum(0)).max():.3g}, and not to 0; "
            "check their signs, and that they are in the order of the input's atoms"
        )
    return {"born": charges, "dielectric": dielectric, "factor": EV_PER_HARTREE * ANGSTROM_PER_BOHR}
