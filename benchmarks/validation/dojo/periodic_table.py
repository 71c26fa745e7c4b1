"""The measures of the equations of state, drawn on the periodic table."""

from math import inf

from ase.data import atomic_numbers, chemical_symbols
from ase.formula import Formula
from matplotlib.axes import Axes
from matplotlib.patches import Patch, Rectangle

from benchmarks.validation.dojo.checks import Verdict
from benchmarks.validation.dojo.eos import EXCELLENT, GOOD

SIZE = (13, 4.5)
_NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86)
_GRADES = (
    ("excellent", EXCELLENT, "#8fd19e"),
    ("good", GOOD, "#ffe08a"),
    ("worse", {"ε": inf, "ν": inf}, "#f1948a"),
)


def _place(number: int) -> tuple[int, int] | None:
    """The group and the period. La to Yb have no place."""
    if 57 <= number <= 70:
        return None
    period = next(period for period, last in enumerate(_NOBLE_GASES) if number <= last)
    from_left = number - _NOBLE_GASES[period - 1]
    from_right = _NOBLE_GASES[period] - number
    is_s_block = from_left <= 2 and from_right > 0
    return from_left if is_s_block else 18 - from_right, period


def _draw_cell(plot: Axes, place: tuple[int, int], name: str, verdict: Verdict) -> None:
    values = {key: verdict.figures.get(key, inf) for key in EXCELLENT}
    colour = next(
        colour for _, bounds, colour in _GRADES if all(values[key] <= bounds[key] for key in values)
    )
    x, y = place
    plot.add_patch(Rectangle((x - 0.47, y - 0.47), 0.94, 0.94, facecolor=colour, edgecolor="0.3"))
    formula = Formula(name).format("latex")
    measures = "\n".join(f"{key} {value:.3f}" for key, value in values.items())
    plot.text(x, y - 0.24, formula, ha="center", va="center", weight="bold", size=10)
    plot.text(x, y + 0.17, measures, ha="center", va="center", size=8.5)


def _label(grade: str, bounds: dict[str, float]) -> str:
    if bounds["ε"] == inf:
        return grade
    return f"{grade}: ε ≤ {bounds['ε']:.2f} and ν ≤ {bounds['ν']:.2f}"


def draw(plot: Axes, verdicts: dict[str, Verdict]) -> None:
    """Each crystal stands at the first element of its formula."""
    crystals = {atomic_numbers[next(iter(Formula(name)))]: name for name in verdicts}
    for number in range(1, _NOBLE_GASES[-1] + 1):
        if not (place := _place(number)):
            continue
        if number in crystals:
            _draw_cell(plot, place, crystals[number], verdicts[crystals[number]])
        else:
            x, y = place
            plot.add_patch(Rectangle((x - 0.47, y - 0.47), 0.94, 0.94, facecolor="0.95"))
            plot.text(
                x, y, chemical_symbols[number], ha="center", va="center", color="0.55", size=9
            )
    keys = [Patch(color=colour, label=_label(grade, bounds)) for grade, bounds, colour in _GRADES]
    title = "Equations of state against planewaves,\nby the measures of Bosoni et al. (2024)"
    plot.legend(handles=keys, title=title, loc="center", bbox_to_anchor=(0.39, 0.76), frameon=False)
    plot.set(xlim=(0.5, 18.5), ylim=(6.5, 0.5), aspect="equal")
    plot.set_axis_off()
