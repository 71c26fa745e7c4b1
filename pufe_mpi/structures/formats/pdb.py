"""The Protein Data Bank's format.

ASE's reader is not used: it takes the placeholder of CRYST1 for a cell, and drops the space group
and the charges.
"""

import re

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.model.limits import MAX_ATOMS
from pufe_mpi.reading.fortran import real
from pufe_mpi.structures.contents import Contents, check_occupancy
from pufe_mpi.structures.formats.bravais import cell_of, turn_to_frame
from pufe_mpi.structures.formats.space_groups import expand, named_group
from pufe_mpi.structures.labels import elements, readings

_ATOM = re.compile(r"^(ATOM  |HETATM).{24}( *-?\d*\.\d+){3}", re.MULTILINE)


def is_pdb(text: str) -> bool:
    return _ATOM.search(text) is not None


def read_pdb(text: str) -> Contents:
    """The last model, in the last cell before it."""
    frames, rows, crystal = _last_model(text)
    labels = [_label(row) for row in rows]
    symbols, guessed = elements(labels, {row[76:78].strip().capitalize() for row in rows})
    positions = np.array(
        [[real(row[at : at + 8].strip(), "a coordinate") for at in (30, 38, 46)] for row in rows]
    )
    for row in rows:
        # 0 is "unknown"
        check_occupancy(row[12:16].strip(), real(row[54:60].strip() or "1", "an occupancy") or 1.0)
    charges = np.array([_charge(row[78:80]) for row in rows])
    table = {"units": "angstrom", "symbols": symbols, "positions": positions}
    origins = np.arange(len(rows))

    bounds = (6, 15, 24, 33, 40, 47, 54)
    fields = (crystal[start:end].strip() for start, end in zip(bounds, bounds[1:], strict=False))
    parameters = [real(field, "a value of CRYST1") for field in fields] if crystal else [0.0]
    if max(parameters[:3]) > 1:  # a cube of 1 Å, or of none, stands for no cell
        cell, origin = _in_frame(cell_of(parameters[:3], parameters[3:]), text)
        positions = positions - origin
        table |= {"cell": cell, "positions": positions}
        if (name := crystal[55:66].strip()).replace(" ", "").upper() not in ("", "P1"):
            name = re.sub("^H", "R", name)  # a rhombohedral group on hexagonal axes
            origins, scaled, _ = expand(
                symbols, positions @ np.linalg.inv(cell), cell, named_group(cell, name=name)
            )
            table |= {"symbols": [symbols[site] for site in origins], "positions": scaled @ cell}
    contents = Contents(table, guessed=guessed, frames=frames)
    contents.set_charge(charges[origins].sum(), "the atoms' charges")
    return contents


def _in_frame(cell: Array, text: str) -> tuple[Array, Array]:
    """The cell and its origin in the atoms' frame, by the last lines SCALE1 to SCALE3."""
    lines = dict(re.findall(r"(?m)^SCALE([123])(.*)", text))
    if not lines:
        return cell, np.zeros(3)
    rows = [re.findall(r"-?\d*\.\d+", lines.get(axis, "")) for axis in "123"]
    if [len(row) for row in rows] != [4, 4, 4]:
        raise InputError("SCALE1 to SCALE3 need four numbers each; complete them, or remove them")
    to_lattice, shift = np.hsplit(np.array(rows, float), [3])
    if np.array_equal(to_lattice, np.eye(3)):  # a placeholder
        return cell, np.zeros(3)
    cell = cell @ turn_to_frame(cell, np.linalg.pinv(to_lattice), "SCALE")
    return cell, -shift.ravel() @ cell


def _last_model(text: str) -> tuple[int, list[str], str]:
    """Its number, its atoms' lines and its line CRYST1."""
    frames = 0
    rows: list[str] = []
    crystal = ""
    latest = ""
    ended = True
    for line in text.split("\n"):
        if line.startswith("CRYST1"):
            latest = line
        elif line.startswith(("END", "MODEL")):
            ended = True
        elif line.startswith("MTRIX") and line[59:60] != "1":
            raise InputError(
                "MTRIX leaves copies of the atoms to be made, which is not done; list all atoms"
            )
        elif line.startswith(("ATOM", "HETATM")):
            if len(line.rstrip()) < 54:
                raise InputError(
                    f"the line {line[:60]!r} is cut short, or its columns have moved; "
                    "export it again"
                )
            if ended:
                frames += 1
                rows = []
            crystal = latest
            ended = False
            rows.append(line)
    if not 0 < len(rows) <= MAX_ATOMS:
        raise InputError(
            f"the file lists {len(rows)} atoms; give from 1 to the limit of {MAX_ATOMS}"
        )
    return frames, rows, crystal or latest


def _label(row: str) -> str:
    """The element's column, or else the atom's name, where a one-letter symbol is indented."""
    element = row[76:78].strip()
    name = row[12:16]
    if element.isalpha():
        return element.capitalize()
    indented = (
        name[0] in " 0123456789"
        and name[1:3].isupper()
        and readings(name[1])
        and not row.startswith("HETATM")
    )
    if indented and row[17:20].strip() != name.strip():
        return name[1]
    return name.lstrip(" 0123456789").strip()


def _charge(field: str) -> int:
    match = re.fullmatch(r"(\d)([+-])|([+-]\d)", field)
    return int(match[3] or match[2] + match[1]) if match else 0
