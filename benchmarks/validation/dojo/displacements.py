"""Forces after a small displacement, which phonons are made of."""

import numpy as np

from benchmarks.inputs import Table
from benchmarks.validation.dojo.checks import ByRun, Checks, Verdict, unmet
from benchmarks.validation.dojo.crystals import build

_STEP = 0.01  # Å
_RELATIVE_BOUND = 0.01
_ABSOLUTE_BOUND = 2e-5  # Ha/bohr
_COLUMNS = {
    "Force (Ha/bohr)": ".2e",
    "Error (Ha/bohr)": ".1e",
    "At + (%)": ".2f",
    "At - (%)": ".2f",
}


def _cases(name: str, row: Table) -> ByRun:
    move = _STEP * np.array(row["direction"]) / np.linalg.norm(row["direction"])
    return {
        f"{name}+": build(row, move=move, forces=True),
        f"{name}-": build(row, move=-move, forces=True),
    }


def judge(cases: ByRun, results: ByRun, references: ByRun) -> Verdict:
    """Errors are the lengths of the differences of the force vectors, on the worst atom."""
    ours = np.array([results[run]["forces"] for run in cases])
    exact = np.array([references[run]["forces"] for run in cases])
    errors = np.linalg.norm(ours - exact, axis=-1)
    sizes = np.linalg.norm(exact, axis=-1)
    percent = 100 * (errors / sizes).max(axis=1)
    figures = dict(zip(_COLUMNS, [sizes.max(), errors.max(), *percent], strict=True))
    bounds = np.maximum(_RELATIVE_BOUND * sizes, _ABSOLUTE_BOUND)
    return Verdict(figures, unmet(forces=(errors <= bounds).all()))


CHECKS = Checks("displacements", _cases, judge, _COLUMNS, peer_tolerance=2.5e-14)
