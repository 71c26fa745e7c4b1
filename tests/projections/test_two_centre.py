import numpy as np
import pytest
from crystals import GENERAL_K, TRICLINIC
from scipy.special import spherical_jn

from pufe_mpi.kernels.angular import harmonics, rotation_matrices
from pufe_mpi.kernels.spline import RadialSpline
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.lattice import integer_box
from pufe_mpi.projections.two_centre import Overlaps, _bessels

WIDTHS = {"A": {0: 1.3, 2: 0.8}, "B": {1: 1.1, 3: 0.7}}


def test_bessel_functions_match_scipy():
    x = np.linspace(0, 30, 601)
    assert np.array(_bessels(6, x)) == pytest.approx(
        spherical_jn(np.arange(7)[:, None], x), abs=1e-12
    )


def test_overlaps_of_gaussians_match_their_planewave_sums():
    """r^l exp(-r²/2w²) Y_lm has the transform (2π)^(3/2) (-i)^l w^(2l+3) q^l exp(-q²w²/2) Y_lm."""
    crystal = Crystal(
        TRICLINIC, ("A", "B", "A"), np.array([[0.1, 0.2, 0.3], [1.6, -0.4, 0.6], [0.4, 0.9, 0.1]])
    )
    shells = {
        symbol: [
            RadialSpline.of(lambda r, l=l, w=w: r**l * np.exp(-r * r / 2 / w**2), 9.0, l)
            for l, w in own.items()
        ]
        for symbol, own in WIDTHS.items()
    }
    waves = 2 * np.pi * (integer_box(np.full(3, 17)) - 8 + GENERAL_K) @ np.linalg.inv(TRICLINIC).T
    q = np.linalg.norm(waves, axis=1, keepdims=True)
    columns = []
    for symbol, position in zip(crystal.symbols, crystal.positions, strict=True):
        for l, w in WIDTHS[symbol].items():
            radial = (
                (2 * np.pi) ** 1.5
                * (-1j) ** l
                * w ** (2 * l + 3)
                * q**l
                * np.exp(-((q * w) ** 2) / 2)
            )
            columns.append(
                radial * harmonics(l, waves / q) * np.exp(-1j * waves @ position)[:, None]
            )
    expected = np.hstack(columns).conj().T @ np.hstack(columns) / crystal.volume
    assert Overlaps(crystal, shells).matrix(GENERAL_K) == pytest.approx(expected, abs=1e-7)
    for rows in (slice(3, 9), slice(7, 7), slice(22, 22)):
        assert Overlaps(crystal, shells, rows).matrix(GENERAL_K) == pytest.approx(
            expected[rows], abs=1e-7
        )


@pytest.mark.parametrize("l", range(4))
def test_harmonics_turn_with_their_matrices(l):
    rng = np.random.default_rng(l)
    rotation = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    direction = np.array([2.0, -3.0, 6.0]) / 7
    turned = rotation_matrices(l, rotation[None])[0] @ harmonics(l, direction)
    assert turned == pytest.approx(harmonics(l, rotation @ direction), abs=1e-9)
