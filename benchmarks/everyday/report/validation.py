"""The tables and figures of the sets, from the saved results, for docs/validation.md."""

from math import nan

from benchmarks.everyday import elements, eos, validate
from benchmarks.everyday.checks import Checks, Runs
from benchmarks.everyday.report import periodic_table
from benchmarks.everyday.report.tables import summary
from benchmarks.everyday.solves import source_digest
from benchmarks.page import VALIDATION


def _draw_elements(by_request: dict[str, Runs]) -> None:
    checks = elements.CHECKS
    names = list(checks.rows)
    with VALIDATION.figure("everyday-elements", "a;b", (13, 6), sharex=True) as axes:
        for index, (request, results) in enumerate(by_request.items()):
            colour, verdicts = f"C{index}", checks.verdicts(results)
            for plot, key in zip(
                axes.values(), (elements.ERROR, elements.STRESS_ERROR), strict=True
            ):
                errors = [
                    verdicts[name].figures.get(key, nan) if name in verdicts else nan
                    for name in names
                ]
                plot.semilogy(
                    errors, "o", color=colour, markersize=4, label=f"Error, at request {request}"
                )
                plot.set_ylabel(key)
            estimates = [results.get(name, {}).get("error_estimate", nan) for name in names]
            axes["a"].semilogy(estimates, "_", color=colour, label="Its estimate")
            for accuracy in {
                result["accuracy"] for result in results.values() if "accuracy" in result
            }:
                axes["a"].axhline(accuracy, color=colour, linestyle=":")
        axes["b"].set(
            xlim=(-1, len(names)), xlabel="Element; bold if the basis is not fitted to its crystal"
        )
        axes["b"].set_xticks(range(len(names)), names, size=7)
        for label in axes["b"].get_xticklabels():
            label.set_weight("bold" if label.get_text() in checks.halves["judge"] else "normal")
        keys = axes["a"].get_legend_handles_labels()
        axes["a"].figure.legend(
            *keys, loc="outside upper center", ncols=len(by_request), frameon=False
        )
    VALIDATION.show_figure(
        "everyday-elements", "The errors of the energy and the stress for each element"
    )


def _draw_eos(results: Runs) -> None:
    with VALIDATION.figure("everyday-eos", "a", periodic_table.SIZE) as axes:
        periodic_table.draw(axes["a"], eos.CHECKS.verdicts(results))
    VALIDATION.show_figure(
        "everyday-eos", "ε and ν of each crystal at default settings, on the periodic table"
    )


def make(checks: Checks) -> None:
    """Does nothing for a set with no saved results."""
    if not (by_request := validate.saved(checks)):
        return
    verdicts = {request: checks.verdicts(results) for request, results in by_request.items()}
    VALIDATION.write_table(f"everyday-{checks.name}", *summary(checks, verdicts))
    if checks is elements.CHECKS:
        _draw_elements(by_request)
    if checks is eos.CHECKS and "default" in by_request:
        _draw_eos(by_request["default"])
    source = source_digest()
    if older := sum(
        run.get("source", source) != source for runs in by_request.values() for run in runs.values()
    ):
        print(f"note: the code has changed since {older} of the saved runs of {checks.name}")
