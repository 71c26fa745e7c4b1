"""Cases, which are the tables of an input file, and the errors of their results."""

import json
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

Table = dict[str, Any]

CASES = Path(__file__).parent / "cases"  # with built-in potentials; NAME.json is the reference


def read_toml(path: Path) -> Table:
    return tomllib.loads(path.read_text(encoding="utf-8"))


def read_json(path: Path) -> Table:
    return json.loads(path.read_text(encoding="utf-8"))


def with_potentials(case: Table, folder: Path) -> Table:
    return case | {"model": case["model"] | {"pseudopotentials": str(folder.resolve())}}


def write_input(case: Table, path: Path) -> Path:
    lines = []
    for name, table in case.items():
        lines.append(f"[{name}]")
        lines += [f"{key} = {_as_toml(value)}" for key, value in table.items()]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = [f"{_as_toml(key)} = {_as_toml(item)}" for key, item in value.items()]
        return "{" + ", ".join(pairs) + "}"
    return json.dumps(value, ensure_ascii=False)


def count_atoms(case: Table) -> int:
    structure = case["structure"]
    return len(structure["symbols"]) * int(np.prod(structure.get("repeat", 1)))


def energy_error(case: Table, result: Table, reference: Table) -> float:
    """Of the free energy, in Ha/atom."""
    return (result["free_energy"] - reference["free_energy"]) / count_atoms(case)


def largest_error(key: str, result: Table, reference: Table) -> float:
    """The size of the largest error among the components of, say, the forces."""
    return float(np.abs(np.subtract(result[key], reference[key])).max())
