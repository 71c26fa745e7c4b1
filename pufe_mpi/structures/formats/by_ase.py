"""The formats that are left to ASE, and what its readers pass over in them."""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pufe_mpi.errors import InputError
from pufe_mpi.reading.elements import ISOTOPE_MASSES
from pufe_mpi.structures.atoms import contents_of, standard_masses
from pufe_mpi.structures.contents import Contents, check_occupancy, warn
from pufe_mpi.structures.formats.espresso_output import complete_espresso_output, has_spin_orbit

_N = r"([+-]?\d+\.?\d*)"
# By format: where it states the charge, and the multiplicity. The last match counts.
_TOTALS = {
    "aims-output": (rf"Charged system requested: Charge =\s*{_N}", None),
    "cp2k-restart": (rf"^\s*CHARGE\s+{_N}", r"^\s*MULTIP\w*\s+([1-9]\d*)"),
    "gamess-us-out": (rf"CHARGE OF MOLECULE\s*=\s*{_N}", r"SPIN MULTIPLICITY\s*=\s*(\d+)"),
    "gaussian-in": (
        r"\n\s*\n\s*([+-]?\d+)[ ,]+\d+[-+\d ,]*\n\s*\w",
        r"\n\s*\n\s*[+-]?\d+[ ,]+(\d+)[-+\d ,]*\n\s*\w",
    ),
    "gaussian-out": (
        rf"^ Charge =\s*{_N} Multiplicity =\s*\d+\s*$",
        r"^ Charge =\s*\S+ Multiplicity =\s*(\d+)\s*$",
    ),
    "gpaw-out": (rf"^\s+charge: {_N}", None),
    "nwchem-in": (rf"^\s*charge\s+{_N}", r"^\s*mult\s+(\d+)"),
    "nwchem-out": (rf"^\s*Charge\s*:\s*{_N}", r"Spin multiplicity:\s*(\d+)"),
    "orca-output": (rf"Total Charge\s+Charge\s+\.+\s+{_N}", r"Multiplicity\s+Mult\s+\.+\s+(\d+)"),
    "turbomole": (rf"^\$(?:eht charge=|chrg\s)\s*{_N}", None),
}
# What makes ASE's atoms differ from the file's.
_REFUSED = {
    "castep-cell": (
        r"\bmixture\s*[:=]?\s*\(",
        "MIXTURE gives partial occupancies; build an ordered supercell",
    ),
    "dmol-car": (
        r"^PBC(\s+[\d.]+){6}\s+\((?!P ?1\))",
        "its space group is not read; give a CIF, or all atoms in P1",
    ),
    "lammps-data": (
        r"\A(?![\s\S]*^ *(Masses|Atom Type Labels))",
        "its types name no elements; add Masses",
    ),
    "lammps-dump-text": (
        r"^ITEM: ATOMS(?!.*\b(element|mass)\b)",
        "its types name no elements; dump element too",
    ),
    "res": (
        r"^(SYMM|LATT\s+(?!-1\b))",
        "SYMM and LATT are not read; give a CIF, or all atoms with LATT -1",
    ),
}
# Formats that hold nothing of the physics beyond what ASE, or this module, reads.
_WHOLE = (
    "aims cfg cube db eon gen gromacs gromos json lammps-data lammps-dump-text mol res sdf traj xsf"
)
_MOLFILE_CHARGES = {1: 3, 2: 2, 3: 1, 5: -1, 6: -2, 7: -3}


def format_of(path: Path) -> str:
    from ase.io.formats import filetype, ioformats

    return filetype(str(path.absolute()), guess=path.suffix[1:].lower() in ioformats)


