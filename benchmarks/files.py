"""Files that are replaced whole, so that an interruption leaves none half written."""

import json
import re
from pathlib import Path

from benchmarks.inputs import Table


def write_text(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{path.name}")
    unfinished.write_text(text, encoding="utf-8")
    unfinished.replace(path)


def write_json(path: Path, data: Table) -> None:
    """Indented, with each innermost list on one line."""
    text = json.dumps(data, indent=2)
    text = re.sub(r"\[([^\[\]{}]*)\]", lambda match: f"[{' '.join(match[1].split())}]", text)
    write_text(path, text + "\n")
