"""The difference in free energy between two phases."""

from benchmarks.everyday.checks import Checks, Runs, Verdict, count_atoms, unmet
from benchmarks.everyday.crystals import build
from benchmarks.peers.job import Table
from pufe_mpi.units import EV_PER_HARTREE

WITHIN = 1.0  # meV/atom


def cases(name: str, row: Table) -> Runs:
    return {f"{name}-{phase['prototype']}": build(phase) for phase in row["phases"]}


def difference(cases: Runs, results: Runs) -> float:
    """The second phase less the first, in meV/atom."""
    first, second = (
        results[name]["free_energy"] / count_atoms(case) for name, case in cases.items()
    )
    return 1000 * EV_PER_HARTREE * (second - first)


def judge(row: Table, cases: Runs, results: Runs, references: Runs) -> Verdict:
    exact = difference(cases, references)
    error = difference(cases, results) - exact
    return Verdict(
        {"Difference (meV/atom)": exact, "Error (meV/atom)": error},
        unmet(difference=abs(error) <= WITHIN),
    )


CHECKS = Checks(
    "differences",
    f"the difference between two phases within {WITHIN:g} meV/atom",
    cases,
    judge,
    {"Difference (meV/atom)": "+.2f", "Error (meV/atom)": "+.2f"},
)
