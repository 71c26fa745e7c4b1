"""Symmetry operations, listed or named, and the atoms that they make of a few sites."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.model.limits import MAX_ATOMS
from pufe_mpi.structures.contents import warn

_MAX_OPERATIONS = 1536  # eight times the most that a conventional cell has
_FORMER_SYMBOLS = {39: "abm2", 41: "aba2", 64: "cmca", 67: "cmma", 68: "ccca"}
_TERM = r"([+-]?)(\d+/[1-9]\d*|\d+\.?\d*|\.\d+|(?=[xyz]))\*?([xyz]?)"
_SAME_SITE = 0.1  # Å: images this close are one atom with rounded coordinates


@dataclass(frozen=True, eq=False)
class Group:
    """x' = W x + t, with `rotations` (g, 3, 3) and `translations` (g, 3).

    `signs` (g,) is -1 where time is reversed.
    """

    rotations: Array
    translations: Array
    signs: Array

    def images(self, site: Array) -> Array:
        return self.rotations @ site + self.translations


def listed_group(cell: Array, operations: Sequence[str], centrings: Sequence[str] = ()) -> Group:
    """Each operation after each centring, which only magnetic groups list apart."""
    if (count := len(operations) * max(len(centrings), 1)) > _MAX_OPERATIONS:
        raise InputError(
            f"the CIF lists {count} symmetry operations, above the limit of {_MAX_OPERATIONS}"
        )
    first, second = (
        np.array([_parse(text) for text in texts]) for texts in (centrings or ["x,y,z"], operations)
    )
    matrices = (first[:, None] @ second).reshape(-1, 5, 5)
    keys = _keys(matrices)
    if any(_keys(matrix @ matrices) != keys for matrix in matrices):
        raise InputError(
            "the CIF's symmetry operations are not a group: some are missing or wrong; "
            "export it again"
        )
    return _fitting(Group(matrices[:, :3, :3], matrices[:, :3, 3], matrices[:, 4, 4]), cell)


def _parse(operation: str) -> Array:
    """The matrix (5, 5) on (x, y, z, 1, time), of text like '-y, x-y, z+1/3' or 'x,-y,z,-1'."""
    *parts, time = (re.sub(r"[\s'\"]", "", operation.lower()).split(",") + ["1"])[:4]
    if (
        len(parts) != 3
        or time not in ("1", "+1", "-1")
        or not all(p and not re.sub(_TERM, "", p) for p in parts)
    ):
        raise InputError(
            f"the symmetry operation {operation[:80]!r} is unreadable; "
            "write it like '-y, x-y, z+1/3'"
        )
    matrix = np.diag([0, 0, 0, 1, float(time)])
    for row, part in zip(matrix, parts, strict=False):
        for sign, factor, axis in re.findall(_TERM, part):
            row["xyz".index(axis) if axis else 3] += Fraction(sign + (factor or "1"))
    exact = np.rint(matrix * 24) / 24  # 0.333 is a third
    return np.where(np.abs(matrix - exact) < 1e-3, exact, matrix)


def _keys(matrices: Array) -> set[bytes]:
    integers = np.rint(matrices * 5040).astype(np.int64)
    integers[:, :3, 3] %= 5040
    return set(map(bytes, integers))


def _fitting(group: Group, cell: Array) -> Group:
    if not _fits(group.rotations, cell):
        raise InputError(
            "the symmetry operations do not fit its cell; check the lengths, angles and setting"
        )
    return group


def _fits(rotations: Array, cell: Array) -> bool:
    """Whether the rotations keep lengths and angles, up to the rounding of the cell."""
    cartesian = cell.T @ rotations @ np.linalg.inv(cell.T)
    return np.allclose(cartesian @ cartesian.transpose(0, 2, 1), np.eye(3), atol=1e-2)


def _spglib(function: str, *arguments: Any) -> Any:
    import spglib

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of spglib's way to report errors
        return getattr(spglib, function)(*arguments)


@cache
def _table() -> list[Any]:
    return [_spglib("get_spacegroup_type", index) for index in range(1, 531)]


def settings_named(hall: str = "", name: str = "", number: str = "") -> list[Any]:
    """spglib's settings with this Hall symbol, or else Hermann-Mauguin symbol, or else number."""
    symbol = _split_symbol(name)[0]
    return (
        [entry for entry in _table() if entry.hall_symbol.lower().split() == hall.lower().split()]
        or [entry for entry in _table() if symbol and symbol in _spellings(entry)]
        or [entry for entry in _table() if not name and str(entry.number) == number]
    )


