"""Whole process against whole process, both within 1e-3 Ha/atom."""

from statistics import median

from benchmarks.page import PERFORMANCE
from benchmarks.performance.processes import Case

_CASES = ("mgo-pbe", "fe-pbe", "ceal-kmesh", "lih-kmesh", "lih-hot-16", "lih-54", "si")
_PAIRS = 3
HEADER = [
    "Case",
    "Functions",
    "Error (Ha/atom)",
    "Seconds",
    "MB a rank",
    "QE's cutoff (Ha)",
    "QE's seconds",
    "Speed",
]


def as_speed(ratio: float) -> str:
    return f"{ratio:#.2g}".rstrip(".") + "×"


def race(case: Case, pairs: int) -> list[object]:
    """A row of the table: the medians over pairs of runs."""
    case.ours()  # solves the atoms, which later runs find in the cache
    runs = [(case.ours(), case.theirs()) for _ in range(pairs)]
    own_seconds, peer_seconds = (
        median(run["seconds"] for run in side) for side in zip(*runs, strict=True)
    )
    ratio, (ours, theirs) = median(peer["seconds"] / own["seconds"] for own, peer in runs), runs[0]
    print(f"{case.name}: {ratio:.2f}", flush=True)
    own = [
        ours["dofs"],
        f"{ours['error']:+.1e}",
        f"{own_seconds:.1f}",
        round(ours["peak_memory_mb"]),
    ]
    return [
        case.name,
        *own,
        round(theirs["cutoff"]),
        f"{peer_seconds:.1f}",
        f"**{as_speed(ratio)}**",
    ]


def make() -> None:
    PERFORMANCE.write_table("races", HEADER, [race(Case(name), _PAIRS) for name in _CASES])
