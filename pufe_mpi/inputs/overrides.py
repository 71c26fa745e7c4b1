"""`--set KEY=VALUE`: changes to the tables of an input."""

import copy
import os
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pufe_mpi.errors import InputError
from pufe_mpi.inputs.schema import OTHER_ELEMENTS, Table

# The keys of the same section that an override removes from the input.
_REPLACES = {
    "structure.file": (
        "units",
        "cell",
        "symbols",
        "positions",
        "scaled_positions",
        "fixed",
        "pbc",
        "masses",
    ),
    "structure.positions": ("scaled_positions",),
    "structure.scaled_positions": ("positions",),
    "kpoints.grid": ("points", "weights", "spacing", "accuracy"),
    "kpoints.spacing": ("points", "weights", "grid", "accuracy"),
    "kpoints.accuracy": ("points", "weights", "grid", "spacing"),
    "kpoints.points": ("grid", "shift", "spacing", "weights", "accuracy"),
}


def apply_overrides(tables: Table, overrides: Sequence[str], folder: Path) -> Table:
    """A copy of `tables` with the overrides made. The input's relative paths start at `folder`."""
    tables = copy.deepcopy(tables)
    changes = [_parse(override) for override in overrides]
    for names, value in changes:
        table = tables.get(names[0])
        if isinstance(table, dict):
            for key in _replaced(".".join(names), value, table):
                table.pop(key, None)
    for names, value in changes:
        if names[:2] in (["structure", "file"], ["model", "pseudopotentials"]):
            value = _from_current_folder(value, folder)
        _assign(tables, names, value)
    return tables


def _parse(override: str) -> tuple[list[str], Any]:
    key, equals, text = (part.strip() for part in override.partition("="))
    names = [name.strip(" \"'") for name in key.split(".")]
    if not equals or not all(names):
        raise InputError(f"--set {override!r}: write KEY=VALUE, as in --set basis.accuracy=1e-4")
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        value = text
    return names, value


def _replaced(key: str, value: Any, table: Table) -> tuple[str, ...]:
    """The keys of `table` that would contradict the override."""
    if key == "model.smearing" and (_is_none(value) or table.get("temperature") == 0):
        return ("temperature",)
    if key == "model.temperature" and (value == 0 or _is_none(table.get("smearing"))):
        return ("smearing",)
    if key == "basis.enrichment" and str(value).lower() == "tied":
        return ("support_radius",)
    return _REPLACES.get(key, ())


def _is_none(value: Any) -> bool:
    return isinstance(value, str) and value.lower() == "none"


def _from_current_folder(value: Any, folder: Path) -> Any:
    """A typed path may start where it was typed, if the input's folder has no such file."""
    if isinstance(value, dict):
        return {key: _from_current_folder(entry, folder) for key, entry in value.items()}
    if isinstance(value, str) and os.path.exists(value) and not os.path.exists(folder / value):
        return os.path.abspath(value)
    return value


def _assign(tables: Table, names: list[str], value: Any) -> None:
    table = tables
    for depth, name in enumerate(names):
        if depth == 2:  # an element, which the input may spell in another letter case
            name = next((key for key in table if key.lower() == name.lower()), name)
        if depth == len(names) - 1:
            table[name] = value
            return
        if name == "pseudopotentials" and isinstance(table.get(name), str):
            table[name] = {OTHER_ELEMENTS: table[name]}
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise InputError(
                f"--set {'.'.join(names)}: {name} is not a table in the input; set it as a whole"
            )
