"""XYZ and extended XYZ. Symbols may be labels, isotopes or atomic numbers, and keys in any case."""

import json
import re
from typing import Any

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.model.limits import MAX_ATOMS
from pufe_mpi.reading.elements import ISOTOPE_MASSES, SYMBOLS
from pufe_mpi.reading.fortran import NUMBER, real
from pufe_mpi.structures.atoms import TOTAL_KEYS, contents_of
from pufe_mpi.structures.contents import Contents, warn
from pufe_mpi.structures.labels import elements

_START = re.compile(
    r"\s*\d+[ \t]*\n.*\n[ \t]*([A-Za-z]\S*|\d+)([ \t]+[-+.\d]\S*){3}"
    r"|\s*\d+[ \t]*\n.*(?i:properties)\s*="
)
_PAIR = re.compile(
    r"""([A-Za-z_][\w-]*)\s*[=:]\s*("(?:\\.|[^"\\])*"|'[^']*'|\{[^}]*\}|\[(?:\[[^]]*\]|[^][])*\]|[^\s,;]+)"""
)
_VECTOR = re.compile(r"\s*(vec[123]|tv)\s", re.IGNORECASE)
# The names that programs give to columns, the preferred first.
_SPECIES = ("species", "symbols", "element", "z", "numbers")
_MOMENTS = ("magmoms", "magmom", "magnetic_moments", "magnetic_moment", "moments", "spins", "spin")
_CHARGES = ("charges", "charge")
_FLAGS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}


def is_xyz(text: str) -> bool:
    return _START.match(text) is not None


def read_xyz(text: str) -> Contents:
    """The last frame."""
    from ase import Atoms

    frames, comment, rows, vectors = _last_frame(text)
    keys = {key.lower(): value.strip("\"'") for key, value in _PAIR.findall(comment)}
    columns = _Columns(keys.get("properties"), rows)
    symbols, guessed = columns.symbols()
    positions = columns.numbers("pos", "positions")
    if positions is None or positions.shape[1:] != (3,):
        raise InputError("Properties names no positions; add pos:R:3")
    cell, pbc = _cell(keys, vectors)
    atoms = Atoms(
        ["H" if symbol in ISOTOPE_MASSES else symbol for symbol in symbols],
        positions=positions,
        cell=cell,
        pbc=pbc,
        magmoms=columns.numbers("initial_magmoms", "initial_magmom"),
        charges=columns.numbers("initial_charges", "initial_charge"),
        masses=columns.numbers("masses", "mass"),
        info={
            key: real(keys[key], key) for key in TOTAL_KEYS if NUMBER.fullmatch(keys.get(key, ""))
        },
    )
    if (occupancy := columns.numbers("occupancy", "occupancies", "occ")) is not None:
        atoms.new_array("occupancy", occupancy)
    if keys.get("occupancy", "").startswith("_JSON"):  # as ASE keeps a CIF's
        atoms.info["occupancy"] = json.loads(keys["occupancy"][5:].replace('\\"', '"'))
    results: dict[str, Any] = {
        "magmoms": columns.numbers(*_MOMENTS),
        "charges": columns.numbers(*_CHARGES),
    }
    if "magmom" in keys:
        results["magmom"] = np.squeeze([real(word, "magmom") for word in _words(keys["magmom"])])
    contents = contents_of(atoms, results)
    contents.structure["symbols"] = symbols
    contents.guessed = guessed
    contents.frames = frames
    if (free := columns.flags("move_mask")) is not None:
        contents.hold_cartesian(~free, "move_mask")
    if (free := columns.flags("selective_dynamics")) is not None:
        contents.hold_reduced(~free)
    _read_remarks(contents, comment, keys)
    return contents


def _last_frame(text: str) -> tuple[int, str, list[list[str]], list[list[str]]]:
    """Its number, its comment, and the rows of its atoms and of its lattice vectors."""
    lines = text.strip().split("\n")
    start = 0
    frames = 1
    while True:
        if not re.fullmatch("[0-9]{1,18}", lines[start].strip()):
            raise InputError(
                f"line {start + 1} should count the atoms of a frame; "
                "correct the count before it, or remove it"
            )
        count = int(lines[start])
        if not 0 < count <= MAX_ATOMS:
            raise InputError(
                f"line {start + 1} counts {count} atoms; give from 1 to the limit of {MAX_ATOMS}"
            )
        end = start + count + 2
        if end > len(lines) or not all(map(str.strip, lines[start + 2 : end])):
            raise InputError(
                f"line {start + 1} counts {count} atoms, but fewer follow; "
                "the file may be cut short"
            )
        while end < len(lines) and (not lines[end].strip() or _VECTOR.match(lines[end])):
            end += 1
        if end == len(lines):
            rows = lines[start + 2 :]
            atoms = [line.split() for line in rows if line.strip() and not _VECTOR.match(line)]
            vectors = [line.split()[1:4] for line in rows if _VECTOR.match(line)]
            return frames, lines[start + 1], atoms, vectors
        start = end
        frames += 1


