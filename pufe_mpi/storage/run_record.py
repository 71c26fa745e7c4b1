"""What a relaxation or a run of dynamics was asked, so that a restart can go on in the same way."""

import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pufe_mpi.inputs.calculation import resolved_tables
from pufe_mpi.inputs.schema import Table
from pufe_mpi.model.settings import Calculation
from pufe_mpi.storage.digest import WITHOUT_EFFECT

_STRUCTURE_KEYS = ("magmoms", "fixed", "pbc")  # the frames themselves have the rest
_SECTIONS = ("model", "kpoints", "basis", "solver")
_LONGEST_VALUE = 60  # characters, in a message


class Change(NamedTuple):
    """None stands for a key that is not given."""

    key: str
    old: Any
    new: Any

    @property
    def is_numerical(self) -> bool:
        """Or else it makes another physical problem."""
        return self.key.startswith(("basis.", "solver.", "kpoints.accuracy"))

    def __str__(self) -> str:
        return f"{self.key} from {_shown(self.old)} to {_shown(self.new)}"


@dataclass(frozen=True)
class RunRecord:
    """The command's `options`, its `overrides` from --set, and the `settings` that came of them.

    `settings` are by section, and a section that is missing is not known. `fingerprints` are the
    potentials', by element. `kpoints` are those in use, if kpoints.spacing has given new ones.
    """

    options: Table = field(default_factory=dict)
    overrides: list[str] = field(default_factory=list)
    settings: Table = field(default_factory=dict)
    fingerprints: Table = field(default_factory=dict)
    kpoints: Table | None = None

    @classmethod
    def of(cls, calculation: Calculation, options: Table, overrides: list[str]) -> "RunRecord":
        potentials = calculation.model.potentials
        fingerprints = {symbol: potential.fingerprint for symbol, potential in potentials.items()}
        return cls(options, overrides, settings_in(resolved_tables(calculation)), fingerprints)

    def changes_to(self, new: "RunRecord") -> list[Change]:
        changes = self._other_potentials(new)
        for section, old_table in self.settings.items():
            new_table = new.settings[section]
            for key in old_table | new_table:
                change = Change(f"{section}.{key}", old_table.get(key), new_table.get(key))
                if change.key in WITHOUT_EFFECT or key == "pseudopotentials":
                    continue
                if not _agree(change.old, change.new):
                    changes.append(change)
        return sorted(changes, key=lambda change: "pseudopotentials" in change.key)

    def _other_potentials(self, new: "RunRecord") -> list[Change]:
        """They count by their numbers, or by their names where only those are known."""
        changes = []
        for symbol, old_name in self.settings.get("model", {}).get("pseudopotentials", {}).items():
            name = new.settings["model"]["pseudopotentials"][symbol]
            if self.fingerprints:
                differs = self.fingerprints[symbol] != new.fingerprints[symbol]
            else:
                differs = old_name != name
            if differs:
                label = name if name != old_name else "other contents"
                changes.append(Change(f"model.pseudopotentials.{symbol}", old_name, label))
        return changes


def settings_in(tables: Table) -> Table:
    """Resolved `tables` without the geometry and the output."""
    structure = {key: value for key, value in tables["structure"].items() if key in _STRUCTURE_KEYS}
    if tables["model"]["coulomb"] == "periodic":
        structure.pop("pbc", None)  # it has no effect there
    return {"structure": structure} | {section: tables[section] for section in _SECTIONS}


def _agree(old: Any, new: Any) -> bool:
    """Up to rounding, as from a change of units."""
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() == new.keys() and all(_agree(old[key], new[key]) for key in old)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_agree, old, new))
    if isinstance(old, float) and isinstance(new, float):
        return bool(np.isclose(old, new, rtol=1e-8, atol=1e-14))
    return bool(old == new)


def _shown(value: Any) -> str:
    if value is None or value == {}:
        return "none"
    text = json.dumps(value, ensure_ascii=False)
    if isinstance(value, str) or len(text) <= _LONGEST_VALUE:
        return text
    return f"{text[:_LONGEST_VALUE]}..."
