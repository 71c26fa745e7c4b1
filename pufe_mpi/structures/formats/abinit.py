"""The input of ABINIT, and the last echo of it in an output.

ASE's reader is not used: it knows no repeat counts, fractions, angles or defaults, and drops the
charge.
"""

import re

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.model.limits import MAX_ATOMS
from pufe_mpi.reading.elements import SYMBOLS
from pufe_mpi.structures.contents import Contents
from pufe_mpi.structures.formats.abinit_model import Variables, read_model, refuse_unsupported
from pufe_mpi.structures.formats.bravais import cell_of, star
from pufe_mpi.units import ANGSTROM_PER_BOHR

# With these values of ionmov, ABINIT 9.6 holds Cartesian coordinates, and else reduced ones.
_CARTESIAN_MOVERS = {1, 5, 12, 20, 23}


def is_abinit(text: str) -> bool:
    names = ("znucl", "xred|xcart|xangst|acell")
    return all(re.search(rf"(?mi)^(?:[^#!\n]*\s)?(?:{name})[\d:+?]*[\s=]", text) for name in names)


def _last_echo(text: str) -> str:
    """An output gives the positions thrice and the occupations found, and marks column 1."""
    if not (echoes := re.findall(r"(?s)-outvars: echo[^\n]*\n(.*?)\n====", text)):
        return text
    return re.sub(
        r"\b(xcart|xangst|occ|outvar_\w+ *:.*)\s[-+.\dE\s]*", "", re.sub(r"(?m)^\S", "", echoes[-1])
    )


def read_abinit(text: str) -> Contents:
    variables = Variables(_last_echo(text))
    refuse_unsupported(variables)
    atoms = int(variables.number("natom", 1))
    types = int(variables.number("ntypat", 1))
    if not (0 < atoms <= MAX_ATOMS and 0 < types <= MAX_ATOMS):
        raise InputError(
            f"natom = {atoms} and ntypat = {types}; give each from 1 to the limit of {MAX_ATOMS}"
        )
    if variables.number("natrd", atoms) != atoms:
        raise InputError(
            "natrd leaves atoms to a space group, which is not read; list all atoms, or give a CIF"
        )
    kinds = _indices(variables.numbers("typat", atoms, 1 if types == 1 else None), types, "typat")
    elements = _indices(variables.numbers("znucl", types), len(SYMBOLS) - 1, "znucl") + 1
    symbols = [SYMBOLS[number] for number in elements[kinds]]
    cell = _cell(variables)
    table = {
        "units": "bohr",
        "cell": cell,
        "symbols": symbols,
        "scaled_positions": _scaled(variables, atoms, cell),
    }
    contents = Contents(table)
    if variables.all("amu").any():
        table["masses"] = variables.numbers("amu", types)[kinds]
    _read_constraints(contents, variables, atoms)
    read_model(contents, variables, kinds)
    return contents


def _read_constraints(contents: Contents, variables: Variables, atoms: int) -> None:
    held = np.zeros((atoms, 3), bool)
    for suffix, axes in (("", slice(None)), ("x", 0), ("y", 1), ("z", 2)):
        count = min(int(variables.number(f"natfix{suffix}")), atoms)
        listed = variables.numbers(f"iatfix{suffix}", count)
        held[_indices(listed, atoms, f"iatfix{suffix}"), axes] = True
    if variables.in_any_dataset("ionmov") & _CARTESIAN_MOVERS:
        contents.hold_cartesian(held, "iatfixx, iatfixy or iatfixz")
    else:
        contents.hold_reduced(held)
    if variables.number("nconeq"):
        contents.constraints.append("nconeq")


def _indices(numbers: Array, most: int, name: str) -> Array:
    if ((numbers < 1) | (numbers > most) | (numbers % 1 != 0)).any():
        raise InputError(
            f"{name} has a value that is not a whole number from 1 to {most}; correct it"
        )
    return numbers.astype(int) - 1


def _cell(variables: Variables) -> Array:
    rows = variables.all("rprim")
    angles = variables.numbers("angdeg", 3, 90)
    if len(rows):
        rows = variables.numbers("rprim", 9).reshape(3, 3)
    elif np.ptp(angles) < 1e-12 and 0 < angles[0] < 120 and angles[0] != 90:
        rows = star(np.cos(np.radians(angles[0])), 0)
    else:
        rows = cell_of([1, 1, 1], angles.tolist())
    centring = variables.number("brvltt")
    if centring > 1 or (centring < 0 and variables.number("spgroup")):
        raise InputError(
            "brvltt turns the cell into a primitive one, which is not read; give that cell itself"
        )
    return variables.numbers("acell", 3, 1)[:, None] * rows * variables.numbers("scalecart", 3, 1)


def _scaled(variables: Variables, atoms: int, cell: Array) -> Array:
    given = [name for name in ("xred", "xcart", "xangst") if len(variables.all(name))]
    if not given and atoms == 1:
        return np.zeros((1, 3))
    if len(given) != 1:
        raise InputError(
            f"the positions are given {len(given)} times; give one of xred, xcart and xangst"
        )
    positions = variables.numbers(given[0], 3 * atoms).reshape(-1, 3)
    if "xangst" in given:
        positions = positions / ANGSTROM_PER_BOHR
    return positions if "xred" in given else positions @ np.linalg.pinv(cell)
