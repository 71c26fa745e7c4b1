"""The difference in free energy between two phases."""

from benchmarks.inputs import Table, count_atoms
from benchmarks.validation.dojo.checks import ByRun, Checks, Verdict, unmet
from benchmarks.validation.dojo.crystals import build
from pufe_mpi.units import EV_PER_HARTREE

ERROR = "Error (meV/atom)"
_DIFFERENCE = "Difference (meV/atom)"
_WITHIN = 1.0  # meV/atom


def _cases(name: str, row: Table) -> ByRun:
    return {f"{name}-{phase['prototype']}": build(phase) for phase in row["phases"]}


def _difference(cases: ByRun, results: ByRun) -> float:
    """The second phase less the first, in meV/atom."""
    first, second = (results[run]["free_energy"] / count_atoms(cases[run]) for run in cases)
    return 1000 * EV_PER_HARTREE * (second - first)


def judge(cases: ByRun, results: ByRun, references: ByRun) -> Verdict:
    exact = _difference(cases, references)
    error = _difference(cases, results) - exact
    return Verdict({_DIFFERENCE: exact, ERROR: error}, unmet(difference=abs(error) <= _WITHIN))


CHECKS = Checks("differences", _cases, judge, {_DIFFERENCE: "+.2f", ERROR: "+.2f"})
