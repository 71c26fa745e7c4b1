"""Error against the number of basis functions, and the number that reaches the paper's target."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.page import VALIDATION

TARGET = 1e-3  # Ha/atom, or Ha for one particle


@dataclass(frozen=True)
class Curve:
    """`points` are (functions, error, note), coarsest first. `paper` is what the paper says of the
    size at the target.

    A curve of polynomial `order` that ends above the target is extended as h^2p, which is
    functions^(-2p/3).
    """

    name: str
    points: Sequence[tuple[int, float, str]]
    style: str
    paper: str = ""
    order: int | None = None

    def at_target(self) -> tuple[float, str] | None:
        """The functions at which the error comes under the target for good, and how that was
        found."""
        sizes, errors = np.abs([point[:2] for point in self.points]).T
        above = np.flatnonzero(errors > TARGET)
        if not len(above):
            return sizes[0], "coarsest run"
        last = above[-1]
        if last + 1 < len(sizes):
            share = np.log(errors[last] / TARGET) / np.log(errors[last] / errors[last + 1])
            between = f"between {sizes[last]:,.0f} and {sizes[last + 1]:,.0f}"
            return sizes[last] * (sizes[last + 1] / sizes[last]) ** share, between
        if self.order is None:
            return None
        size = sizes[last] * (errors[last] / TARGET) ** (1.5 / self.order)
        return size, f"**extrapolated** from {errors[last]:.1e} at {sizes[last]:,.0f}"


def plot_curves(axes: Any, curves: Sequence[Curve], label: str) -> None:
    noted = set()  # curves may share a run
    for curve in curves:
        sizes, errors = np.abs([point[:2] for point in curve.points]).T
        (line,) = axes.loglog(
            sizes, errors, curve.style, markersize=4, linewidth=1.2, label=curve.name
        )
        colour = line.get_color()
        for size, error, note in curve.points:
            shift, text = (
                (4, -9 if (size, error) in noted else 2),
                note if error > 0 else f"{note} (negative)",
            )
            axes.annotate(
                text,
                (size, abs(error)),
                shift,
                textcoords="offset points",
                fontsize=7,
                color=colour,
            )
            noted.add((size, error))
        if errors[-1] > TARGET and (found := curve.at_target()):
            axes.loglog([sizes[-1], found[0]], [errors[-1], TARGET], ":", color=colour)
    axes.axhline(TARGET, color="grey", linewidth=0.8)
    axes.set(xlabel="Basis functions", ylabel=label)
    axes.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, frameon=False)


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"


def write_sizes(name: str, curves: Sequence[Curve]) -> None:
    """The first curve is that of planewaves."""
    planewaves, rows = curves[0].at_target(), []
    assert planewaves
    for curve in curves:
        found = curve.at_target()
        if found is None:
            rows.append(
                [curve.name, "not reached", f"ends at {curve.points[-1][1]:.1e}", "", curve.paper]
            )
            continue
        ratio = found[0] / planewaves[0]
        factor = (
            ""
            if curve is curves[0]
            else f"{_rounded(max(ratio, 1 / ratio))} times {'more' if ratio > 1 else 'fewer'}"
        )
        rows.append([curve.name, _rounded(found[0]), found[1], factor, curve.paper])
    VALIDATION.write_table(
        name, ["Basis", "Functions at 1e-3", "Found", "Against planewaves", "Paper"], rows
    )
