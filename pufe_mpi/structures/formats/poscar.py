"""VASP's POSCAR, CONTCAR and XDATCAR.

ASE's reader is not used: it inverts a left-handed cell that has a negative scale, which would turn
the forces round, and it frees the atoms whose selective-dynamics flag is `f` or `.FALSE.`.
"""

import re

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.model.limits import MAX_ATOMS
from pufe_mpi.reading.elements import SYMBOLS
from pufe_mpi.reading.fortran import NUMBER
from pufe_mpi.structures.contents import Contents, warn
from pufe_mpi.structures.labels import readings

_FRAME = re.compile(r"\s*(direct|cartesian)\s+configuration", re.IGNORECASE)

Lines = list[list[str]]


def is_poscar(text: str) -> bool:
    """A comment, a scale, three vectors, and within two lines the numbers of atoms."""
    lines = _words(text.split("\n", 8)[:8])
    counts = [len(_leading_numbers(words)) for words in lines]
    return (
        len(counts) == 8
        and counts[1] in (1, 3)
        and counts[2:5] == [3, 3, 3]
        and any(map(_are_counts, lines[5:7]))
    )


def read_poscar(text: str, trajectory: bool = False) -> Contents:
    """A `trajectory` must mark its frames, which could else be taken for a CONTCAR's velocities."""
    frames, last = _last_frame(text.rstrip().split("\n"))
    lines = _words(last)
    cell = np.array([_vector(lines, index, "a lattice vector") for index in (2, 3, 4)])
    scale = _scale(lines, cell)
    species, counts, index = _species(lines)
    selective = _letter(lines, index) == "s"
    index += selective
    if _leading_numbers(_line(lines, index)):
        raise _expected(lines, index, "Direct or Cartesian")
    rows = range(index + 1, index + 1 + sum(counts))
    positions = np.array(
        [_vector(lines, row, f"the position of atom {row - index} of {len(rows)}") for row in rows]
    )
    if rows.stop < len(lines) and len(_leading_numbers(lines[rows.stop])) >= 3:
        raise InputError(
            f"line {rows.stop + 1}: more positions than the {len(rows)} atoms counted; "
            "correct the counts"
        )
    if trajectory and rows.stop < len(lines):
        raise InputError(
            f"line {rows.stop + 1}: its frames are not marked with 'Direct configuration'; "
            "keep only one"
        )

    labels = [_label(lines[row]) for row in rows]
    symbols = _symbols(species, counts, labels, lines[0])
    table = {"units": "angstrom", "cell": cell * scale, "symbols": symbols}
    if _letter(lines, index) in ("c", "k"):
        table["positions"] = positions * scale
    else:
        table["scaled_positions"] = positions
    if selective:
        table["fixed"] = [_held(lines, row) for row in rows]
    contents = Contents(table, frames=frames)
    # as pymatgen writes them
    moments = [re.search(r"spin=([-+]?[\d.]+)", label) for label in labels]
    contents.set_moments([float(moment[1]) if moment else 0.0 for moment in moments])
    return contents


def _last_frame(lines: list[str]) -> tuple[int, list[str]]:
    """Its number, and its lines as a POSCAR. If the cell changes, each frame has a header."""
    marks = [index for index, line in enumerate(lines) if index and _FRAME.match(line)]
    if len(marks) < 2:
        return 1, lines
    header = lines[: marks[0]]
    before_last = lines[marks[-1] - len(header) : marks[-1]]
    if before_last[-1].split() == header[-1].split():
        header = before_last
    return len(marks), header + lines[marks[-1] :]


def _words(lines: list[str]) -> Lines:
    return [re.split("[!#]", line, maxsplit=1)[0].split() for line in lines]


def _line(lines: Lines, index: int) -> list[str]:
    if index >= len(lines):
        raise InputError(f"the POSCAR is cut short: it ends at line {len(lines)}; write it again")
    return lines[index]


def _expected(lines: Lines, index: int, what: str) -> InputError:
    return InputError(
        f"line {index + 1} is {' '.join(lines[index])[:80]!r}; a POSCAR has {what} there"
    )


def _letter(lines: Lines, index: int) -> str:
    return "".join(_line(lines, index))[:1].lower()


