"""A page of the docs whose figures and tables a benchmark writes."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from pufe_mpi.startup import launcher_rank
from pufe_mpi.storage.folder import write_atomically

DOCS = Path(__file__).parents[1] / "docs"


class Page:
    """docs/`name`.md. Under mpirun, only the first rank writes."""

    def __init__(self, name: str) -> None:
        self.name, self.path = name, DOCS / f"{name}.md"

    @contextmanager
    def figure(
        self, name: str, layout: str, size: tuple[float, float], **options: Any
    ) -> Iterator[dict[str, Any]]:
        """Axes by the letters of a Matplotlib mosaic, saved in docs/figures."""
        picture = Figure(figsize=size, layout="constrained")
        yield picture.subplot_mosaic(layout, **options)
        if launcher_rank() == 0:
            picture.savefig(DOCS / "figures" / f"{self.name}-{name}.png", dpi=90)

    def write_table(
        self, name: str, header: Sequence[str], rows: Sequence[Sequence[object]]
    ) -> None:
        """Print the table, and put it between the page's markers <!-- `name` --> and <!-- /`name`
        -->."""
        if launcher_rank():
            return
        lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
        table = "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
        print(table, flush=True)
        self._write_between_markers(name, table)

    def show_figure(self, name: str, description: str) -> None:
        """Put a link to the figure between the markers of `name`-figure."""
        self._write_between_markers(
            f"{name}-figure", f"![{description}](figures/{self.name}-{name}.png)"
        )

    def _write_between_markers(self, name: str, block: str) -> None:
        opening, closing, text = (
            f"<!-- {name} -->",
            f"<!-- /{name} -->",
            self.path.read_text(encoding="utf-8"),
        )
        text, found = re.subn(
            f"(?s){opening}.*?{closing}", lambda _: f"{opening}\n{block}\n\n{closing}", text
        )
        if found:
            write_atomically(self.path, text)
        else:
            print(
                f"warning: {self.path} has no {opening} ... {closing}, so {name} is not in it",
                flush=True,
            )


VALIDATION, PERFORMANCE = Page("validation"), Page("performance")
