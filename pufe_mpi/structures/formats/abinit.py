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
from pufe_mpi.reading.fortran import real, repeated, without_comments
from pufe_mpi.structures.contents import Contents
from pufe_mpi.structures.formats.bravais import cell_of, star
from pufe_mpi.units import ANGSTROM_PER_BOHR
from pufe_mpi.xc.names import SHORT_NAMES, functional_of_abinit

_UNIT = re.compile(r"ang(str\w*)?|bohrs?|au|nm|ha(rtree)?|ry(dbergs?)?|m?ev|k(elvin)?|t(esla)?")
_REFUSED = {
    "nobj": "the geometry builder",
    "mixalch": "alchemical atoms",
    "supercell_latt": "a supercell",
    "efield": "an electric field",
    "zeemanfield": "a magnetic field",
    "jellslab": "a slab of jellium",
    "magconon": "constrained moments",
    "constraint_kind": "constrained charges or moments",
    "qgbt": "a spin spiral",
}
_UNUSED = {
    "pseudos": "model.pseudopotentials",
    **dict.fromkeys(("ngkpt", "kptrlatt", "kpt"), "kpoints"),
    **dict.fromkeys(("occopt", "tsmear", "tphysel"), "model.temperature"),
}


class _Variables:
    def __init__(self, text: str) -> None:
        self.words: dict[str, list[str]] = {}
        name = ""
        for word in re.findall(r'"[^"]*"|[^\s=]+', without_comments(text).lower()):
            if word[0].isalpha() and not _UNIT.fullmatch(word) and not word.startswith("sqrt("):
                name = word
                if name in self.words:
                    raise InputError(f"{name} is given twice; keep one")
                self.words[name] = []
            elif name:
                self.words[name] += repeated(word)

    def numbers(self, name: str, count: int, default: float | None = None) -> Array:
        """In bohr, if a unit of length follows them."""
        if (
            any(re.fullmatch(rf"{name}[\d:+*?]+", other) for other in self.words)
            and self._has_datasets()
        ):
            raise InputError(
                f"{name} differs between the datasets; give it once, without a dataset's number"
            )
        if name not in self.words and default is not None:
            return np.full(count, default)
        words = self.words.get(name, [])
        unit = 1.0
        if words and _UNIT.fullmatch(words[-1]):
            unit = {"an": 1 / ANGSTROM_PER_BOHR, "nm": 10 / ANGSTROM_PER_BOHR}.get(
                words[-1][:2], 1.0
            )
            words = words[:-1]
        if words and words[-1].startswith("*"):  # *1 is as many ones as are needed
            words = words[:-1] + [words[-1][1:]] * (count - len(words) + 1)
        if len(words) != count:
            raise InputError(
                f"{name} has {len(words)} values and needs {count}; correct it, or natom and ntypat"
            )
        return np.array([real(word, f"a value of {name}") for word in words]) * unit

    def _has_datasets(self) -> bool:
        return self.words.get("ndtset", ["0"]) != ["0"]

    def all(self, name: str) -> Array:
        return self.numbers(
            name, sum(not _UNIT.fullmatch(word) for word in self.words.get(name, [])), 0
        )

    def number(self, name: str, default: float = 0.0) -> float:
        return float(self.numbers(name, 1, default)[0])


def is_abinit(text: str) -> bool:
    names = ("znucl", "xred|xcart|xangst|acell")
    return all(re.search(rf"(?mi)^(?:[^#!\n]*\s)?(?:{name})[\d:+?]*[\s=]", text) for name in names)


def _last_echo(text: str) -> str:
    """An output lists the positions in three ways and the occupations that it found, and marks
    lines in column 1."""
    if not (echoes := re.findall(r"(?s)-outvars: echo[^\n]*\n(.*?)\n====", text)):
        return text
    return re.sub(
        r"\b(xcart|xangst|occ|outvar_\w+ *:.*)\s[-+.\dE\s]*", "", re.sub(r"(?m)^\S", "", echoes[-1])
    )


