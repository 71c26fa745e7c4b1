"""The input of Quantum ESPRESSO's pw.x: its cell, atoms, masses, constraints and starting moments.

ASE's reader is not used: it reads only ibrav = 0, gives one species the moment of another, and
drops the charge.
"""

import re
from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.reading.fortran import namelists, real
from pufe_mpi.structures.atoms import standard_masses
from pufe_mpi.structures.contents import Contents
from pufe_mpi.structures.formats.bravais import espresso_cell, from_spherical
from pufe_mpi.structures.formats.espresso_model import Card, Variables, read_model
from pufe_mpi.structures.labels import readings
from pufe_mpi.units import ANGSTROM_PER_BOHR

_CARD = re.compile(
    r"\s*(atomic_(?:species|positions|velocities|forces)|(?:additional_)?k_points|cell_parameters"
    r"|constraints|occupations|solvents|hubbard|total_charge)\b(.*)",
    re.IGNORECASE,
)
_FREE_MOMENT = -10000  # the default of tot_magnetization
_LENGTHS = {"bohr": 1.0, "angstrom": 1 / ANGSTROM_PER_BOHR}


@dataclass(frozen=True)
class _Species:
    labels: list[str]
    elements: list[str]
    masses: Array


def is_espresso(text: str) -> bool:
    return (
        bool(re.search(r"^[ \t]*&system\b", text, re.MULTILINE | re.IGNORECASE))
        and "Program PWSCF" not in text
    )


def read_espresso(text: str) -> Contents:
    lists, rest = namelists(text)
    variables = Variables(lists)
    cards = _cards(rest)
    if variables.number("space_group"):
        raise InputError("space_group is not read; list all atoms of the cell, or give a CIF")
    species = _species(variables, cards)
    cell, alat = _cell(variables, cards)
    option, rows = _counted(cards, "atomic_positions", variables, "nat")
    if option not in ("", "alat", "crystal", *_LENGTHS):
        raise InputError(
            f"ATOMIC_POSITIONS {option} is not read; give alat, bohr, angstrom or crystal"
        )
    for row in rows:
        if row[0].lower() not in species.labels or len(row) not in (4, 7):
            raise InputError(
                f"{' '.join(row)[:80]!r} is no atom; give a label of ATOMIC_SPECIES, "
                "three coordinates, and three flags or none"
            )
    kinds = np.array([species.labels.index(row[0].lower()) for row in rows])
    numbers = np.array(
        [[real(word, f"a number of {row[0]}") for word in (row + ["1"] * 3)[1:7]] for row in rows]
    )
    scaled = numbers[:, :3]
    if option != "crystal":
        scaled = scaled * _LENGTHS.get(option, alat) @ np.linalg.pinv(cell)
    table = {
        "units": "bohr",
        "cell": cell,
        "scaled_positions": scaled,
        "masses": species.masses[kinds],
    }
    contents = Contents(table | {"symbols": [species.elements[kind] for kind in kinds]})
    contents.hold_cartesian(numbers[:, 3:] == 0, "flags in ATOMIC_POSITIONS")
    contents.constraints += [
        name.upper() for name in ("constraints", "atomic_forces") if name in cards
    ]
    _read_moments(contents, variables, kinds)
    read_model(contents, variables, cards, dict(zip(species.labels, species.elements, strict=True)))
    return contents


def _cards(text: str) -> dict[str, Card]:
    cards: dict[str, Card] = {}
    rows: list[list[str]] = []
    for line in text.split("\n"):
        if match := _CARD.match(line):
            if match[1].lower() in cards:
                raise InputError(f"the card {match[1]} is given twice; keep one")
            rows = []
            cards[match[1].lower()] = re.sub(r"[\s{}()]", "", match[2].lower()), rows
        elif "=" in line and not cards:
            raise InputError(
                f"{line.strip()[:80]!r} lies outside the namelists; a / without quotes ends one"
            )
        elif line.strip() not in ("", "/", "EOF"):
            rows.append(line.replace(",", " ").split())
    return cards


def _counted(cards: dict[str, Card], name: str, variables: Variables, count: str) -> Card:
    rows = cards.get(name, ("", []))[1]
    stated = variables.number(count)
    if not rows or len(rows) != stated:
        raise InputError(
            f"{count} = {stated:g}, but {name.upper()} has {len(rows)} rows; make them agree"
        )
    return cards[name]