def _leading_numbers(words: list[str]) -> list[float]:
    count = next(
        (index for index, word in enumerate(words) if not NUMBER.fullmatch(word)), len(words)
    )
    return [float(word.lower().replace("d", "e")) for word in words[:count]]


def _are_counts(words: list[str]) -> bool:
    return bool(words) and all(re.fullmatch("[0-9]{1,18}", word) for word in words)


def _vector(lines: Lines, index: int, what: str) -> list[float]:
    numbers = _leading_numbers(_line(lines, index))[:3]
    if len(numbers) < 3 or not np.isfinite(numbers).all():
        raise _expected(lines, index, f"three numbers, {what},")
    return numbers


def _scale(lines: Lines, cell: Array) -> Array:
    """One factor, one for each Cartesian axis, or minus the volume."""
    scale = np.array(_leading_numbers(lines[1]))
    if len(scale) == 1 and scale[0] < 0:
        return np.cbrt(-scale / (abs(np.linalg.det(cell)) or 1.0))
    if len(scale) not in (1, 3) or scale.min() <= 0:
        raise _expected(lines, 1, "the scale")
    return scale


def _species(lines: Lines) -> tuple[list[str], list[int], int]:
    """Their names, if any, their counts, and the index of the next line. Long lists wrap."""
    index = 5
    species: list[str] = []
    counts: list[int] = []
    while not _leading_numbers(_line(lines, index)):
        species += lines[index]
        index += 1
    while _are_counts(_line(lines, index)) and (not counts or len(counts) < len(species)):
        counts += [int(word) for word in lines[index]]
        index += 1
    if not counts:
        raise _expected(lines, index, "the number of atoms of each element")
    if species and len(species) != len(counts):
        raise InputError(
            f"the POSCAR names {len(species)} elements but counts {len(counts)}; "
            "give a count for each"
        )
    if not 0 < sum(counts) <= MAX_ATOMS:
        raise InputError(
            f"the POSCAR counts {sum(counts)} atoms; give from 1 to the limit of {MAX_ATOMS}"
        )
    return species, counts, index


def _label(words: list[str]) -> str:
    """The first word after a row's numbers and flags."""
    rest = words[len(_leading_numbers(words)) :]
    flags = len(rest) >= 3 and all(
        word.strip(".").upper() in ("T", "F", "TRUE", "FALSE") for word in rest[:3]
    )
    return "".join(rest[3:4] if flags else rest[:1])


def _symbols(
    species: list[str], counts: list[int], labels: list[str], title: list[str]
) -> list[str]:
    """By the species, which labels must not contradict. VASP 4 has only labels or the title."""
    if (
        not species
        and len(title) == len(counts)
        and all(word.capitalize() in SYMBOLS[1:] for word in title)
    ):
        names = title
    else:
        # Fe_pv/1a2b3c and Fe1 are Fe
        names = [re.sub(r"[_/].*|\d+$", "", word) for word in species]
    symbols = [
        name.capitalize() for name, count in zip(names, counts, strict=False) for _ in range(count)
    ]
    possible = [readings(label) for label in labels]
    wrong = [
        atom
        for atom, symbol in enumerate(symbols)
        if possible[atom] and symbol not in possible[atom]
    ]
    if symbols and not (wrong and all(possible)):  # a word after only some rows is a remark
        return symbols
    if not all(possible):
        raise InputError(
            "the POSCAR names no elements; add a line of symbols above the numbers of atoms"
        )
    labelled = [names[0] for names in possible]
    if species or any(len(set(group)) > 1 for group in np.split(labelled, np.cumsum(counts)[:-1])):
        raise InputError(
            "the labels of the rows contradict the species or their counts; "
            "correct one or the other"
        )
    if wrong:
        warn(
            f"the POSCAR's title, {' '.join(title)}, contradicts the labels of its rows; "
            "the labels are used"
        )
    return labelled


def _held(lines: Lines, index: int) -> list[bool]:
    flags = [word.lstrip(".")[:1].upper() for word in lines[index][3:6]]
    if len(flags) < 3 or set(flags) - {"T", "F"}:
        raise _expected(lines, index, "a position and three flags of selective dynamics, T or F,")
    return [flag == "F" for flag in flags]
