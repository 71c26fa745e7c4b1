"""python3 jobs/scaling.py FOLDER: a table and FOLDER/scaling.png of the scaling job's runs."""

import json
import sys
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure


def read_runs(folder: Path, series: str) -> list[dict]:
    """With the fewest ranks first."""
    pattern = f"{series}-*/result.json"
    runs = [json.loads(path.read_text()) for path in folder.glob(pattern)]
    if not runs:
        sys.exit(f"scaling.py: there is no {folder}/{pattern}; run jobs/scaling.slurm first")
    return sorted(runs, key=lambda run: run["ranks"])


def ideal_seconds(runs: list[dict], series: str) -> list[float]:
    first = runs[0]
    seconds = first["timings"]["total"]
    if series == "weak":
        return [seconds] * len(runs)
    return [seconds * first["ranks"] / run["ranks"] for run in runs]


def print_rows(runs: list[dict], series: str) -> None:
    for run, ideal in zip(runs, ideal_seconds(runs, series), strict=True):
        timings = run["timings"]
        print(
            f"{series:6} {run['ranks']:7} {run['dofs']:10} {run['iterations']:6}",
            f"{timings['total']:8.1f} {timings['eigensolver']:12.1f}",
            f"{run['peak_memory_mb']:10.0f} {ideal / timings['total']:11.0%}",
        )


def draw(axes: Axes, runs: list[dict], series: str) -> None:
    ranks = [run["ranks"] for run in runs]
    total = [run["timings"]["total"] for run in runs]
    eigensolver = [run["timings"]["eigensolver"] for run in runs]
    rest = [whole - part for whole, part in zip(total, eigensolver, strict=True)]
    axes.loglog(ranks, total, "o-", label="whole run")
    axes.loglog(ranks, eigensolver, "s-", label="eigensolver")
    axes.loglog(ranks, rest, "^-", label="the rest")
    axes.loglog(ranks, ideal_seconds(runs, series), "k:", label="ideal")
    axes.set(xlabel="Ranks", ylabel="Seconds", title=f"{series.capitalize()} scaling")
    axes.set_xticks(ranks, map(str, ranks))
    axes.set_xticks([], minor=True)
    axes.legend()


def main(folder: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    print("series   ranks  functions  steps  seconds  eigensolver  MB a rank  efficiency")
    for series, axes in zip(("strong", "weak"), figure.subplots(1, 2), strict=True):
        runs = read_runs(folder, series)
        print_rows(runs, series)
        draw(axes, runs, series)
    figure.savefig(folder / "scaling.png", dpi=120)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
