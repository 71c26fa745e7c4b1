"""The compiled atom-centred functions against r^l exp(-r²) Y_lm from Legendre functions."""

from math import factorial

import numpy as np
import pytest
from crystals import random_direction, slope
from scipy.special import lpmv

from pufe_mpi.kernels.harmonics import MAX_L
from pufe_mpi.kernels.shells import PlacedShells, ShellTable
from pufe_mpi.kernels.spline import RadialSpline

RADIUS = 6.0
RNG = np.random.default_rng(0)
CENTRES = np.array([[0.3, -0.2, 0.1], [-0.6, 0.5, 0.9]])
# An odd count of points, with one on an atom, one on its z axis and one out of range.
POINTS = np.vstack(
    [RNG.normal(size=(298, 3)), CENTRES[0], CENTRES[0] + [0, 0, 0.7], [9, 9, 9]]
).T.copy()
SCALE = RNG.uniform(0.5, 1.5, POINTS.shape[1])
STEPS = np.eye(3)[:, :, None]


def gaussian(l, d):
    """(2l + 1, n) at the offsets d (3, n): sines for m < 0, cosines for m > 0, with no
    Condon-Shortley sign."""
    r, azimuth = np.linalg.norm(d, axis=0), np.arctan2(d[1], d[0])
    rows = []
    for m in range(-l, l + 1):
        norm = np.sqrt(
            (2 * l + 1)
            / (4 * np.pi)
            * factorial(l - abs(m))
            / factorial(l + abs(m))
            * (2 if m else 1)
        )
        polar = (-1) ** m * lpmv(abs(m), l, d[2] / np.maximum(r, 1e-300))
        rows.append(norm * polar * (np.sin(-m * azimuth) if m < 0 else np.cos(m * azimuth)))
    return np.array(rows) * r**l * np.exp(-(r**2))


def plain(l, points=POINTS, centres=CENTRES):
    """An s shell on the first site, then the sum of a shell of `l` on both."""
    first, second = points - centres[:, :, None]
    return SCALE * np.vstack([gaussian(0, first), gaussian(l, first) + gaussian(l, second)])


def compiled(l, centres=CENTRES):
    table = ShellTable(
        [RadialSpline.of(lambda r, n=n: r**n * np.exp(-(r**2)), RADIUS, n) for n in (0, l)]
    )
    return PlacedShells(table, centres, np.array([[0, 0, 0], [0, 1, 1], [1, 1, 1]]), 2 * l + 2)


pytestmark = pytest.mark.parametrize("l", range(MAX_L + 1))


def test_values_and_gradients(l):
    both = compiled(l).values_and_gradients(POINTS, SCALE)
    gradients = [slope(lambda h, step=step: plain(l, POINTS + h * step), 1e-4) for step in STEPS]
    np.testing.assert_allclose(compiled(l).values(POINTS, SCALE), plain(l), atol=1e-8)
    np.testing.assert_allclose(both, [plain(l), *gradients], atol=1e-6)


def test_laplacians(l):
    around = sum(plain(l, POINTS + 1e-3 * step) for step in [*STEPS, *-STEPS])
    found = compiled(l).values(POINTS, SCALE, laplacian=True)
    np.testing.assert_allclose(found, (around - 6 * plain(l)) / 1e-6, atol=3e-4)


@pytest.mark.parametrize("with_gradients", [False, True])
def test_derivatives_in_the_sites_and_in_a_strain(l, with_gradients):
    loads = np.random.default_rng(l).normal(size=(4, 2 * l + 2, len(SCALE)))
    loads[1:] *= with_gradients
    move, strain = random_direction(l)

    def functional(move, strain):
        stretch = np.eye(3) + strain
        return np.vdot(
            loads,
            compiled(l, (CENTRES + move) @ stretch).values_and_gradients(stretch @ POINTS, SCALE),
        )

    by_site, virial = compiled(l).differentiate(
        POINTS, SCALE, loads[0], loads[1:] if with_gradients else None
    )
    assert -np.vdot(by_site, move) == pytest.approx(
        slope(lambda h: functional(h * move, 0), 1e-6), abs=1e-4
    )
    assert np.vdot(virial, strain) == pytest.approx(
        slope(lambda h: functional(0, h * strain), 1e-6), abs=1e-4
    )
