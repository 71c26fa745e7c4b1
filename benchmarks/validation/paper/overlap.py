"""Table 1: the sparsity and the condition, in the 1-norm, of LiH's overlap matrix at Γ."""

from functools import partial

import numpy as np

from benchmarks.inputs import Table, count_atoms
from benchmarks.page import Page
from benchmarks.validation.paper.bases import LIH_CUTOFF_RADIUS, case_in, enriched, label
from benchmarks.validation.paper.internals import overlap_matrices
from benchmarks.validation.runs import Runs

# Copies of the cell along each axis, r_e, and the paper's per cent of zeros and condition number
_PAPER = [
    (1, 0, "51.7", "2.2e+03"),
    (1, 1, "51.2", "9.2e+06"),
    (1, 2, "46.8", "1.3e+08"),
    (1, 3, "38.3", "2.3e+09"),
    (2, 3, "92.1", ""),
]
_HEADER = [
    "Atoms",
    "r_e",
    "Functions",
    "Zeros (%)",
    "Paper",
    "Condition, nodal",
    "Paper",
    "Condition, as solved",
]


def _measure(case: Table) -> Table:
    as_solved, nodal, stored = overlap_matrices(case)
    return {
        "dofs": len(stored),
        "zeros": 100 * (1 - float(stored.mean())),
        "nodal": float(np.linalg.cond(nodal, 1)),
        "as_solved": float(np.linalg.cond(as_solved, 1)),
    }


def make(runs: Runs, page: Page) -> None:
    rows = []
    for copies, radius, paper_zeros, paper_condition in _PAPER:
        case = case_in("lih", enriched(3 * copies, radius, LIH_CUTOFF_RADIUS))
        case["structure"]["repeat"] = [copies] * 3
        name = label("overlap", case["basis"])
        found = runs.kept(name, ["overlap", case], partial(_measure, case))
        zeros = [f"{found['zeros']:.1f}", paper_zeros]
        conditions = [f"{found['nodal']:.1e}", paper_condition, f"{found['as_solved']:.1e}"]
        rows.append([count_atoms(case), radius, f"{found['dofs']:,}", *zeros, *conditions])
    page.write_table("overlap", _HEADER, rows)
