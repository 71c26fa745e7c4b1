"""Occupation numbers, the Fermi level and the smearing entropy."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.model.settings import Model

_DEGENERATE = 1e-6  # Ha: levels closer than this have no gap between them
_NARROW_GAP = 0.01  # Ha
_WHOLE = 1e-9  # electron counts closer than this are equal
_COLD_SHIFT = math.sqrt(0.5)
_COLD_SURPLUS = 1e-8  # electrons that cold smearing may put in a gap, to be scaled away
_FAR = 40.0  # every smearing is a step, to rounding, this many kT from the Fermi level


@dataclass(frozen=True, eq=False)
class Filling:
    """How the levels are filled.

    `occupations` (spins, k, bands) are 2 / spins for a full level, or 1 for a spinor, without
    k-point weights. `entropy_term` is -TS. `gap` is None unless whole bands are filled, with all
    empty levels above them. `spin_fermi_levels` are those of up and down, if the moment is held.
    """

    occupations: Array
    fermi_level: float
    entropy_term: float
    gap: float | None
    is_metal: bool
    spin_fermi_levels: tuple[float, float] | None = None

    @property
    def screens_like_a_metal(self) -> bool:
        return self.gap is None or self.gap < _NARROW_GAP

    @property
    def top_occupation(self) -> float:
        return float(np.abs(self.occupations[..., -1]).max())


def fill(eigenvalues: Array, weights: Array, model: Model) -> Filling:
    """With the model's electrons. If only one spin is solved, it stands for both."""
    if model.magnetization is not None and len(eigenvalues) == 2:
        return _with_held_moment(eigenvalues, weights, model, model.magnetization)
    return occupy(
        eigenvalues, weights, model.electrons, model.smearing, model.temperature, model.spinors
    )


def _with_held_moment(eigenvalues: Array, weights: Array, model: Model, moment: float) -> Filling:
    """Each spin has its own (N ± M) / 2 electrons, and its own Fermi level."""
    counts = np.array([model.electrons + moment, model.electrons - moment]) / 2
    up, down = (
        _one_spin(levels[None], weights, count, model)
        for levels, count in zip(eigenvalues, counts, strict=True)
    )
    metal_levels = [spin.fermi_level for spin in (up, down) if spin.is_metal]
    if metal_levels:
        gap = None
        fermi_level = float(np.mean(metal_levels))
    else:
        filled = np.arange(eigenvalues.shape[2]) < np.rint(counts)[:, None, None]
        filled = np.broadcast_to(filled, eigenvalues.shape)
        gap, _ = _gap(eigenvalues, filled)
        fermi_level = float(eigenvalues[filled].max())
        if gap and model.smearing != "none":
            fermi_level += gap / 2
    return Filling(
        occupations=np.concatenate([up.occupations, down.occupations]),
        fermi_level=fermi_level,
        entropy_term=up.entropy_term + down.entropy_term,
        gap=gap,
        is_metal=bool(metal_levels),
        spin_fermi_levels=(up.fermi_level, down.fermi_level),
    )


def _one_spin(levels: Array, weights: Array, electrons: float, model: Model) -> Filling:
    """An empty spin's Fermi level is taken as its lowest level, where an electron would go."""
    if electrons < _WHOLE:
        return Filling(np.zeros_like(levels), float(levels.min()), 0.0, None, False)
    # As a spinor does, each level holds one electron.
    return occupy(levels, weights, electrons, model.smearing, model.temperature, spinors=True)


def occupation(x: Array, smearing: str) -> Array:
    """The filled fraction of a level at x = (ε - μ) / kT. Cold smearing overshoots 1, by up to
    8%."""
    if smearing == "none":
        return np.heaviside(-x, 1.0)
    if smearing == "fermi-dirac":
        return 1 / (1 + np.exp(np.clip(x, -500, 500)))
    from scipy.special import erfc

    if smearing == "gaussian":
        return erfc(x) / 2
    # Marzari, Vanderbilt, De Vita and Payne, Phys. Rev. Lett. 82, 3296 (1999)
    if smearing == "cold":
        return erfc(x + _COLD_SHIFT) / 2 + np.exp(-((x + _COLD_SHIFT) ** 2)) / math.sqrt(
            2 * math.pi
        )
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
    return (x + _COLD_SHIFT) * np.exp(-((x + _COLD_SHIFT) ** 2)) / math.sqrt(2 * math.pi)


