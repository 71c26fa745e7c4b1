"""The smearings, and the Fermi level that each gives. Energies are in units of kT."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError

_COLD_SHIFT = math.sqrt(0.5)  # cold smearing's Gaussian is centred this far under the Fermi level
# Half the width of a gap at the Fermi level:
_GAP_OPENS = 1.4  # from here on, cold smearing's count of electrons has a minimum in it
_GAP_IS_OPEN = 2.4  # that minimum is then within 0.3% of a level's electrons from the true count
_FAR = 40.0  # every smearing is a step, to rounding, this far from the Fermi level


class Smeared(NamedTuple):
    """The filled fraction of each level, the Fermi level, and the entropy of all levels."""

    fractions: Array
    fermi_level: float
    entropy: float


def occupation(x: Array, smearing: str) -> Array:
    """The filled fraction f(x) at x = ε - μ. Cold smearing overshoots 1, by up to 8%."""
    if smearing == "none":
        return np.heaviside(-x, 1.0)
    if smearing == "fermi-dirac":
        return 1 / (1 + np.exp(np.clip(x, -500, 500)))
    from scipy.special import erfc

    if smearing == "gaussian":
        return erfc(x) / 2
    # Marzari, Vanderbilt, De Vita and Payne, Phys. Rev. Lett. 82, 3296 (1999)
    if smearing == "cold":
        u = x + _COLD_SHIFT
        return erfc(u) / 2 + np.exp(-(u**2)) / math.sqrt(2 * math.pi)
    raise InputError(
        f'model.smearing: "{smearing}" is unknown; use "fermi-dirac", "gaussian", "cold" or "none"'
    )


def _entropy(x: Array, smearing: str) -> Array:
    """s(x), with s' = x f' so that the free energy is stationary in the occupations f."""
    if smearing == "fermi-dirac":
        tail = np.exp(-np.abs(x))
        return np.log1p(tail) + np.abs(x) * tail / (1 + tail)
    if smearing == "gaussian":
        return np.exp(-(x**2)) / math.sqrt(4 * math.pi)
    u = x + _COLD_SHIFT
    return u * np.exp(-(u**2)) / math.sqrt(2 * math.pi)


def smear(levels: Array, capacity: Array, electrons: float, smearing: str) -> Smeared:
    """Fill `levels` (n,) that hold `capacity` (n,) each.

    0 is their Fermi level without smearing.
    """
    if electrons > capacity.sum() - 1e-9:
        return _at(levels.max() + _FAR, levels, capacity, smearing)
    if smearing == "cold":
        return _cold(levels, capacity, electrons)
    return _at(_fermi_level(levels, capacity, electrons, smearing), levels, capacity, smearing)


def _at(fermi_level: float, levels: Array, capacity: Array, smearing: str) -> Smeared:
    x = levels - fermi_level
    return Smeared(occupation(x, smearing), fermi_level, float(capacity @ _entropy(x, smearing)))


def _cold(levels: Array, capacity: Array, electrons: float) -> Smeared:
    """Cold smearing overfills all through a gap, so that its only exact root is at the band edge.

    Dos Santos and Marzari, Phys. Rev. B 107, 195122 (2023), take the least surplus in the gap, and
    leave that surplus in. Here the Fermi level goes there too: to the Gaussian's, plus the shift.
    The surplus is then itself a sum of Gaussians, and without it the occupations are the
    Gaussian's.

    As a gap opens, the free energy F passes smoothly from the root's to that one. The occupations
    stay its exact derivatives by the levels, and so add up to the electrons.
    """
    gaussian = smear(levels, capacity, electrons, "gaussian")
    in_gap = gaussian._replace(fermi_level=gaussian.fermi_level + _COLD_SHIFT)
    half_gap, half_gap_slopes = _half_gap(levels - gaussian.fermi_level, capacity)
    if half_gap >= _GAP_IS_OPEN:
        return in_gap
    # Of several roots, the physical one is next to the Gaussian's, which is unique.
    root = _fermi_level(levels, capacity, electrons, "cold", gaussian.fermi_level, growth=1.2)
    at_root = _at(root, levels, capacity, "cold")
    if half_gap <= _GAP_OPENS:
        return at_root

    width = _GAP_IS_OPEN - _GAP_OPENS
    t = (half_gap - _GAP_OPENS) / width
    share = t**2 * (3 - 2 * t)
    share_slopes = 6 * t * (1 - t) / width * half_gap_slopes
    moved = in_gap.fractions - at_root.fractions
    entropy_change = in_gap.entropy - at_root.entropy
    free_energy_change = capacity @ (moved * levels) - entropy_change
    from_share = free_energy_change * share_slopes
    return Smeared(
        at_root.fractions + share * moved + from_share,
        root + share * (in_gap.fermi_level - root),
        at_root.entropy + share * entropy_change + float(capacity @ (from_share * levels)),
    )


def _half_gap(x: Array, capacity: Array) -> tuple[float, Array]:
    """The root mean square of the x = ε - μ that a Gaussian smears.

    It is 0.7 in a flat density of states.

    Also its derivative by each level, with μ following, over
    that level's capacity.
    """
    squares = x**2
    nearest = squares[capacity > 0].min()
    smeared = np.exp(-(squares - nearest).clip(0))
    smeared /= capacity @ smeared  # which makes it dμ/dε, over the capacity
    mean_square = float(capacity @ (smeared * squares))
    half_gap = math.sqrt(mean_square)
    slopes = smeared * x * (1 + mean_square - squares) / max(half_gap, 1e-300)
    return half_gap, slopes - smeared * (capacity @ slopes)


def _fermi_level(
    levels: Array,
    capacity: Array,
    electrons: float,
    smearing: str,
    start: float = 0.0,
    growth: float = 2.0,
) -> float:
    """The μ nearest to `start` at which Σ capacity f(ε - μ) = electrons."""

    def surplus(fermi_level: float) -> float:
        return float(np.sum(capacity * occupation(levels - fermi_level, smearing))) - electrons

    return _root(surplus, start, growth, max(2e-14, 2 * math.ulp(electrons)))


def _root(
    function: Callable[[float], float], start: float, growth: float, tolerance: float
) -> float:
    """The first upward zero crossing that a walk from `start` meets, in steps that grow.

    Ridders' method refines it. Importing SciPy's would add a third of a second to every run.
    """
    a = b = start
    fa = fb = function(start)
    step = -math.copysign(0.25, fa)
    while fa * fb > 0 and abs(fb) > tolerance and math.isfinite(step):
        a, fa = b, fb
        b += step
        fb = function(b)
        step *= growth
    while abs(fb) > tolerance and (middle := (a + b) / 2) not in (a, b):
        fm = function(middle)
        x = middle + (middle - a) * math.copysign(1, fa) * fm / math.sqrt(fm**2 - fa * fb)
        fx = function(x)
        if fm * fx < 0:
            a, fa = middle, fm
        elif fa * fx >= 0:
            a, fa = b, fb
        b, fb = x, fx
    return b
