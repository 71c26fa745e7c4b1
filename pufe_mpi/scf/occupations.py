"""Occupation numbers, the Fermi level and the smearing entropy."""

import math
from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.model.settings import Model
from pufe_mpi.model.smearing import smear

_DEGENERATE = 1e-6  # Ha: levels closer than this have no gap between them
_NARROW_GAP = 0.01  # Ha: with a smaller one, long waves are screened as in a metal
_WHOLE = 1e-9  # electron counts closer than this are equal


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


def whole_bands(eigenvalues: Array, weights: Array, model: Model) -> Array | None:
    """(spins,): how many bands each spin fills, or None if the electrons fill no whole ones."""
    if model.magnetization is None:
        levels = model.electrons * model.spins * model.spinor_size / 2
        filled = _lowest_bands(eigenvalues, weights, levels)
        return None if filled is None else filled[:, 0].sum(1)
    counts = _electrons_by_spin(model.electrons, model.magnetization)
    whole = np.rint(counts).astype(np.int64)
    return whole if np.abs(counts - whole).max() < _WHOLE else None


def _electrons_by_spin(electrons: float, moment: float) -> Array:
    return np.array([electrons + moment, electrons - moment]) / 2


def _with_held_moment(eigenvalues: Array, weights: Array, model: Model, moment: float) -> Filling:
    """Each spin has its own (N ± M) / 2 electrons, and its own Fermi level."""
    counts = _electrons_by_spin(model.electrons, moment)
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


def occupy(
    eigenvalues: Array,
    weights: Array,
    electrons: float,
    smearing: str,
    temperature: float,
    spinors: bool = False,
) -> Filling:
    """Fill rising `eigenvalues` (spins, k, bands), at k-points whose `weights` (k,) sum to one."""
    spins, _, bands = eigenvalues.shape
    per_band = 1 if spinors else 2
    per_level = per_band / spins
    least = math.ceil((electrons - _WHOLE) / per_band)
    if bands < least:
        raise InputError(
            f"solver.bands: {bands} bands cannot hold {electrons:g} electrons; use {least} or more"
        )
    filled = _lowest_bands(eigenvalues, weights, electrons / per_level)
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
    smeared = smear((eigenvalues.ravel() - origin) / temperature, capacity, electrons, smearing)
    return Filling(
        occupations=smeared.fractions.reshape(eigenvalues.shape) * per_level,
        fermi_level=float(origin + smeared.fermi_level * temperature),
        entropy_term=-temperature * smeared.entropy,
        gap=gap,
        is_metal=is_metal,
    )


def _lowest_bands(eigenvalues: Array, weights: Array, levels: float) -> Array | None:
    """A mask of the bands of least energy that make `levels` a k-point, if that number is whole."""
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