def read_with_ase(path: Path, text: str | None, form: str) -> Contents:
    frames = 0
    if text is not None and form in ("mol", "sdf"):
        records = re.split(r"(?m)^\$\$\$\$.*\n?", text.rstrip().removesuffix("$$$$"))
        frames = len(records) - 1
        text = records[-1] + "\n"
    source = text
    text = text or ""
    if form in _REFUSED and re.search(_REFUSED[form][0], text, re.MULTILINE | re.IGNORECASE):
        raise InputError(_REFUSED[form][1])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "MPI was initialized in ase.parallel")
        atoms = next(_frames(path, source, form, -1), None)
        if atoms is None:
            raise InputError(f"this {form} file holds no whole structure; it may be cut short")
        try:
            frames += sum(1 for _ in _frames(path, source, form, slice(None)))
        except Exception:  # whatever a damaged earlier frame causes; the last one is whole
            warn(f"{path.name} holds several structures; the last is used")
    for key, pattern in zip(("charge", "multiplicity"), _TOTALS.get(form, ()), strict=False):
        if pattern and (found := re.findall(pattern, text, re.MULTILINE | re.IGNORECASE)):
            atoms.info[key] = float(found[-1])
    if form in _COMPLETIONS:
        _COMPLETIONS[form](atoms, text)
    contents = contents_of(atoms, getattr(atoms.calc, "results", None))
    contents.frames = frames
    if form == "espresso-out" and has_spin_orbit(text):
        contents.model["spin_orbit"] = True
    if form not in _WHOLE.split():
        contents.unused[f"any settings of the calculation in this {form} file"] = "model"
        if "charge" not in contents.model:
            contents.unused["any total charge"] = "model.charge"
    return contents


def _frames(path: Path, text: str | None, form: str, index: int | slice) -> Iterator[Any]:
    from ase.io import iread
    from ase.io.formats import ioformats

    source: Any = str(path.absolute())
    if text is not None and ioformats[form].acceptsfd and not ioformats[form].isbinary:
        source = io.StringIO(text)
        source.name = str(path)
    # With parallel=True, ASE would read on one rank and broadcast over all of them, whatever
    # communicator is in use.
    return iread(source, index, form, parallel=False, do_not_split_by_at_sign=True)


def _outcar(atoms: Any, text: str) -> None:
    rows = [
        re.search(pattern, text)
        for pattern in (r"ions per type =(.*)", r"\n +ZVAL += *([ \d.]+)\n", r"NELECT *= *([\d.]+)")
    ]
    if not all(rows):
        raise InputError("the OUTCAR is cut short before its atoms and electrons; give the POSCAR")
    counts, valences, electrons = (np.array(row[1].split(), float) for row in rows if row)
    atoms.info["charge"] = counts @ valences - electrons[0]


def _gaussian_input(atoms: Any, text: str) -> None:
    from ase.io.gaussian import GaussianConfiguration

    isotopes = (
        GaussianConfiguration.parse_gaussian_input(io.StringIO(text))
        .get_parameters()
        .get("isolist")
    )
    if isotopes is not None:
        atoms.set_masses([mass and float(mass) for mass in isotopes])


def _molfile(atoms: Any, text: str) -> None:
    """Lines of properties supersede the charges in the atoms' own lines."""

    def listed(name: str) -> dict[int, int]:
        numbers = [
            int(word)
            for row in re.findall(f"^M  {name}...(.*)", text, re.MULTILINE)
            for word in row.split()
        ]
        return dict(zip(numbers[::2], numbers[1::2], strict=True))

    rows = text.split("\n")[4 : 4 + len(atoms)]
    codes = [int(row[36:39].strip() or 0) for row in rows]
    charges = listed("CHG")
    radicals = listed("RAD")
    masses = standard_masses(atoms.get_chemical_symbols())
    if not charges and not radicals:
        charges = {atom: _MOLFILE_CHARGES.get(code, 0) for atom, code in enumerate(codes, 1)}
        radicals = {atom: 2 for atom, code in enumerate(codes, 1) if code == 4}
    atoms.info["charge"] = sum(charges.values())
    atoms.set_initial_magnetic_moments(
        [max(radicals.get(atom + 1, 1) - 1, 0) for atom in range(len(atoms))]
    )
    shifts = {atom: int(row[34:36].strip() or 0) for atom, row in enumerate(rows, 1)}
    isotopes = listed("ISO") or {
        atom: round(masses[atom - 1]) + shift for atom, shift in shifts.items() if shift
    }
    for atom, number in isotopes.items():
        masses[atom - 1] = next(
            (mass for mass in ISOTOPE_MASSES.values() if round(mass) == number), number
        )
    if isotopes:
        atoms.set_masses(masses)


def _shelx(atoms: Any, text: str) -> None:
    for label, occupancy in re.findall(
        r"^(\w+) +\d+(?: +-?\d*\.\d+){3} +(\d+\.?\d*)", text, re.MULTILINE
    ):
        check_occupancy(label, float(occupancy) % 10)  # 10 is added to a value that is not refined


_COMPLETIONS = {
    "espresso-out": complete_espresso_output,
    "gaussian-in": _gaussian_input,
    "mol": _molfile,
    "res": _shelx,
    "sdf": _molfile,
    "vasp-out": _outcar,
}