def occupy(
    eigenvalues: Array,
    weights: Array,
    electrons: float,
    smearing: str,
    temperature: float,
    spinors: bool = False,
) -> Filling:
    """Fill `eigenvalues` (spins, k, bands), ascending in bands, at k-points whose `weights` (k,)
    sum to one."""
    spins, _, bands = eigenvalues.shape
    per_band = 1 if spinors else 2
    per_level = per_band / spins
    least = math.ceil((electrons - _WHOLE) / per_band)
    if bands < least:
        raise InputError(
            f"solver.bands: {bands} bands cannot hold {electrons:g} electrons; use {least} or more"
        )
    filled = _whole_bands(eigenvalues, weights, electrons / per_level)
    gap, is_metal = (None, True) if filled is None else _gap(eigenvalues, filled)
    if smearing == "none":
        if filled is None:
            raise InputError(
                f'model.smearing: "none" cannot put {electrons:g} electrons in whole bands; '
                'use "fermi-dirac", or turn spin on with structure.magmoms'
            )
        return Filling(filled * per_level, float(eigenvalues[filled].max()), 0.0, gap, is_metal)
    if not temperature > 0:
        raise InputError(
            f'model.temperature: {temperature} is not positive; raise it, or use smearing = "none"'
        )

    capacity = np.broadcast_to(weights[:, None] * per_level, eigenvalues.shape).ravel()
    # Measuring from a level near μ keeps the count exact however small kT is.
    origin = _fermi_level_at_zero(eigenvalues.ravel(), capacity, electrons)
    x = (eigenvalues.ravel() - origin) / temperature
    full = electrons > per_band * bands - _WHOLE
    shift = x.max() + _FAR if full else _fermi_shift(x, capacity, electrons, smearing)
    fractions = occupation(x - shift, smearing)
    fractions *= electrons / np.sum(capacity * fractions) if smearing == "cold" else 1.0
    entropy = float(capacity @ _entropy(x - shift, smearing))
    occupations = fractions.reshape(eigenvalues.shape) * per_level
    return Filling(
        occupations, float(origin + shift * temperature), -temperature * entropy, gap, is_metal
    )


def _whole_bands(eigenvalues: Array, weights: Array, levels: float) -> Array | None:
    """A mask of the bands of least energy, with this many `levels` a k-point; None if that is no
    whole number."""
    spins, _, bands = eigenvalues.shape
    count = round(levels)
    if abs(count - levels) > _WHOLE:
        return None
    # Band by band, so that degenerate spins fill alike.
    lowest = np.argsort((weights @ eigenvalues).T.ravel(), kind="stable")[:count]
    per_spin = np.bincount(lowest % spins, minlength=spins)
    return np.broadcast_to(np.arange(bands) < per_spin[:, None, None], eigenvalues.shape)


def _gap(eigenvalues: Array, filled: Array) -> tuple[float | None, bool]:
    """The gap above the filled bands, and whether they touch the empty ones."""
    if filled.all():
        return None, False
    gap = float(eigenvalues[~filled].min() - eigenvalues[filled].max())
    return (gap, False) if gap > _DEGENERATE else (None, True)


def _fermi_level_at_zero(levels: Array, capacity: Array, electrons: float) -> float:
    """The partly filled level, or midway between the last full one and the next."""
    order = np.argsort(levels)
    around = np.searchsorted(np.cumsum(capacity[order]), [electrons - _WHOLE, electrons + _WHOLE])
    return float(levels[order.take(around, mode="clip")].mean())


def _fermi_shift(x: Array, capacity: Array, electrons: float, smearing: str) -> float:
    """The s at which Σ capacity f(x - s) = electrons, where s = 0 is the Fermi level at zero
    temperature."""

    def surplus(shift: float) -> float:
        return float(np.sum(capacity * occupation(x - shift, smearing))) - electrons

    tolerance = max(2e-14, 2 * math.ulp(electrons))
    if smearing != "cold":
        return _root(surplus, 0.0, 2.0, tolerance)
    # Cold smearing overfills all through a gap, so its only exact root is at the band edge: stay in
    # the gap.
    if abs(surplus(_COLD_SHIFT)) < _COLD_SURPLUS:
        return _COLD_SHIFT
    # Of several roots, the physical one is next to the Gaussian's, which is unique.
    return _root(surplus, _fermi_shift(x, capacity, electrons, "gaussian"), 1.2, tolerance)


def _root(
    function: Callable[[float], float], start: float, growth: float, tolerance: float
) -> float:
    """The first upward zero crossing met by walking from `start` in growing steps, refined by
    Ridders' method.

    SciPy has that method, but importing it would add a third of a second to every run.
    """
    a = start
    fa = function(start)
    b = a
    fb = fa
    step = -math.copysign(0.25, fa)
    while fa * fb > 0 and abs(fb) > tolerance and math.isfinite(step):
        a, fa, b, fb = b, fb, b + step, function(b + step)
        step *= growth
    while abs(fb) > tolerance and (middle := (a + b) / 2) not in (a, b):
        fm = function(middle)
        x = middle + (middle - a) * math.copysign(1, fa) * fm / math.sqrt(fm**2 - fa * fb)
        fx = function(x)
        a, fa = (middle, fm) if fm * fx < 0 else (a, fa) if fa * fx < 0 else (b, fb)
        b = x
        fb = fx
    return b