def _species(variables: Variables, cards: dict[str, Card]) -> _Species:
    rows = _counted(cards, "atomic_species", variables, "ntyp")[1]
    elements = []
    for row in rows:
        if len(row) < 3:
            raise InputError(
                f"{' '.join(row)[:80]!r} is no species; give a label, a mass and a potential"
            )
        # pw.x takes the element from the potential, whose name most often has it as a word.
        words = re.findall("[A-Za-z]+", row[2].rpartition("/")[2])
        named = [word.capitalize() for word in words if word.capitalize() in readings(word)]
        possible = readings(row[0])
        agreed = [name for name in possible if name in named or (name in "DT" and "H" in named)]
        if not possible or (not agreed and named and named[0] == words[0].capitalize()):
            raise InputError(
                f"the species {row[0][:80]!r} does not name the element of {row[2][:80]}; rename it"
            )
        elements.append((agreed or possible)[0])
    labels = [row[0].lower() for row in rows]
    masses = np.array([real(row[1], f"the mass of {row[0]}") for row in rows])
    if len(set(labels)) < len(labels):
        raise InputError("two rows of ATOMIC_SPECIES have one label; rename one")
    if masses.min() <= 0:
        masses = np.where(masses > 0, masses, standard_masses(elements))
    return _Species(labels, elements, masses)


def _cell(variables: Variables, cards: dict[str, Card]) -> tuple[Array, float]:
    """The lattice vectors and alat, in bohr."""
    ibrav = int(variables.number("ibrav"))
    celldm = {place: variables.entry("celldm", place) for place in range(1, 7)}
    a, b, c, ab, ac, bc = map(variables.number, ("a", "b", "c", "cosab", "cosac", "cosbc"))
    if a and celldm[1]:
        raise InputError("both A and celldm(1) give the lattice parameter; keep one")
    if a:
        celldm = dict(
            enumerate((a / ANGSTROM_PER_BOHR, b / a, c / a, bc if ibrav == 14 else ab, ac, ab), 1)
        )
    alat = celldm[1]
    if alat < 0 or (ibrav and not alat):
        raise InputError(f"ibrav = {ibrav} needs a lattice parameter above 0; give celldm(1) or A")
    if ibrav and "cell_parameters" not in cards:
        return espresso_cell(ibrav, celldm) * alat, alat
    option, rows = cards.get("cell_parameters", ("", []))
    if [len(row) for row in rows] != [3, 3, 3]:
        raise InputError(
            "CELL_PARAMETERS is missing or incomplete; "
            "give three rows of three numbers, or an ibrav"
        )
    option, _, stated = option.partition("=")  # as pw.x prints it: (alat= 7.7)
    if stated and alat and not np.isclose(real(stated, "alat"), alat, rtol=1e-5):
        raise InputError(
            f"alat is {stated} in CELL_PARAMETERS, but {alat:g} bohr in &system; make them agree"
        )
    alat = real(stated, "alat") if stated else alat
    if option not in ("", "alat", *_LENGTHS) or (option == "alat" and not alat):
        raise InputError(
            f"CELL_PARAMETERS {option} has no unit; "
            "give bohr, angstrom, or alat with celldm(1) or A"
        )
    cell = np.array([[real(word, "a number of CELL_PARAMETERS") for word in row] for row in rows])
    cell *= _LENGTHS.get(option, alat or 1.0)
    if ibrav and not np.allclose(cell, espresso_cell(ibrav, celldm) * alat, atol=1e-4):
        raise InputError(
            f"CELL_PARAMETERS and ibrav = {ibrav} give different cells; remove it, or set ibrav = 0"
        )
    return cell, alat or float(np.linalg.norm(cell[0]))


def _read_moments(contents: Contents, variables: Variables, kinds: Array) -> None:
    count = int(variables.number("ntyp"))
    sizes, polar, azimuth = (
        np.array([variables.entry(name, kind + 1) for kind in range(count)])
        for name in ("starting_magnetization", "angle1", "angle2")
    )
    components = 4 if variables.flag("noncolin") else variables.number("nspin", 1)
    variables.unread.pop("nspin", None)
    if components == 4:
        contents.noncollinear = True
        contents.set_moments(np.round(from_spherical(sizes, polar, azimuth), 14)[kinds])
    elif components == 2:
        contents.set_moments(sizes[kinds])
    elif sizes.any():
        contents.unused["starting_magnetization, which needs nspin = 2"] = "structure.magmoms"

    # If any size is 1 or more, all are in Bohr magnetons. For hydrogen the two readings agree.
    contents.moments_per_electron = 0 < np.abs(sizes).max() < 1
    magnets = {*np.array(contents.structure["symbols"])[sizes[kinds] != 0]} - {"H", "D", "T"}
    if components > 1 and magnets and np.abs(sizes).max() == 1:
        contents.doubts["structure.magmoms"] = (
            "a starting_magnetization of 1 puts all of them in Bohr magnetons, as in Quantum "
            "ESPRESSO 7.3 and later; older versions read fractions of the valence charge. "
            "Give structure.magmoms to choose"
        )

    total = variables.number("tot_magnetization", _FREE_MOMENT)
    if total <= _FREE_MOMENT:
        return
    if components != 2:
        contents.unused["tot_magnetization, which needs nspin = 2"] = "model.magnetization"
        return
    contents.model["magnetization"] = total
    if total == -1:
        contents.doubts["model.magnetization"] = (
            "tot_magnetization = -1 holds the total moment, as in Quantum ESPRESSO 7.5; in 6.7 it "
            "leaves it free. Remove it if that is meant"
        )
