"""Races on every hard crystal of the survey: on its own coarse k-grid, and on one twice as fine."""

from statistics import median

from benchmarks.page import PERFORMANCE
from benchmarks.peers.job import read_case
from benchmarks.performance.processes import ROOT, Case
from benchmarks.performance.races import as_speed

_HARD = 45  # Ha: the planewave cutoff that 1e-3 Ha/atom needs


def _is_hard(case: Case) -> bool:
    peer = case.reference["planewave"]
    return peer["code"] == "qe" and peer["cutoff_for_1e-3"] >= _HARD


def _speed(case: Case, fineness: int) -> float:
    grid = [
        count * fineness if count > 1 else 1 for count in read_case(case.path)["kpoints"]["grid"]
    ]
    return case.theirs(grid=grid)["seconds"] / case.ours(f"kpoints.grid={grid}")["seconds"]


def make() -> None:
    paths = sorted((ROOT / "benchmarks" / "survey" / "cases").glob("*.toml"))
    speeds: dict[str, list[float]] = {}
    for case in filter(_is_hard, (Case(path.stem) for path in paths)):
        case.ours()  # fills the cache
        speeds[case.name] = [_speed(case, fineness) for fineness in (1, 2)]
        print(case.name, *map(as_speed, speeds[case.name]), flush=True)
    speeds = dict(sorted(speeds.items(), key=lambda item: -item[1][1]))
    speeds["**Median**"] = [median(column) for column in zip(*speeds.values(), strict=True)]
    rows = [[name, *map(as_speed, ratios)] for name, ratios in speeds.items()]
    PERFORMANCE.write_table(
        "survey-races", ["Case", "Speed on the survey's k-grid", "On one twice as fine"], rows
    )
