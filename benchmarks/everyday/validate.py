"""Run a set of checks, and save its results in data/measured/SET-REQUEST.json."""

from pathlib import Path

from benchmarks.everyday.checks import Checks, Runs, read_runs, write_runs
from benchmarks.everyday.crystals import DATA
from benchmarks.everyday.report.tables import run_line
from benchmarks.everyday.solves import Solver

MEASURED = DATA / "measured"


def run(checks: Checks, names: list[str], solver: Solver, jobs: int, afresh: bool) -> Runs:
    """Prints each result as it arrives."""
    cases, references, results = checks.runs(names), checks.references(), {}
    if missing := [name for name in cases if name not in references]:
        raise SystemExit(
            f"{checks.name}.json has no reference for {' '.join(missing)}; run the step `references`"
        )
    for name, result in solver.results(cases, jobs, afresh):
        print(run_line(name, cases[name], result, references[name]), flush=True)
        results[name] = {key: value for key, value in result.items() if key != "kept"}
    print(
        f"{len(results)} runs took {sum(result.get('seconds', 0) for result in results.values()):.0f} s"
    )
    return {name: results[name] for name in cases}


def _path(checks: Checks, request: str) -> Path:
    return MEASURED / f"{checks.name}-{request}.json"


def save(checks: Checks, request: str, results: Runs) -> None:
    """Beside the other cases that were saved before."""
    MEASURED.mkdir(exist_ok=True)
    path = _path(checks, request)
    write_runs(
        path, {"units": "Hartree atomic units; seconds of one core"}, read_runs(path) | results
    )


def saved(checks: Checks) -> dict[str, Runs]:
    """By request: the default, and then from the loosest."""
    requests = [
        path.stem.removeprefix(f"{checks.name}-") for path in MEASURED.glob(_path(checks, "*").name)
    ]
    requests.sort(key=lambda request: -float(request.replace("default", "inf")))
    return {request: read_runs(_path(checks, request)) for request in requests}
