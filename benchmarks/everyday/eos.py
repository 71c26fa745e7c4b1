"""Equations of state from separate runs, compared by the measures ε and ν.

The measures and their bounds are those of E. Bosoni et al., Nat. Rev. Phys. 6, 45 (2024), as the
authors' scripts (github.com/aiidateam/acwf-verification-scripts) define them. Both compare
third-order Birch-Murnaghan fits.
"""

from math import inf

import numpy as np

from benchmarks.everyday.checks import Checks, Runs, Verdict, unmet
from benchmarks.everyday.crystals import build
from benchmarks.peers.job import Table
from pufe_mpi.analysis.birch_murnaghan import BirchMurnaghan, Equilibrium

VOLUMES = (0.94, 0.96, 0.98, 1.0, 1.02, 1.04, 1.06)
EXCELLENT, GOOD = {"ε": 0.06, "ν": 0.10}, {"ε": 0.20, "ν": 0.33}
_WEIGHTS = np.array([1, 1 / 20, 1 / 400])  # of V0, B0 and B0' in ν


def cases(name: str, row: Table) -> Runs:
    return {f"{name}-{volume:.2f}": build(row, volume) for volume in VOLUMES}


def fit(cases: Runs, results: Runs) -> BirchMurnaghan:
    volumes = [abs(np.linalg.det(case["structure"]["cell"])) for case in cases.values()]
    return BirchMurnaghan.fit(
        np.array(volumes), np.array([results[name]["free_energy"] for name in cases]), order=3
    )


def epsilon(curves: list[BirchMurnaghan], minima: list[Equilibrium]) -> float:
    """ε² = <(a - b)²> / sqrt(var a var b), over ±6 % of the mean V0, with each curve counted from
    its minimum."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    volumes = np.mean([minimum.volume for minimum in minima]) * (1 + 0.06 * nodes)
    a, b = (
        curve.energy(volumes) - minimum.energy
        for curve, minimum in zip(curves, minima, strict=True)
    )
    variances = np.cov(a, b, aweights=weights, ddof=0).diagonal()
    return float(np.sqrt(np.average((a - b) ** 2, weights=weights) / np.sqrt(variances.prod())))


def judge(row: Table, cases: Runs, results: Runs, references: Runs) -> Verdict:
    """ν is the length of the weighted differences of V0, B0 and B0', in per cent of their means."""
    curves = [fit(cases, results), fit(cases, references)]
    minima = [minimum for curve in curves if (minimum := curve.equilibrium())]
    if len(minima) < 2:
        return Verdict({"ε": inf, "ν": inf}, ["minimum"])
    ours, exact = (np.array([m.volume, m.bulk_modulus, m.bulk_modulus_derivative]) for m in minima)
    percent = 200 * (ours - exact) / (ours + exact)
    figures = dict(zip(("V0 (%)", "B0 (%)", "B0' (%)"), percent, strict=True))
    figures |= {"ε": epsilon(curves, minima), "ν": float(np.linalg.norm(_WEIGHTS * percent))}
    return Verdict(
        figures, unmet(**{key: figures[key] <= bound for key, bound in EXCELLENT.items()})
    )


CHECKS = Checks(
    "eos",
    f"ε ≤ {EXCELLENT['ε']:.2f} and ν ≤ {EXCELLENT['ν']:.2f}, from seven separate runs",
    cases,
    judge,
    {"V0 (%)": "+.3f", "B0 (%)": "+.2f", "B0' (%)": "+.1f", "ε": ".3f", "ν": ".3f"},
)
