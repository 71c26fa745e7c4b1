"""python3 jobs/scaling.py FOLDER: a table and FOLDER/scaling.png, from the runs of
jobs/scaling.slurm."""

import json
import sys
from pathlib import Path

from matplotlib.figure import Figure


def main(folder: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    print("series   ranks  functions  steps  seconds  eigensolver  MB a rank  efficiency")
    for series, axes in zip(("strong", "weak"), figure.subplots(1, 2), strict=True):
        runs = [json.loads(path.read_text()) for path in folder.glob(f"{series}-*/result.json")]
        if not runs:
            sys.exit(
                f"scaling.py: there is no {folder}/{series}-*/result.json; run jobs/scaling.slurm first"
            )
        runs.sort(key=lambda run: run["ranks"])
        ranks = [run["ranks"] for run in runs]
        total, solver = (
            [run["timings"][phase] for run in runs] for phase in ("total", "eigensolver")
        )
        ideal = [total[0] * (ranks[0] / count if series == "strong" else 1) for count in ranks]
        for run, seconds, part, best in zip(runs, total, solver, ideal, strict=True):
            print(
                f"{series:6} {run['ranks']:7} {run['dofs']:10} {run['iterations']:6} {seconds:8.1f} {part:12.1f} "
                f"{run['peak_memory_mb']:10.0f} {best / seconds:11.0%}"
            )
        axes.loglog(ranks, total, "o-", label="whole run")
        axes.loglog(ranks, solver, "s-", label="eigensolver")
        axes.loglog(
            ranks,
            [whole - part for whole, part in zip(total, solver, strict=True)],
            "^-",
            label="the rest",
        )
        axes.loglog(ranks, ideal, "k:", label="ideal")
        axes.set(xlabel="Ranks", ylabel="Seconds", title=f"{series.capitalize()} scaling")
        axes.set_xticks(ranks, map(str, ranks))
        axes.set_xticks([], minor=True)
        axes.legend()
    figure.savefig(folder / "scaling.png", dpi=120)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__))
