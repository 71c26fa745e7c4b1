"""Time against the true error, for requests from 1e-2 to 1e-5 Ha/atom and the peer's cutoffs."""

from benchmarks.page import PERFORMANCE
from benchmarks.performance.processes import Case

_CUTOFFS = {"lih-kmesh": (50, 85, 125, 170), "al": (6, 10, 16, 28)}  # Ha
_ACCURACIES = ("1e-2", "1e-3", "1e-4", "1e-5")


def make() -> None:
    with PERFORMANCE.figure("frontier", "ab", (10, 4), sharey=True) as axes:
        for plot, (name, cutoffs) in zip(axes.values(), _CUTOFFS.items(), strict=True):
            case = Case(name)
            ours = {accuracy: case.ours(f"basis.accuracy={accuracy}") for accuracy in _ACCURACIES}
            theirs = {f"{cutoff} Ha": case.theirs(cutoff) for cutoff in cutoffs}
            for label, runs in (("pufe", ours), ("Quantum ESPRESSO", theirs)):
                points = [(abs(run["error"]), run["seconds"]) for run in runs.values()]
                plot.loglog(*zip(*points, strict=True), "o-", label=label)
                for text, point in zip(runs, points, strict=True):
                    plot.annotate(text, point, (4, 4), textcoords="offset points", fontsize=8)
            plot.set(title=name, xlabel="True error (Ha/atom)")
            plot.margins(0.12)
            plot.invert_xaxis()
        axes["a"].set(ylabel="Seconds on two ranks")
        axes["a"].legend()
