"""The survey's figure and tables."""

from itertools import groupby

import numpy as np

from benchmarks.page import VALIDATION
from benchmarks.peers.job import Table

# Ha/atom: smaller errors are too near the references' own to judge the estimate by
_RESOLVED = 5e-5


def report(runs: list[Table]) -> None:
    """`runs` are in order of accuracy, then half."""
    groups = {
        key: list(group) for key, group in groupby(runs, lambda run: (run["accuracy"], run["half"]))
    }
    header = [
        "Request",
        "Half",
        "Within it",
        "Largest error",
        "Estimate / error",
        "Planewaves / functions",
    ]
    rows = [
        [accuracy, half.replace("_", " "), *_summary(group)]
        for (accuracy, half), group in groups.items()
    ]
    VALIDATION.write_table("survey", [*header, "Estimate's share of the time"], rows)
    _plot(runs, groups)


def _summary(runs: list[Table]) -> list[str]:
    errors = np.abs([run["error"] for run in runs])
    ratios = [run["estimate"] / abs(run["error"]) for run in runs if abs(run["error"]) > _RESOLVED]
    gains = [run["planewaves"] / run["dofs"] for run in runs if run["planewaves"]]
    return [
        f"{np.count_nonzero(errors <= float(runs[0]['accuracy']))} of {len(runs)}",
        f"{errors.max():.1e} ({runs[errors.argmax()]['name']})",
        f"{min(ratios):.1f} to {max(ratios):.1f}" if ratios else "",
        f"{min(gains):.1f} to {max(gains):.0f}, median {np.median(gains):.0f}",
        f"up to {max(run['estimate_share'] for run in runs):.0%}",
    ]


def _plot(runs: list[Table], groups: dict[tuple[str, str], list[Table]]) -> None:
    accuracies = list(dict.fromkeys(run["accuracy"] for run in runs))
    with VALIDATION.figure("survey", "aa;bc", (11, 8.5)) as axes:
        for (accuracy, half), group in groups.items():
            colour = f"C{accuracies.index(accuracy)}"
            names, estimates, dofs, waves = (
                [r[key] for r in group] for key in ("name", "estimate", "dofs", "planewaves")
            )
            errors = np.abs([run["error"] for run in group])
            style = {
                "color": colour,
                "mfc": "none" if half == "tune" else colour,
                "marker": "o",
                "linestyle": "",
            }
            axes["a"].semilogy(
                names, errors, label=f"true, {accuracy}, {half.replace('_', ' ')}", **style
            )
            axes["a"].semilogy(names, estimates, "_", color=colour, markersize=14)
            axes["a"].axhline(float(accuracy), color=colour, linestyle=":")
            axes["b"].loglog(errors, estimates, **style)
            axes["c"].loglog(np.array(waves, float), dofs, **style)
        axes["a"].tick_params("x", rotation=90)
        axes["a"].set(
            ylabel="Error (Ha/atom)", title="Requested (dotted), estimated (bars) and true error"
        )
        axes["a"].set_ylim(1e-7, 2e-3)
        axes["a"].legend(ncols=4, loc="lower center")
        for factor, line in ((1 / 3, ":"), (1, "-"), (3, ":")):
            axes["b"].plot([1e-6, 1e-3], [1e-6 * factor, 1e-3 * factor], line, color="grey")
        for gain, line in ((1, "-"), (10, ":")):
            axes["c"].plot([1e2 * gain, 5e3 * gain], [1e2, 5e3], line, color="grey")
        axes["b"].set(
            xlabel="True error (Ha/atom)", ylabel="Estimate", title="Dotted: a factor of 3"
        )
        axes["c"].set(
            xlabel="Planewaves for the request",
            ylabel="Functions",
            title="Solid: as many; dotted: a tenth",
        )
