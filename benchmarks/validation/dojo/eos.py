"""Equations of state from separate runs, compared by the measures ε and ν.

The measures and their bounds are those of E. Bosoni et al., Nat. Rev. Phys. 6, 45 (2024), as the
authors' scripts (github.com/aiidateam/acwf-verification-scripts) define them. Both compare
third-order Birch-Murnaghan fits.
"""

from math import inf

import numpy as np

from benchmarks.inputs import Table
from benchmarks.validation.dojo.checks import ByRun, Checks, Verdict
from benchmarks.validation.dojo.crystals import build
from pufe_mpi.analysis.birch_murnaghan import BirchMurnaghan, Equilibrium

EXCELLENT = {"ε": 0.06, "ν": 0.10}
GOOD = {"ε": 0.20, "ν": 0.33}
_VOLUMES = (0.94, 0.96, 0.98, 1.0, 1.02, 1.04, 1.06)
_WEIGHTS = np.array([1, 1 / 20, 1 / 400])  # of V0, B0 and B0' in ν
_COLUMNS = {"V0 (%)": "+.3f", "B0 (%)": "+.2f", "B0' (%)": "+.1f", "ε": ".3f", "ν": ".3f"}


def _cases(name: str, row: Table) -> ByRun:
    return {f"{name}-{volume:.2f}": build(row, volume) for volume in _VOLUMES}


def fit(cases: ByRun, results: ByRun) -> BirchMurnaghan:
    volumes = [abs(np.linalg.det(case["structure"]["cell"])) for case in cases.values()]
    energies = [results[run]["free_energy"] for run in cases]
    return BirchMurnaghan.fit(np.array(volumes), np.array(energies), order=3)


def _epsilon(curves: list[BirchMurnaghan], minima: list[Equilibrium]) -> float:
    """ε² = <(a - b)²> / sqrt(var a var b) over ±6 % of the mean V0, with both minima at zero."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    volumes = np.mean([minimum.volume for minimum in minima]) * (1 + 0.06 * nodes)
    a = curves[0].energy(volumes) - minima[0].energy
    b = curves[1].energy(volumes) - minima[1].energy
    variances = np.cov(a, b, aweights=weights, ddof=0).diagonal()
    return float(np.sqrt(np.average((a - b) ** 2, weights=weights) / np.sqrt(variances.prod())))


def judge(cases: ByRun, results: ByRun, references: ByRun) -> Verdict:
    """ν is the length of the weighted differences of V0, B0 and B0', in per cent of their means."""
    curves = [fit(cases, results), fit(cases, references)]
    minima = [minimum for curve in curves if (minimum := curve.equilibrium())]
    if len(minima) < 2:
        return Verdict({"ε": inf, "ν": inf}, ["minimum"])
    ours, exact = (np.array([m.volume, m.bulk_modulus, m.bulk_modulus_derivative]) for m in minima)
    percent = 200 * (ours - exact) / (ours + exact)
    nu = float(np.linalg.norm(_WEIGHTS * percent))
    figures = dict(zip(_COLUMNS, [*percent, _epsilon(curves, minima), nu], strict=True))
    return Verdict(figures, [key for key, bound in EXCELLENT.items() if not figures[key] <= bound])


CHECKS = Checks("eos", _cases, judge, _COLUMNS)
