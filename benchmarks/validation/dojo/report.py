"""Run a set of checks, and write its table, its figure and its line in the README."""

from math import nan
from statistics import median

from benchmarks.inputs import with_potentials
from benchmarks.page import Page
from benchmarks.validation.dojo import differences, displacements, elements, eos, periodic_table
from benchmarks.validation.dojo.checks import ByRun, Checks, Verdict
from benchmarks.validation.runs import Runs

SETS = {
    checks.name: checks
    for checks in (differences.CHECKS, displacements.CHECKS, eos.CHECKS, elements.CHECKS)
}

Verdicts = dict[str, Verdict]  # by the row's name


def make(checks: Checks, runs: Runs, page: Page) -> None:
    """Of a set with halves, `runs.only` may also name one half."""
    names = list(checks.rows)
    if runs.only:
        words = runs.chosen([*checks.halves, *checks.rows])
        names = [name for word in words for name in checks.halves.get(word, [word])]
    results = {}
    for request in checks.requests:
        basis = {} if request == "default" else {"basis": {"accuracy": float(request)}}
        cases = {
            run: with_potentials(case, runs.potentials) | basis
            for run, case in checks.cases(names).items()
        }
        results[request] = runs.solve_all(cases)
    write(checks, results, page)


def write(checks: Checks, results: dict[str, ByRun], page: Page) -> None:
    """`results` are by request."""
    verdicts = {request: checks.verdicts(results[request]) for request in results}
    default = verdicts["default"]
    header = ["Case", *checks.columns, "Result"]
    if checks is elements.CHECKS:
        rows = [
            [request, *row] for request in verdicts for row in _summary(checks, verdicts[request])
        ]
        page.write_table(checks.name, ["Request", *header], rows)
    else:
        rows = [_crystal_row(checks, name, verdict) for name, verdict in default.items()]
        page.write_table(checks.name, header, rows)
    if page.trial:
        return
    page.write_words(checks.name, _tally(default), in_readme=True)
    if checks is elements.CHECKS:
        _draw_elements(results, verdicts, page)
    if checks is eos.CHECKS:
        with page.figure("dojo-eos", "a", periodic_table.SIZE) as axes:
            periodic_table.draw(axes["a"], default)


def _tally(verdicts: Verdicts) -> str:
    passed = sum(not verdict.shortfalls for verdict in verdicts.values())
    return f"{passed} of {len(verdicts)}"


def _crystal_row(checks: Checks, name: str, verdict: Verdict) -> list[str]:
    cells = [
        format(verdict.figures[key], form) if key in verdict.figures else ""
        for key, form in checks.columns.items()
    ]
    result = f"**fail**: {', '.join(verdict.shortfalls)}" if verdict.shortfalls else "pass"
    return [name, *cells, result]


def _spread(key: str, form: str, verdicts: Verdicts) -> str:
    values = {name: each.figures[key] for name, each in verdicts.items() if key in each.figures}
    if not values:
        return ""
    worst = max(values, key=values.__getitem__)
    return f"median {median(values.values()):{form}}, worst {values[worst]:{form}} ({worst})"


def _summary(checks: Checks, verdicts: Verdicts) -> list[list[str]]:
    """A row for each half, and one for each crystal that fails."""
    rows = []
    for half, names in checks.halves.items():
        if members := {name: verdicts[name] for name in names if name in verdicts}:
            cells = [_spread(key, form, members) for key, form in checks.columns.items()]
            rows.append([half, *cells, f"{_tally(members)} pass"])
    for name, verdict in verdicts.items():
        if verdict.shortfalls:
            rows.append(_crystal_row(checks, name, verdict))
    return rows


def _draw_elements(results: dict[str, ByRun], verdicts: dict[str, Verdicts], page: Page) -> None:
    names = list(elements.CHECKS.rows)
    with page.figure("dojo-elements", "a;b", (13, 6), sharex=True) as axes:
        energy_plot = axes["a"]
        stress_plot = axes["b"]
        for index, request in enumerate(results):
            colour = f"C{index}"
            for plot, key in ((energy_plot, elements.ERROR), (stress_plot, elements.STRESS_ERROR)):
                errors = [verdicts[request][name].figures.get(key, nan) for name in names]
                plot.semilogy(errors, "o", color=colour, markersize=4, label=f"Error, {request}")
                plot.set_ylabel(key)
            in_order = [results[request][name] for name in names]
            estimates = [result.get("error_estimate", nan) for result in in_order]
            energy_plot.semilogy(estimates, "_", color=colour, label="Its estimate")
            solved = [result for result in in_order if "failure" not in result]
            for accuracy in {result["input"]["basis"]["accuracy"] for result in solved}:
                energy_plot.axhline(accuracy, color=colour, linestyle=":")
        stress_plot.set_xlim(-1, len(names))
        stress_plot.set_xlabel("Element; bold if the basis is not fitted to its crystal")
        stress_plot.set_xticks(range(len(names)), names, size=7)
        for label in stress_plot.get_xticklabels():
            if label.get_text() in elements.CHECKS.halves["judge"]:
                label.set_weight("bold")
        keys = energy_plot.get_legend_handles_labels()
        energy_plot.figure.legend(*keys, loc="outside upper center", ncols=2, frameon=False)
