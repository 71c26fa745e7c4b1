"""Reading an input: TOML, a structure file, or the result.json of an earlier run."""

import json
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path

from pufe_mpi.errors import InputError
from pufe_mpi.inputs.calculation import build_calculation, resolved_tables
from pufe_mpi.inputs.overrides import apply_overrides
from pufe_mpi.inputs.schema import KEYS, Table
from pufe_mpi.model.settings import Calculation
from pufe_mpi.reading.text import read_text
from pufe_mpi.reading.values import concerning
from pufe_mpi.structures.files import text_if_any

__all__ = ["EXAMPLE", "build_calculation", "read_input", "resolved_tables"]

EXAMPLE = Path(__file__).parents[1] / "data" / "lih.toml"
_SECTION = re.compile(rf"^[ \t]*\[[ \t]*({'|'.join(KEYS)})[ \t]*\]", re.MULTILINE)


def read_input(path: Path | None, overrides: Sequence[str] = ()) -> Calculation:
    """The calculation in `path`, or the packaged example, with `overrides` such as KEY=VALUE."""
    path = EXAMPLE if path is None else Path(path)
    with concerning(path):
        try:
            tables = apply_overrides(_tables(path), overrides, path.parent)
            return build_calculation(tables, path.parent, str(path))
        except RecursionError:
            raise InputError(
                "its lists or tables are nested too deeply; this is not an input file"
            ) from None


def _tables(path: Path) -> Table:
    if path.suffix.lower() == ".toml":
        return _toml(read_text(path))
    text = text_if_any(path) or ""
    if _SECTION.search(text):
        return _toml(text)
    if text.lstrip().startswith("{") and re.search('"(input|structure|format_version)"', text):
        return _json(text)
    return {"structure": {"file": f"./{path.name}"}}


def _toml(text: str) -> Table:
    try:
        return tomllib.loads(text)
    except ValueError as error:
        if "\xa0" in text:  # a no-break space, pasted from a web page
            return _toml(text.replace("\xa0", " "))
        place = re.search(r"\(at line (\d+), column \d+\)$", str(error))
        lines = text.split("\n")
        line = f": {lines[int(place[1]) - 1].strip()[:100]!r}" if place else ""
        raise InputError(f"this is not valid TOML: {error}{line}; correct it") from None


def _json(text: str) -> Table:
    """The input of a result.json, or the same tables on their own."""
    try:
        document = json.loads(text)
    except ValueError as error:
        raise InputError(f"this is not valid JSON: {error}; it may be cut short") from None
    tables = document.get("input", document)
    if not isinstance(tables, dict) or "structure" not in tables:
        raise InputError(
            'it has no "input" with a structure; give the result.json of a run, or a TOML input'
        )
    if "input" in document and isinstance(tables.get("solver"), dict):
        tables["solver"].setdefault("break_symmetry", False)  # as in the releases that lacked it
    return tables
