"""Every key of the input: those of [structure], and those that model/settings.py declares."""

from collections.abc import Mapping
from typing import Any

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.model import limits, settings
from pufe_mpi.model.settings import vector
from pufe_mpi.reading import values
from pufe_mpi.reading.keys import readers
from pufe_mpi.reading.values import (
    array,
    choice,
    divisions,
    element,
    flag,
    number,
    refusal,
    table_or,
    text,
    triple,
)

Table = dict[str, Any]

# the key of model.pseudopotentials for the elements that it does not name
OTHER_ELEMENTS = "default"
# The sections that are fields of a Calculation.
SETTINGS: dict[str, type] = {
    "basis": settings.BasisSettings,
    "solver": settings.SolverSettings,
    "output": settings.OutputSettings,
    "phonons": settings.PhononSettings,
}
# What other codes call our keys.
_OTHER_NAMES = {
    **dict.fromkeys(
        ("nspin", "ispin", "nsppol", "spinpol", "spin", "moments"), "structure.magmoms"
    ),
    **dict.fromkeys(("encut", "ecut", "ecutwfc"), "basis.accuracy"),
    **dict.fromkeys(("kpts", "ngkpt"), "kpoints.grid"),
    **dict.fromkeys(("sigma", "degauss", "tsmear", "width"), "model.temperature"),
    "functional": "model.xc",
    "potentials": "model.pseudopotentials",
    "lattice": "structure.cell",
}
_size = number(-100, 100, "Bohr magnetons")
_mass = number(1e-3, 1e30, "u")


def _element_or_default(key: str, value: str) -> str:
    return OTHER_ELEMENTS if value.lower() == OTHER_ELEMENTS else element(key, value)


def _moment(key: str, value: Any) -> Any:
    return (triple(_size) if isinstance(value, list) else _size)(key, value)


def _moments(key: str, value: Any) -> Array:
    vectors = isinstance(value, list) and any(isinstance(entry, list) for entry in value)
    return array(triple(_size) if vectors else _size, limits.MAX_ATOMS)(key, value)


KEYS: dict[str, dict[str, values.Reader]] = {
    "structure": {
        "units": choice(
            "bohr", "angstrom", **dict.fromkeys(("ang", "å", "ångström", "angstroms"), "angstrom")
        ),
        "cell": array(vector, 3, 3),
        "symbols": values.listing(values.nuclide, limits.MAX_ATOMS),
        "scaled_positions": array(vector, limits.MAX_ATOMS),
        "positions": array(vector, limits.MAX_ATOMS),
        "file": text,
        "repeat": divisions(limits.MAX_ATOMS, limits.MAX_ATOMS),
        "magmoms": table_or(_moments, element, _moment),
        "masses": table_or(array(_mass, limits.MAX_ATOMS), values.nuclide, _mass),
        "fixed": array(triple(flag), limits.MAX_ATOMS),
        "pbc": array(flag, 3, 3),
    },
    "model": readers(settings.Model)
    | {"pseudopotentials": table_or(text, _element_or_default, text)},
    "kpoints": readers(settings.KPointRequest) | {"spacing": number(1e-4, 100, "per bohr")},
    **{section: readers(kind) for section, kind in SETTINGS.items()},
}


def read_tables(tables: Mapping[str, Any]) -> dict[str, Table]:
    """Every section, with the keys that were given, each value checked on its own."""
    sections: dict[str, Table] = {section: {} for section in KEYS}
    for section, table in values.plain(tables).items():
        if section not in KEYS:
            raise _unknown(section, None)
        if not isinstance(table, dict):
            raise refusal(section, table, f"give a table of keys under [{section}]")
        for key, value in table.items():
            if key not in KEYS[section]:
                raise _unknown(key, section)
            sections[section][key] = KEYS[section][key](f"{section}.{key}", value)
    return sections


def _unknown(key: str, section: str | None) -> InputError:
    """Names the key that may be meant, in any section; or else all that could stand there."""
    name = f"{section}.{key}" if section else key
    if meant := _meant(key.lower(), section):
        cure = f"did you mean {meant}?"
    elif section:
        cure = f"the keys of [{section}] are {', '.join(KEYS[section])}"
    else:
        cure = f"the sections are {', '.join(KEYS)}"
    return InputError(f"unknown key {name!r}; {cure}")


def _meant(word: str, section: str | None) -> str | None:
    # Of two keys with one name, the later entry stays: that of this section, or the first by name.
    homes = [*sorted(KEYS, reverse=True), *([section] if section else [])]
    places = {key: f"{home}.{key}" for home in homes for key in KEYS[home]}
    places |= {name: f"[{name}]" for name in KEYS} | _OTHER_NAMES
    return places.get(values.nearest(word, places) or "")


def refuse_together(section: str, table: Table, *keys: str) -> None:
    given = [f"{section}.{key}" for key in keys if key in table]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} exclude each other; keep one")
