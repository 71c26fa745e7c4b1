"""Each element of the table in a crystal: the free energy, its error estimate and the stress."""

from benchmarks.everyday.checks import Checks, Runs, Verdict, energy_error, largest_error, unmet
from benchmarks.everyday.crystals import build
from benchmarks.peers.job import Table

ERROR, STRESS_ERROR = "Error (Ha/atom)", "Stress error (Ha/bohr³)"
_ESTIMATED_ABOVE = 3e-5  # Ha/atom


def cases(name: str, row: Table) -> Runs:
    """Symmetry leaves no forces."""
    return {name: build(row, stress=True)}


def judge(row: Table, cases: Runs, results: Runs, references: Runs) -> Verdict:
    [(name, case)] = cases.items()
    result, reference = results[name], references[name]
    error, stress = (
        abs(energy_error(case, result, reference)),
        abs(largest_error("stress", result, reference)),
    )
    figures = {ERROR: error, STRESS_ERROR: stress}
    if error > _ESTIMATED_ABOVE:
        estimate = max(result["error_estimate"], 1e-12)
        figures["Estimate off by a factor"] = max(error / estimate, estimate / error)
    shortfalls = unmet(
        energy=error <= result["accuracy"],
        stress=stress <= (3e-5 if result["accuracy"] >= 1e-3 else 1e-5),
        estimate=figures.get("Estimate off by a factor", 1) <= 2,
    )
    return Verdict(figures, shortfalls)


CHECKS = Checks(
    "elements",
    "the error within the request; stress within 3e-5 Ha/bohr³ at 1e-3, and 1e-5 below; "
    "an error above 3e-5 Ha/atom estimated within a factor of 2",
    cases,
    judge,
    {ERROR: ".1e", STRESS_ERROR: ".1e", "Estimate off by a factor": ".2f"},
)
