"""Forces after a small displacement, which phonons are made of."""

import numpy as np

from benchmarks.everyday.checks import Checks, Runs, Verdict, unmet
from benchmarks.everyday.crystals import build
from benchmarks.peers.job import Table

_STEP = 0.01  # Å
_RELATIVE, _ABSOLUTE = 0.01, 2e-5  # the latter in Ha/bohr


def cases(name: str, row: Table) -> Runs:
    move = _STEP * np.array(row["direction"]) / np.linalg.norm(row["direction"])
    return {
        f"{name}{label}": build(row, move=sign * move, forces=True)
        for label, sign in (("+", 1), ("-", -1))
    }


def judge(row: Table, cases: Runs, results: Runs, references: Runs) -> Verdict:
    """Errors are the lengths of the differences of the force vectors, on the worst atom."""
    ours, exact = (
        np.array([runs[name]["forces"] for name in cases]) for runs in (results, references)
    )
    errors, sizes = np.linalg.norm(ours - exact, axis=-1), np.linalg.norm(exact, axis=-1)
    plus, minus = 100 * (errors / sizes).max(axis=1)
    figures = {
        "Force (Ha/bohr)": sizes.max(),
        "Error (Ha/bohr)": errors.max(),
        "At + (%)": plus,
        "At - (%)": minus,
    }
    return Verdict(
        figures, unmet(forces=(errors <= np.maximum(_RELATIVE * sizes, _ABSOLUTE)).all())
    )


CHECKS = Checks(
    "displacements",
    f"forces at ±{_STEP} Å within {100 * _RELATIVE:g} % or {_ABSOLUTE:g} Ha/bohr",
    cases,
    judge,
    {"Force (Ha/bohr)": ".2e", "Error (Ha/bohr)": ".1e", "At + (%)": ".2f", "At - (%)": ".2f"},
    peer_tolerance=2.5e-14,
)
