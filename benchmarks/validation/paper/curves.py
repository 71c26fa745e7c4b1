"""Error against the number of basis functions, and the number that reaches the paper's target."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from benchmarks.page import Page

_TARGET = 1e-3  # Ha/atom, or Ha for one particle
_HEADER = ["Basis", "Functions at 1e-3", "Found", "Against planewaves", "Paper"]


class Point(NamedTuple):
    functions: int
    error: float
    note: str


@dataclass(frozen=True)
class Curve:
    """The coarsest point comes first. `paper` is what the paper says of the size at the target.

    A curve of polynomial `order` that ends above the target is extended as h^2p, which is
    functions^(-2p/3).
    """

    name: str
    points: Sequence[Point]
    style: str
    paper: str = ""
    order: int | None = None

    @property
    def sizes(self) -> np.ndarray:
        return np.array([point.functions for point in self.points])

    @property
    def errors(self) -> np.ndarray:
        return np.abs([point.error for point in self.points])

    def at_target(self) -> tuple[float, str] | None:
        """The size from which the error stays under the target, and how that was found."""
        sizes = self.sizes
        errors = self.errors
        above = np.flatnonzero(errors > _TARGET)
        if not len(above):
            return sizes[0], "coarsest run"
        last = above[-1]
        if last + 1 < len(sizes):
            share = np.log(errors[last] / _TARGET) / np.log(errors[last] / errors[last + 1])
            size = sizes[last] * (sizes[last + 1] / sizes[last]) ** share
            return size, f"between {sizes[last]:,} and {sizes[last + 1]:,}"
        if self.order is None:
            return None
        size = sizes[last] * (errors[last] / _TARGET) ** (1.5 / self.order)
        return size, f"**extrapolated** from {errors[last]:.1e} at {sizes[last]:,}"


def plot_curves(plot: Axes, curves: Sequence[Curve], label: str) -> None:
    noted = set()  # curves may share a run, whose second note then goes below the first
    for curve in curves:
        (line,) = plot.loglog(
            curve.sizes, curve.errors, curve.style, markersize=4, linewidth=1.2, label=curve.name
        )
        colour = line.get_color()
        for size, error, note in curve.points:
            place = (size, abs(error))
            shift = (4, -9) if place in noted else (4, 2)
            text = note if error > 0 else f"{note} (negative)"
            plot.annotate(text, place, shift, textcoords="offset points", fontsize=7, color=colour)
            noted.add(place)
        if curve.errors[-1] > _TARGET and (found := curve.at_target()):
            plot.loglog([curve.sizes[-1], found[0]], [curve.errors[-1], _TARGET], ":", color=colour)
    plot.axhline(_TARGET, color="grey", linewidth=0.8)
    plot.set(xlabel="Basis functions", ylabel=label)
    plot.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, frameon=False)


def _three_digits(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"


def _factor(ratio: float) -> str:
    if ratio > 1:
        return f"{_three_digits(ratio)} times more"
    return f"{_three_digits(1 / ratio)} times fewer"


def write_sizes(name: str, curves: Sequence[Curve], page: Page) -> None:
    """The first curve is that of planewaves."""
    planewaves, how = curves[0].at_target()
    rows = [[curves[0].name, _three_digits(planewaves), how, "", ""]]
    for curve in curves[1:]:
        if found := curve.at_target():
            size, how = found
            cells = [_three_digits(size), how, _factor(size / planewaves)]
        else:
            cells = ["not reached", f"ends at {curve.errors[-1]:.1e}", ""]
        rows.append([curve.name, *cells, curve.paper])
    page.write_table(name, _HEADER, rows)
