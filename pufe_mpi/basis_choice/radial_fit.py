"""Radial functions that best complete given finite elements for a given atom.

The elements already hold what is smooth. So a radial function need only match an orbital's high
wavenumbers, and can be much shorter than the orbital. Functions are taken one at a time, each
gaining the most energy over all the atom's deformations, with the least radius that keeps that
gain.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.atom.deformations import deformations
from pufe_mpi.atom.pseudoatom import PseudoAtom
from pufe_mpi.kernels.spline import STEP, RadialSpline, knots
from pufe_mpi.mesh.symbol import missed_fraction

_SHIFT = 0.7  # Ha: a wave's error costs q²/2 + this
# bohr: a function of this radius must gain the tolerance; its price goes with its volume
_PRICE_RADIUS = 3.0
# of the tolerance: the price of the part that the elements hold too, which keeps S regular
_SMOOTH_PENALTY = 0.1
_RADIUS_RATIO = 1.15  # between the radii that are tried
_FIXED_PRICE = 0.2  # the share of the price that does not go with the volume
_VOLUME_PRICE = 0.8
_PRINCIPAL_SHAPES = 5  # of the atom's deformations, from which trial functions are made
_TAIL_RADIUS = 9  # bohr: the deformations are faded out here
_R = np.arange(1, 561) * 0.025  # bohr
_Q = np.arange(0.5, 400) * 0.16  # 1/bohr


@cache
def _bessel_transform(l: int) -> Array:
    """From R(r) on _R to q R(q) √dq on _Q, which keeps the norm."""
    from scipy.special import spherical_jn

    norm = np.sqrt(2 / np.pi * (_Q[1] - _Q[0])) * _R[0]
    return norm * _Q[:, None] * spherical_jn(l, np.outer(_Q, _R)) * _R**2


def fit_shells(
    atom: PseudoAtom,
    temperature: float,
    order: int,
    spacing: float,
    limits: tuple[float, float],
    tolerance: float,
) -> list[RadialSpline]:
    """The shells that gain more energy than their price, with radii within `limits`.

    They are for elements of this `order`, whose edges are `spacing` long.
    """
    missed = _missed_shares(order, spacing)
    error_weights = np.sqrt(missed * (_Q**2 / 2 + _SHIFT))
    held_weights = np.sqrt(_SMOOTH_PENALTY * tolerance * (1 - missed))
    on_fit_grid = atom.space.sample(_R)
    on_knots = atom.space.sample(knots(limits[1]))
    radii = _trial_radii(limits)
    volumes = (np.array(radii) / _PRICE_RADIUS) ** 3
    fading = np.exp(-((_R / _TAIL_RADIUS) ** 8))[:, None]
    shells = []
    for l, shapes in enumerate(deformations(atom, temperature)):
        if not shapes.size:
            continue
        bessel = _bessel_transform(l)
        to_held = (held_weights[:, None] * bessel)[missed < 0.9]
        transform = np.vstack([error_weights[:, None] * bessel, to_held])
        targets = transform @ (fading * (on_fit_grid @ shapes))
        targets[len(_Q) :] = 0
        principal = shapes @ np.linalg.svd(targets, full_matrices=False)[2][:_PRINCIPAL_SHAPES].T
        principal /= np.linalg.norm(principal, axis=0)

        trials = [_trial_functions(l, _R, radius, on_fit_grid @ principal) for radius in radii]
        prices = tolerance * (2 * l + 1) * (_FIXED_PRICE + _VOLUME_PRICE * volumes)
        chosen = []
        for index, mix in _select(targets, [transform @ trial for trial in trials], prices):
            r = knots(radii[index])
            functions = _trial_functions(l, r, radii[index], on_knots[: len(r)] @ principal)
            chosen.append(functions @ mix)
        for samples in _orthonormal(chosen, transform[: len(_Q)]):
            shells.append(RadialSpline(l, samples))
    return shells


def _missed_shares(order: int, spacing: float) -> Array:
    """The share of each wave of _Q that the elements miss."""
    wavenumbers = np.linspace(0.02, 2.5, 50) * (order + 1) / spacing
    logarithms = np.log(missed_fraction(order, spacing, wavenumbers, _SHIFT) + 1e-14)
    return np.exp(np.interp(_Q, wavenumbers, logarithms, right=0.0))


def _trial_radii(limits: tuple[float, float]) -> list[float]:
    """A geometric series, each member of which is a knot of the splines."""
    shortest, longest = limits
    count = 1 + round(np.log(longest / shortest) / np.log(_RADIUS_RATIO))
    rounded = np.round(np.geomspace(shortest, longest, count), 2)
    return [knots(radius)[-1] for radius in np.minimum(rounded, longest)]


def _orthonormal(functions: list[Array], missed: Array) -> Iterator[Array]:
    """The same span, well conditioned: each loses what shorter ones hold of its `missed` part."""
    functions = sorted(functions, key=len)
    step = round(_R[0] / STEP)
    padded = np.zeros((step * len(_R) + 1, len(functions)))
    for column, samples in zip(padded.T, functions, strict=True):
        column[: len(samples)] = samples
    padded = padded @ np.linalg.inv(np.linalg.qr(missed @ padded[step::step], "r"))
    for column, samples in zip(padded.T, functions, strict=True):
        values = column[: len(samples)]
        norm = np.sqrt(STEP**3 * np.sum((np.arange(len(values)) * values) ** 2))
        yield values / norm * np.sign(values[np.argmax(np.abs(values))])


def _trial_functions(l: int, r: Array, radius: float, shapes: Array) -> Array:
    """(len(r), trials): the atom's shapes and even polynomials, faded out smoothly at `radius`.

    A sharper edge would be missed by the quadrature, which is coarse away from the nucleus.
    """
    x2 = np.minimum(r / radius, 1)[:, None] ** 2
    smooth = x2 ** (l / 2) * np.polynomial.chebyshev.chebvander(2 * x2[:, 0] - 1, 3)
    return (1 - x2) ** 6 * np.hstack(
        [smooth, shapes, x2 * shapes[:, :4], x2**2 * shapes[:, :2], x2**3 * shapes[:, :2]]
    )


def _select(targets: Array, spaces: list[Array], prices: Array) -> list[tuple[int, Array]]:
    """Choose (space, coefficients) greedily, while each lowers |targets|² by over its price."""
    bases = []
    maps = []
    for space in spaces:
        norms = np.linalg.norm(space, axis=0)
        basis, singular, right = np.linalg.svd(space / norms, full_matrices=False)
        rank = np.count_nonzero(singular > 1e-4 * singular[0])
        bases.append(basis[:, :rank])
        maps.append(right[:rank].T / singular[:rank] / norms[:, None])
    chosen: list[tuple[int, Array]] = []
    while True:
        best = [_best_direction(basis, targets) for basis in bases]
        profits = np.array([gain for gain, _ in best]) - prices
        index = int(np.argmax(profits))
        if profits[index] < 0:
            return chosen
        chosen.append((index, maps[index] @ best[index][1]))
        direction = bases[index] @ best[index][1]
        direction /= np.linalg.norm(direction)
        targets = targets - np.outer(direction, direction @ targets)
        bases = [basis - np.outer(direction, direction @ basis) for basis in bases]


def _best_direction(basis: Array, targets: Array) -> tuple[float, Array]:
    # The ridge turns down functions that differ little from those already chosen.
    whiten = np.linalg.inv(np.linalg.cholesky(basis.T @ basis + 1e-9 * np.eye(basis.shape[1])))
    left, singular, _ = np.linalg.svd(whiten @ (basis.T @ targets), full_matrices=False)
    return float(singular[0] ** 2), whiten.T @ left[:, 0]
