"""The ends of tabulated functions: finding noise in them, and rounding off their cuts."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pufe_mpi.arrays import Array

# bohr; Quantum ESPRESSO's radial integrals stop there, and tables hold little but noise beyond
MAX_RADIUS = 10.0
ORBITAL_TAIL = 1e-5  # r R(r) where an atomic orbital is cut, relative to its peak
ORBITAL_EDGE = 0.25  # bohr: half the width over which that cut is spread
# Sizes of r V + Z, in Ha bohr. PseudoDojo's sound tails stay under 1.5e-4, and planewave results
# include them.
_QUIET = 1e-4  # a tail under this has died away
_LOUD = 3e-4  # one that then passes this has come back
_FLAT = 5e-6  # one that varies by less is still sound
_ABRUPT = 1e-3  # per bohr; a rise that is gentler is no noise
_STEP = 0.01  # bohr
# steps; a physical tail crosses zero, but does not stay there for a bohr and come back
_STRETCH = 100
_EDGE = (
    np.polynomial.Polynomial([1, 0, -1]) ** 3 * np.polynomial.Polynomial([3, 0, -11]) * (315 / 512)
)


def edge(x: Array) -> Array:
    """Falls smoothly from 1 at x = -1 to 0 at x = 1.

    Its integral with any parabola is that of a sharp step at 0.
    """
    fallen = _EDGE.integ(lbnd=-1)(np.clip(x, -1, 1))
    return np.where(x < 1, 1 - fallen, 0.0)


def fade(x: Array) -> Array:
    """Falls smoothly and steadily from 1 at x = -1 to 0 at x = 0."""
    t = np.clip(-x, 0, 1)
    return t**3 * (10 - 15 * t + 6 * t * t)


def noise_onset(r: Array, deviation: Array, end: float) -> float | None:
    """Where `deviation`, r V + Z, having died away, abruptly comes back before `end`.

    A brief wiggle that cancels itself does no harm, and does not count.
    """
    x = _STEP * np.arange(int(end / _STEP + 1e-6) + 1)
    d = np.interp(x, r, deviation)
    if len(x) <= _STRETCH:
        return None
    quiet = np.flatnonzero(sliding_window_view(np.abs(d), _STRETCH).max(axis=1) < _QUIET)
    if not len(quiet):
        return None
    loud = quiet[0] + np.flatnonzero(np.abs(d[quiet[0] :]) > _LOUD)
    if not len(loud):
        return None
    burst = d[loud[0] - _STRETCH // 2 : loud[-1] + _STRETCH // 2]
    brief = loud[-1] - loud[0] < 0.7 * _STRETCH and loud[-1] + _STRETCH // 2 < len(x)
    cancels = abs(np.sum(burst - burst[0])) < 0.05 * np.abs(burst).sum()
    if (brief and cancels) or np.abs(np.diff(burst)).max() < _ABRUPT * _STEP:
        return None
    spread = np.ptp(sliding_window_view(d[quiet[0] : loud[0]], _STRETCH // 4), axis=1)
    last_flat = np.flatnonzero(spread <= max(_FLAT, 2 * spread.min()))[-1]
    return float(x[quiet[0] + last_flat + _STRETCH // 4 - 1])
