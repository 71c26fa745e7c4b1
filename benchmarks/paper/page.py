"""The figures and the tables of docs/paper.md."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from matplotlib.figure import Figure

from benchmarks.running import FOLDER, WORLD, say
from pufe_mpi.io.folder import write_atomically

PAGE = FOLDER.parent / "docs" / "paper.md"


@contextmanager
def figure(name: str, layout: str, size: tuple[float, float], **options: Any) -> Iterator[dict[str, Any]]:
    """Axes by the letters of a Matplotlib mosaic, saved as docs/figures/paper-`name`.png."""
    picture = Figure(figsize=size, layout="constrained")
    yield picture.subplot_mosaic(layout, **options)
    if WORLD.rank == 0:
        path = PAGE.parent / "figures" / f"paper-{name}.png"
        path.parent.mkdir(exist_ok=True)
        picture.savefig(path, dpi=90)


def write_table(name: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print the table, and put it between the page's markers <!-- `name` --> and <!-- /`name` -->."""
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
    table = "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
    say(table)
    if WORLD.rank == 0:
        opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
        text, found = re.subn(
            f"(?s){opening}.*?{closing}", lambda _: f"{opening}\n{table}\n\n{closing}", PAGE.read_text(encoding="utf-8")
        )
        if found:
            write_atomically(PAGE, text)
        else:
            say(f"warning: {PAGE} has no {opening} ... {closing}, so the table is not in it")
