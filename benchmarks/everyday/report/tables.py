"""A line for each run, and a table for a set."""

from statistics import median

from benchmarks.everyday.checks import Checks, Verdict, energy_error, largest_error
from benchmarks.peers.job import Table


def run_line(name: str, case: Table, result: Table, reference: Table) -> str:
    if "failure" in result:
        return f"{name:14} FAILED: {result['failure']}"
    parts = [
        f"error {energy_error(case, result, reference):+.2e}",
        f"estimate {result['error_estimate']:.2e}",
    ]
    for key in ("forces", "stress"):
        if key in result and key in reference:
            parts.append(f"{key} {largest_error(key, result, reference):+.1e}")
    parts += [
        f"{result['dofs']:5} functions",
        f"{result['seconds']:5.1f} s" + " (kept)" * ("kept" in result),
    ]
    return "\n".join(
        [
            f"{name:14} {'  '.join(parts)}",
            *(f"{'':14} warning: {text}" for text in result["warnings"]),
        ]
    )


def _crystal_row(checks: Checks, name: str, verdict: Verdict) -> list[str]:
    cells = [
        format(verdict.figures[key], form) if key in verdict.figures else ""
        for key, form in checks.columns.items()
    ]
    return [
        name,
        *cells,
        f"fail: {', '.join(verdict.shortfalls)}" if verdict.shortfalls else "pass",
    ]


def _group_row(checks: Checks, name: str, verdicts: dict[str, Verdict]) -> list[str]:
    cells = []
    for key, form in checks.columns.items():
        values = {
            row: verdict.figures[key] for row, verdict in verdicts.items() if key in verdict.figures
        }
        worst = max(values, key=values.__getitem__, default=None)
        cells.append(
            f"median {median(values.values()):{form}}, worst {values[worst]:{form}} ({worst})"
            if worst
            else ""
        )
    return [
        name,
        *cells,
        f"{sum(not verdict.shortfalls for verdict in verdicts.values())} of {len(verdicts)} pass",
    ]


def summary(
    checks: Checks, by_request: dict[str, dict[str, Verdict]]
) -> tuple[list[str], list[list[str]]]:
    """The header, and at each request a row for each crystal; or with halves, for each half and
    each failure."""
    rows = []
    for request, verdicts in by_request.items():
        for half, names in checks.halves.items():
            if members := {name: verdicts[name] for name in names if name in verdicts}:
                rows.append([request, *_group_row(checks, half, members)])
        listed = [
            name for name, verdict in verdicts.items() if verdict.shortfalls or not checks.halves
        ]
        rows += [[request, *_crystal_row(checks, name, verdicts[name])] for name in listed]
    return ["Request", "Case", *checks.columns, "Result"], rows


def markdown(header: list[str], rows: list[list[str]]) -> str:
    """With its columns aligned, for a terminal."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = (header, ["-" * width for width in widths], *rows)
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