class _Columns:
    def __init__(self, properties: str | None, rows: list[list[str]]) -> None:
        fields = (properties or "species:S:1:pos:R:3").lower().split(":")
        if len(fields) % 3 or not all(
            re.fullmatch("[1-9][0-9]{0,3}", width) for width in fields[2::3]
        ):
            raise InputError(
                f"Properties={str(properties)[:80]} is unreadable; "
                "write it like species:S:1:pos:R:3"
            )
        bounds = np.cumsum([0, *map(int, fields[2::3])])
        for row in rows:
            if len(row) < bounds[-1] or (
                properties and len(row) > bounds[-1] and row[bounds[-1]][0] not in "#!"
            ):
                raise InputError(
                    f"the row {' '.join(row)[:80]!r} has {len(row)} values; give {bounds[-1]}"
                )
        table = np.array([row[: bounds[-1]] for row in rows], object)
        self._words = dict(zip(fields[::3], np.split(table, bounds[1:-1], axis=1), strict=True))

    def _first(self, *names: str) -> Array | None:
        return next((self._words[name] for name in names if name in self._words), None)

    def numbers(self, *names: str) -> Array | None:
        if (words := self._first(*names)) is None:
            return None
        values = np.array(
            [
                [real(word.replace("*^", "e"), f"a value of {names[0]}") for word in row]
                for row in words
            ]
        )
        return values[:, 0] if values.shape[1] == 1 else values

    def flags(self, name: str) -> Array | None:
        """(atoms, 3), from one column or three."""
        if (words := self._first(name)) is None:
            return None
        return np.broadcast_to([_flags(row, name) for row in words], (len(words), 3))

    def symbols(self) -> tuple[list[str], dict[str, str]]:
        found = []
        for name in filter(self._words.__contains__, _SPECIES):
            labels = [word.strip("\"'") for word in self._words[name][:, 0]]
            numbered = {str(number): symbol for number, symbol in enumerate(SYMBOLS)}
            found.append(elements([numbered.get(label, label) for label in labels]))
        if not found:
            raise InputError("Properties names no elements; add species:S:1")
        readings = {
            tuple("H" if name in ISOTOPE_MASSES else name for name in symbols)
            for symbols, _ in found
        }
        if len(readings) > 1:
            raise InputError(
                "the columns of species and of atomic numbers name different elements; correct one"
            )
        return found[0]


def _words(value: str) -> list[str]:
    return re.findall(r"[^][{}\s,]+", value)


def _flags(words: Any, name: str) -> list[bool]:
    flags = [_FLAGS.get(word.lower().strip(".")) for word in words]
    if len(flags) not in (1, 3) or None in flags:
        raise InputError(f"{name} is {' '.join(words)[:80]!r}; give T or F, once or for each axis")
    return [bool(flag) for flag in flags]


def _cell(keys: dict[str, str], vectors: list[list[str]]) -> tuple[Array, Array]:
    name = "cell" if "lattice" not in keys and len(_words(keys.get("cell", ""))) == 9 else "lattice"
    words = _words(keys[name]) if name in keys else [word for row in vectors for word in row]
    if (name in keys and (len(words) != 9 or vectors)) or len(words) not in (0, 3, 6, 9):
        raise InputError(
            'the cell is incomplete, or given twice; give Lattice="..." with nine numbers'
        )
    cell = np.zeros((3, 3))
    cell.flat[: len(words)] = [real(word, "a value of Lattice") for word in words]
    if "pbc" in keys:
        return cell, np.broadcast_to(_flags(_words(keys["pbc"]), "pbc"), 3)
    return cell, cell.any(axis=1)


def _read_remarks(contents: Contents, comment: str, keys: dict[str, str]) -> None:
    """What the comment says outside the format's rules."""
    if keys.get("units", keys.get("unit", "")).lower() in ("bohr", "au", "a.u."):
        contents.structure["units"] = "bohr"
    elif re.search(r"\bbohrs?\b", _PAIR.sub("", comment), re.IGNORECASE):
        warn(
            "the comment line speaks of bohr, but the lengths are read in Å; "
            "add units=bohr to it if they are not"
        )
    if re.fullmatch(r"\s*[+-]?\d\s+[1-9]\s*", comment) and comment.split() != ["0", "1"]:
        contents.unused[
            f"the comment {comment.strip()!r}, which may be a charge and a multiplicity"
        ] = "model.charge"
    elif "charge" not in contents.model and re.search(
        r"\bcharge\s+[+-]?[1-9]", comment, re.IGNORECASE
    ):
        contents.obstacles["model.charge"] = (
            "the comment speaks of a charge; write charge=N there, or give model.charge"
        )
