"""Redraw the figures and tables of Pask and Sukumar (2017) in docs/validation.md and docs/figures.

    [mpirun -n N] python -m benchmarks.paper [PART ...]

Every finished run is kept, so an interrupted command goes on where it stopped. Runs in the default
basis are kept in default/ under --points, and the others in fixed/: delete a folder to compute it
again.
"""

import argparse
import sys
import time
from importlib import import_module
from pathlib import Path

from benchmarks.paper.runs import Runs
from benchmarks.running import say

PARTS = ("projection", "double_well", "lih", "overlap", "ceal", "eos", "order")
ROOT = Path(__file__).resolve().parents[2]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "parts", nargs="*", default=PARTS, metavar="PART", help=f"default: {' '.join(PARTS)}"
    )
    parser.add_argument(
        "--points", type=Path, default=ROOT / "build" / "paper", help="default: build/paper"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}; choose from {', '.join(PARTS)}")
    runs = Runs(arguments.points)
    for index, part in enumerate(arguments.parts, 1):
        say(f"\n[{index}/{len(arguments.parts)}] {part}")
        start = time.monotonic()
        import_module(f"benchmarks.paper.{part}").make(runs)
        say(f"{part} took {time.monotonic() - start:.0f} s")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("interrupted; the same command goes on from the finished runs")
