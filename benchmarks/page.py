"""A page of the docs whose figures and tables a benchmark writes."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks import ROOT
from benchmarks.files import write_text

Rows = Sequence[Sequence[object]]


@dataclass(frozen=True)
class Page:
    """docs/`name`.md. What is written goes between the markers <!-- NAME --> and <!-- /NAME -->.

    In a `trial`, tables are only printed.
    """

    name: str
    trial: bool = False
    root: Path = ROOT

    @property
    def path(self) -> Path:
        return self.root / "docs" / f"{self.name}.md"

    @property
    def readme(self) -> Path:
        return self.root / "README.md"

    @contextmanager
    def figure(
        self, name: str, layout: str, size: tuple[float, float], **options: Any
    ) -> Iterator[dict[str, Any]]:
        """Axes by the letters of a Matplotlib mosaic, saved in docs/figures."""
        picture = Figure(figsize=size, layout="constrained")
        yield picture.subplot_mosaic(layout, **options)
        if not self.trial:
            picture.savefig(self.path.parent / "figures" / f"{self.name}-{name}.png", dpi=90)

    def write_table(
        self, name: str, header: Sequence[str], rows: Rows, in_readme: bool = False
    ) -> None:
        lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
        lines.insert(1, "|---" * len(header) + "|")
        table = "\n".join(lines)
        print(f"\n{table}\n", flush=True)
        self.write_words(name, f"\n{table}\n\n", in_readme)

    def write_words(self, name: str, words: str, in_readme: bool = False) -> None:
        """Markers within a sentence must not begin a line, which Markdown would take for HTML."""
        if self.trial:
            return
        path = self.readme if in_readme else self.path
        opening = f"<!-- {name} -->"
        closing = f"<!-- /{name} -->"
        text, found = re.subn(
            f"(?s){opening}.*?{closing}",
            lambda _: opening + words + closing,
            path.read_text(encoding="utf-8"),
        )
        if not found:
            raise LookupError(f"{path} has no {opening} ... {closing}; put the markers back")
        write_text(path, text)
