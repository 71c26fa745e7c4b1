"""The figures and the table of the races, from the saved measurements, for docs/performance.md."""

from math import ceil
from statistics import median

import numpy as np

from benchmarks.everyday.differences import WITHIN
from benchmarks.everyday.races import read_saved
from benchmarks.page import PERFORMANCE
from benchmarks.peers.job import Table
from benchmarks.performance.races import as_speed

_SIDES = {
    "default": ("pufe, default", "C0"),
    "1e-3": ("pufe, accuracy 1e-3", "C9"),
    "dojo": ("QE, PseudoDojo's lowest cutoff", "C1"),
    "sssp": ("QE, SSSP efficiency", "C7"),
}
_RATIOS = {
    "Default against QE": ("default", "dojo"),
    "Default against QE with SSSP": ("default", "sssp"),
    "1e-3 against QE": ("1e-3", "dojo"),
}
_FLOOR = 0.01  # meV/atom: smaller errors, which the references do not resolve, are drawn here
_COLUMNS = 4


def _write_table(races: Table) -> None:
    speeds = [
        {
            name: race[peer]["seconds"] / race[own]["seconds"]
            for name, race in races.items()
            if peer in race
        }
        for own, peer in _RATIOS.values()
    ]
    rows = []
    for name, race in races.items():
        seconds = [f"{race[side]['seconds']:.1f}" if side in race else "" for side in _SIDES]
        errors = [race["default"].get(f"{key}_error") for key in ("forces", "stress")]
        ratios = [as_speed(column[name]) if name in column else "" for column in speeds]
        rows.append(
            [
                name,
                *seconds,
                *ratios,
                *("" if error is None else f"{abs(error):.0e}" for error in errors),
            ]
        )
    medians = [f"**{as_speed(median(column.values()))}**" if column else "" for column in speeds]
    rows.append(["Median", *[""] * len(_SIDES), *medians, "", ""])
    times = [f"{label} (s)" for label, _ in _SIDES.values()]
    header = [
        "Case",
        *times,
        *_RATIOS,
        "Default's force error (Ha/bohr)",
        "Its stress error (Ha/bohr³)",
    ]
    PERFORMANCE.write_table("everyday-races", header, rows)


def _draw_races(races: Table, caption: str) -> None:
    sides = [side for side in _SIDES if any(side in race for race in races.values())]
    width = 0.8 / len(sides)
    with PERFORMANCE.figure("everyday-races", "a", (10, 4)) as axes:
        plot = axes["a"]
        for index, side in enumerate(sides):
            bars = [
                (x, race[side]["seconds"]) for x, race in enumerate(races.values()) if side in race
            ]
            places, seconds = np.transpose(bars)
            label, colour = _SIDES[side]
            drawn = plot.bar(
                places - 0.4 + (index + 0.5) * width, seconds, width, label=label, color=colour
            )
            plot.bar_label(drawn, fmt="%.3g", fontsize=8)
        version = next(iter(races.values()))["dojo"]["version"]
        plot.set(
            yscale="log",
            ylabel="Seconds, with forces and stress",
            xticks=range(len(races)),
            xticklabels=races,
        )
        plot.set_ylim(min(1, plot.get_ylim()[0]), 1.3 * plot.get_ylim()[1])
        plot.set_title(f"Against Quantum ESPRESSO (QE) {version}; {caption}", fontsize=10)
        plot.figure.legend(loc="outside lower center", ncols=len(sides), frameon=False)
    PERFORMANCE.show_figure("everyday-races", "The seconds of each code on each crystal")


def _draw_frontier(pairs: Table, caption: str) -> None:
    columns = min(_COLUMNS, len(pairs))
    rows = ceil(len(pairs) / columns)
    letters = "".join(chr(ord("a") + index) for index in range(len(pairs))).ljust(
        rows * columns, "."
    )
    layout = ";".join(letters[row * columns : (row + 1) * columns] for row in range(rows))
    with PERFORMANCE.figure(
        "everyday-differences", layout, (11, 0.6 + 3 * rows), sharex=True
    ) as axes:
        for plot, (name, runs) in zip(axes.values(), pairs.items(), strict=True):
            points = {
                label: (max(abs(run["error"]), _FLOOR), run["seconds"])
                for label, run in runs.items()
            }
            for code, is_peer in (("pufe", False), ("Quantum ESPRESSO", True)):
                own = [point for label, point in points.items() if label.endswith("Ha") == is_peer]
                plot.loglog(*zip(*own, strict=True), "o-", label=code)
            for label, point in points.items():
                plot.annotate(label, point, (4, 4), textcoords="offset points", fontsize=7)
            plot.axvline(WITHIN, color="0.6", linestyle=":")
            plot.set(title=name, xlabel="Error of the difference (meV/atom)")
            plot.margins(0.15)
        axes["a"].xaxis.set_inverted(True)
        axes["a"].legend(fontsize=8)
        axes["a"].figure.supylabel("Seconds for both phases", fontsize=10)
        axes["a"].figure.suptitle(
            f"The same PseudoDojo potentials and k-points; {caption}", fontsize=10
        )
    PERFORMANCE.show_figure(
        "everyday-differences", "Seconds against the error of a difference between two phases"
    )


def make() -> None:
    """Does nothing if no race is saved."""
    saved = read_saved()
    caption = f"{saved['ranks']} ranks of {saved['processor']}"
    if saved["races"]:
        _write_table(saved["races"])
        _draw_races(saved["races"], caption)
    if saved["pairs"]:
        _draw_frontier(saved["pairs"], caption)
