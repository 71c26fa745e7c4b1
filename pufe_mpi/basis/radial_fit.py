"""Radial functions that best complete given finite elements for a given atom.

The elements already hold what is smooth. So a radial function need only match an orbital's high wavenumbers, and
can be much shorter than the orbital. Functions are taken one at a time, each gaining the most energy over all the
atom's deformations, with the least radius that keeps that gain.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.atom.deformations import deformations
from pufe_mpi.atom.pseudoatom import PseudoAtom
from pufe_mpi.basis.symbol import missed_fraction
from pufe_mpi.kernels.spline import RadialSpline, knots

import os
RESERVE = 20  # functions that gain this much less than the tolerance are kept for the error estimate
_SHIFT = 0.7  # Ha: a wave's error costs q²/2 + this
_SLACK = float(os.environ.get("SLACK", 0.3))  # of the tolerance: the gain given up for a shorter function
_SMOOTH_PENALTY = float(os.environ.get("PEN", 0.1))  # of the tolerance: the price of the part that the elements hold too, which keeps S regular
_RADII = np.array([0.3, 0.38, 0.46, 0.55, 0.65, 0.76, 0.88, 1.0])  # of the longest allowed
_R, _Q = np.arange(1, 561) * 0.025, np.arange(0.5, 400) * 0.16


@dataclass(frozen=True, eq=False)
class FittedShell:
    spline: RadialSpline
    gain: float  # Ha, predicted
    reserve: bool


@cache
def _bessel_transform(l: int) -> Array:
    """From R(r) on _R to q R(q) √dq on _Q, which keeps the norm."""
    from scipy.special import spherical_jn

    return np.sqrt(2 / np.pi * (_Q[1] - _Q[0])) * _R[0] * _Q[:, None] * spherical_jn(l, np.outer(_Q, _R)) * _R**2


def fit_shells(
    atom: PseudoAtom, temperature: float, order: int, spacing: float, longest: float, tolerance: float
) -> list[FittedShell]:
    """The shells that gain more than `tolerance`, then the reserve, for elements of this order and size."""
    resolved = np.linspace(0.02, 2.5, 50) * (order + 1) / spacing
    missed = np.log(missed_fraction(order, spacing, resolved, _SHIFT) + 1e-14)
    missed = np.exp(np.interp(_Q, resolved, missed, right=0.0))
    weights = np.sqrt(np.concatenate([missed * (_Q**2 / 2 + _SHIFT), _SMOOTH_PENALTY * tolerance * (1 - missed)]))
    kept = np.concatenate([missed > 0, missed < 0.9])
    coarse, fine = atom.space.sample(_R), atom.space.sample(knots(longest))
    shells = []
    for l, shapes in enumerate(deformations(atom, temperature)):
        transform = weights[:, None] * np.tile(_bessel_transform(l), (2, 1))
        values = np.exp(-((_R / 9) ** 8))[:, None] * (coarse @ shapes)
        targets = transform @ values
        targets[len(_Q) :] = 0
        principal = shapes @ np.linalg.svd(targets, full_matrices=False)[2][:8].T
        principal /= np.linalg.norm(principal, axis=0)
        radii = [knots(radius)[-1] for radius in np.minimum(np.round(longest * _RADII, 2), longest)]
        trials = [_trial_functions(l, _R, radius, coarse @ principal) for radius in radii]
        for index, mix, gain, reserve in _select(targets[kept], [transform[kept] @ t for t in trials], tolerance):
            r = knots(radii[index])
            samples = _trial_functions(l, r, radii[index], fine[: len(r)] @ principal) @ mix
            samples /= np.sqrt(r[1] * np.sum((r * samples) ** 2)) * np.sign(samples[np.argmax(np.abs(samples))])
            shells.append(FittedShell(RadialSpline(l, samples), gain, reserve))
    return sorted(shells, key=lambda shell: (shell.reserve, shell.spline.l))


def _trial_functions(l: int, r: Array, radius: float, shapes: Array) -> Array:
    """(len(r), trials): the atom's shapes and even polynomials, under a window that is C³ at `radius`."""
    x2 = np.minimum(r / radius, 1)[:, None] ** 2
    smooth = x2 ** (l / 2) * np.polynomial.chebyshev.chebvander(2 * x2[:, 0] - 1, 5)
    return (1 - x2) ** 4 * np.hstack([smooth, shapes, x2 * shapes[:, :4], x2**2 * shapes[:, :2], x2**3 * shapes[:, :2]])


def _select(targets: Array, spaces: list[Array], tolerance: float) -> list[tuple[int, Array, float, bool]]:
    """Greedy choice of (space, coefficients, gain, whether reserve) that lowers |targets|² in orthogonal projection."""
    bases, maps = [], []
    for space in spaces:
        norms = np.linalg.norm(space, axis=0)
        basis, singular, right = np.linalg.svd(space / norms, full_matrices=False)
        rank = np.count_nonzero(singular > 1e-6 * singular[0])
        bases.append(basis[:, :rank])
        maps.append(right[:rank].T / singular[:rank] / norms[:, None])
    chosen: list[tuple[int, Array, float, bool]] = []
    for threshold in (tolerance, tolerance / RESERVE):
        while True:
            best = [_best_direction(basis, targets) for basis in bases]
            gains = np.array([gain for gain, _ in best])
            if gains.max() < threshold:
                break
            index = int(np.argmax(gains >= gains.max() - _SLACK * max(threshold, 0.3 * min(gains.max(), tolerance))))
            chosen.append((index, maps[index] @ best[index][1], float(gains[index]), threshold < tolerance))
            direction = bases[index] @ best[index][1]
            direction /= np.linalg.norm(direction)
            targets = targets - np.outer(direction, direction @ targets)
            bases = [basis - np.outer(direction, direction @ basis) for basis in bases]
    return chosen


def _best_direction(basis: Array, targets: Array) -> tuple[float, Array]:
    # The ridge turns down functions that differ little from those already chosen.
    whiten = np.linalg.inv(np.linalg.cholesky(basis.T @ basis + 1e-9 * np.eye(basis.shape[1])))
    left, singular, _ = np.linalg.svd(whiten @ (basis.T @ targets), full_matrices=False)
    return float(singular[0] ** 2), whiten.T @ left[:, 0]