def read_abinit(text: str) -> Contents:
    variables = _Variables(_last_echo(text))
    for name in {"include", "xyzfile", "structure"} & variables.words.keys():
        raise InputError(
            f"{name} takes a part from another file, which is not read; put that part here"
        )
    for name, meaning in _REFUSED.items():
        if variables.all(name).any():
            raise InputError(f"{name} asks for {meaning}, which is not supported; remove it")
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
    symbols = [
        SYMBOLS[z + 1]
        for z in _indices(variables.numbers("znucl", types), len(SYMBOLS) - 1, "znucl")[kinds]
    ]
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
    held = np.zeros((atoms, 3), bool)
    for suffix, axes in (("", slice(None)), ("x", 0), ("y", 1), ("z", 2)):
        listed = variables.numbers(
            f"iatfix{suffix}", min(int(variables.number(f"natfix{suffix}")), atoms)
        )
        held[_indices(listed, atoms, f"iatfix{suffix}"), axes] = True
    contents.hold_cartesian(held, "iatfixx, iatfixy or iatfixz")
    if variables.number("nconeq"):
        contents.constraints.append("nconeq")
    _read_spin(contents, variables, atoms)
    _read_model(contents, variables)
    return contents


def _indices(numbers: Array, most: int, name: str) -> Array:
    if ((numbers < 1) | (numbers > most) | (numbers % 1 != 0)).any():
        raise InputError(
            f"{name} has a value that is not a whole number from 1 to {most}; correct it"
        )
    return numbers.astype(int) - 1


def _cell(variables: _Variables) -> Array:
    rows = variables.all("rprim")
    angles = variables.numbers("angdeg", 3, 90)
    if len(rows):
        rows = variables.numbers("rprim", 9).reshape(3, 3)
    elif np.ptp(angles) < 1e-12 and 0 < angles[0] < 120 and angles[0] != 90:
        rows = star(np.cos(np.radians(angles[0])), 0)
    else:
        rows = cell_of([1, 1, 1], angles.tolist())
    if variables.number("brvltt") > 1 or (
        variables.number("brvltt") < 0 and variables.number("spgroup")
    ):
        raise InputError(
            "brvltt turns the cell into a primitive one, which is not read; give that cell itself"
        )
    return variables.numbers("acell", 3, 1)[:, None] * rows * variables.numbers("scalecart", 3, 1)


def _scaled(variables: _Variables, atoms: int, cell: Array) -> Array:
    given = [name for name in ("xred", "xcart", "xangst") if len(variables.all(name))]
    if not given and atoms == 1:
        return np.zeros((1, 3))
    if len(given) != 1:
        raise InputError(
            f"the positions are given {len(given)} times; give one of xred, xcart and xangst"
        )
    positions = variables.numbers(given[0], 3 * atoms).reshape(-1, 3) / (
        ANGSTROM_PER_BOHR if "xangst" in given else 1
    )
    return positions if "xred" in given else positions @ np.linalg.pinv(cell)


def _read_spin(contents: Contents, variables: _Variables, atoms: int) -> None:
    moments = variables.numbers("spinat", 3 * atoms, 0).reshape(-1, 3)
    spins = variables.number("nsppol", 1)
    spinors = variables.number("nspinor", 1)
    components = variables.number("nspden", 4 if spinors == 2 and moments.any() else spins)
    if components > 1:
        contents.set_moments(moments if components == 4 else moments[:, 2])
    if spinors == 2 and (variables.all("so_psp").any() or "so_psp" not in variables.words):
        contents.model["spin_orbit"] = True
    if spins == 2 and (total := variables.number("spinmagntarget", -99.99)) != -99.99:
        contents.set_total_moment(total, f"spinmagntarget = {total:g}")


def _read_model(contents: Contents, variables: _Variables) -> None:
    for name in ("cellcharge", "charge"):
        if len(variables.all(name)):
            contents.set_charge(variables.number(name), name)
    if len(variables.all("occ")):
        contents.cannot("occ, a list of fixed occupations,", "model.smearing")
    if variables.number("usepawu"):
        contents.cannot("usepawu", "model.hubbard")
    if (dispersion := variables.number("vdw_xc")) == 7:
        contents.model["dispersion"] = "d3-bj"
    elif dispersion:
        contents.cannot(f"vdw_xc = {dispersion:g}", "model.dispersion")
    if variables.number("icoulomb"):
        contents.structure["pbc"] = [False] * 3
    if variables.number("icutcoul", 3) != 3:
        contents.unused["icutcoul"] = "model.coulomb"
    ixc = int(variables.number("ixc"))
    functional = "lda" if ixc == 2 else functional_of_abinit(ixc)
    if ixc == 2 or functional in SHORT_NAMES:
        contents.model["xc"] = functional
    elif functional in (None, "lda"):
        contents.unused[f"ixc = {ixc}" if ixc else "the potentials' functional"] = "model.xc"
    else:
        contents.cannot(f"ixc = {ixc}", "model.xc")
    contents.unused |= {name: key for name, key in _UNUSED.items() if name in variables.words}
