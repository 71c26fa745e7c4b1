"""Measure speed and scaling, and write the figures and tables of docs/performance.md.

    python -m benchmarks.performance [PART ...]

Start it without mpirun, on an idle machine that has Quantum ESPRESSO (see benchmarks/peer.py).
"""

import argparse
from importlib import import_module

PARTS = ("races", "large_race", "survey_races", "frontier", "size", "speedup", "kernels")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "parts", nargs="*", default=PARTS, metavar="PART", help=f"default: {' '.join(PARTS)}"
    )
    parts = parser.parse_args().parts
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}; choose from {', '.join(PARTS)}")
    for index, part in enumerate(parts, 1):
        print(f"\n[{index}/{len(parts)}] {part}", flush=True)
        import_module(f"benchmarks.performance.{part}").make()


if __name__ == "__main__":
    main()