def named_group(
    cell: Array, hall: str = "", name: str = "", number: str = "", origin: str = ""
) -> Group:
    settings = settings_named(hall, name, number)
    origin = _split_symbol(name)[1] or origin
    title = name or hall or number
    settings = [entry for entry in settings if origin and entry.choice[:1] == origin] or settings
    groups = [_spglib("get_symmetry_from_database", entry.hall_number) for entry in settings]
    fitting = [group for group in groups if _fits(group["rotations"], cell)] or groups
    if not fitting:
        raise InputError(f"the space group {title!r} is unknown; list its operations in a CIF")
    if {"1", "2"} <= {entry.choice[:1] for entry in settings}:
        raise InputError(
            f"the space group {title!r} has two origins and the file does not say which; "
            "list its operations, or end its Hermann-Mauguin symbol with :1 or :2"
        )
    if len(fitting) > 1:
        warn(
            f"the file does not say which setting of the space group {title!r} it has; "
            "the first is used"
        )
    rotations = fitting[0]["rotations"]
    return _fitting(Group(rotations, fitting[0]["translations"], np.ones(len(rotations))), cell)


def number_of_group(group: Group, cell: Array) -> int | None:
    """In the International Tables."""
    found = _spglib(
        "get_spacegroup_type_from_symmetry",
        np.rint(group.rotations).astype("intc"),
        group.translations % 1,
        cell,
        1e-2,
    )
    return found and found.number


def numbers_of_crystal(cell: Array, symbols: Sequence[str], positions: Array) -> set[int]:
    """Those of the groups that the atoms have, within a tight tolerance or a loose one."""
    structure = cell, positions, np.unique(symbols, return_inverse=True)[1]
    return {
        found.number
        for limit in (1e-3, 1e-2, 1e-1)
        if (found := _spglib("get_symmetry_dataset", structure, limit))
    }


def separations(points: Array, point: Array, cell: Array) -> tuple[Array, Array]:
    """The shortest offsets of `points` from `point`, and whether they are the same site."""
    offsets = points - point - np.rint(points - point)
    return offsets, np.linalg.norm(offsets @ cell, axis=-1) < _SAME_SITE


def expand(
    symbols: Sequence[str], sites: Array, cell: Array, group: Group
) -> tuple[Array, Array, Array]:
    """For all atoms of the cell: the site, the scaled position, and the operation that gives it.

    Rounded special positions become exact. A site that repeats an earlier one's image adds nothing.
    """
    if len(group.rotations) == 1:
        return np.arange(len(sites)), sites, np.zeros(len(sites), int)
    origins: list[int] = []
    positions = np.empty((0, 3))
    operations = np.empty(0, int)
    for index, site in enumerate(sites):
        for _ in range(3):  # the mean over the site's own symmetry lies on its special position
            offsets, same = separations(group.images(site), site, cell)
            site = site + offsets[same].mean(axis=0)
        if any(
            symbols[origins[atom]] == symbols[index]
            for atom in np.flatnonzero(separations(positions, site, cell)[1])
        ):
            continue
        images = np.round(group.images(site), 14) % 1.0
        distinct = np.unique(separations(images, images[:, None], cell)[1].argmax(axis=1))
        origins += [index] * len(distinct)
        positions = np.concatenate([positions, images[distinct]])
        operations = np.concatenate([operations, distinct])
        if len(origins) > MAX_ATOMS:
            raise InputError(
                f"the cell holds more atoms than the limit of {MAX_ATOMS}; use a smaller one"
            )
    return np.array(origins), positions, operations


def _split_symbol(name: str) -> tuple[str, str]:
    """'F d -3 m :2', or ICSD's 'F d -3 m Z', is ('fd-3m', '2').

    Rhombohedral axes are told by the cell.
    """
    symbol, _, origin = re.sub(r"[\s_()]|</?sub>", "", name.lower()).partition(":")
    origin = origin or {"s": "1", "z": "2"}.get(symbol[-1:], "")
    return symbol[:1] + symbol[1:].rstrip("szhr"), origin[:1]


def _spellings(entry: Any) -> set[str]:
    """The short and full symbols of a setting of spglib's, also in the forms Fm3m and Cmca."""
    names = [entry.international.split("=")[-1], entry.international_full]
    if 3 <= entry.number <= 15:  # monoclinic: P 1 21/n 1 is P 21/n
        names.append("".join(word for word in entry.international_full.split() if word != "1"))
    spellings = {_split_symbol(name)[0] for name in names}
    if entry.number >= 195:
        spellings |= {spelling.replace("-3", "3") for spelling in spellings}
    if entry.choice in ("", "b", "b1", "1", "2"):
        spellings |= {
            _split_symbol(entry.international_short)[0],
            _FORMER_SYMBOLS.get(entry.number, ""),
        } - {""}
    return spellings
