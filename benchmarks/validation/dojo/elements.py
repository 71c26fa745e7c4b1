"""Each element of the table in a crystal: the free energy, its error estimate and the stress."""

from benchmarks.inputs import Table, energy_error, largest_error
from benchmarks.validation.dojo.checks import ByRun, Checks, Verdict, unmet
from benchmarks.validation.dojo.crystals import build

ERROR = "Error (Ha/atom)"
STRESS_ERROR = "Stress error (Ha/bohr³)"
_FACTOR = "Estimate off by a factor"
_ESTIMATED_ABOVE = 3e-5  # Ha/atom: smaller errors are too near the references' own


def _cases(name: str, row: Table) -> ByRun:
    """Symmetry leaves no forces."""
    return {name: build(row, stress=True)}


def judge(cases: ByRun, results: ByRun, references: ByRun) -> Verdict:
    [(name, case)] = cases.items()
    result = results[name]
    request = result["input"]["basis"]["accuracy"]
    error = abs(energy_error(case, result, references[name]))
    stress_error = largest_error("stress", result, references[name])
    figures = {ERROR: error, STRESS_ERROR: stress_error}
    if error > _ESTIMATED_ABOVE:
        estimate = max(result["error_estimate"], 1e-12)
        figures[_FACTOR] = max(error / estimate, estimate / error)
    shortfalls = unmet(
        energy=error <= request,
        stress=stress_error <= (3e-5 if request >= 1e-3 else 1e-5),
        estimate=figures.get(_FACTOR, 1) <= 2,
    )
    return Verdict(figures, shortfalls)


CHECKS = Checks(
    "elements",
    _cases,
    judge,
    {ERROR: ".1e", STRESS_ERROR: ".1e", _FACTOR: ".2f"},
    requests=("default", "1e-3"),
)
