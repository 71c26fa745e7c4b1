import numpy as np
import pytest

from pufe_mpi.analysis.birch_murnaghan import BirchMurnaghan

V0 = 92.0
E0 = -8.0
B0 = 1.5e-3
SLOPE = 3.4


def energy(volumes, quartic=0.0):
    """Birch's third-order form, and a term that leaves its constants as they are."""
    x = (V0 / volumes) ** (2 / 3)
    third_order = 9 * V0 * B0 / 16 * ((x - 1) ** 3 * SLOPE + (x - 1) ** 2 * (6 - 4 * x))
    return E0 + third_order + quartic * (x - 1) ** 4


@pytest.mark.parametrize(("count", "quartic"), [(4, 0.0), (9, 0.0), (9, 0.5)])
def test_the_fit_recovers_the_constants(count, quartic):
    """With enough points, a term of the fourth order does not spoil them."""
    volumes = np.linspace(64, 110, count)
    fit = BirchMurnaghan.fit(volumes, energy(volumes, quartic))
    found = fit.equilibrium()
    assert [
        found.volume,
        found.energy,
        found.bulk_modulus,
        found.bulk_modulus_derivative,
    ] == pytest.approx([V0, E0, B0, SLOPE], rel=1e-8)
    assert fit.pressure(volumes) == pytest.approx(
        (energy(volumes - 1e-3, quartic) - energy(volumes + 1e-3, quartic)) / 2e-3, abs=1e-10
    )


@pytest.mark.parametrize("ends", [(60, 91), (93, 120)])
def test_a_minimum_outside_the_range_is_not_extrapolated(ends):
    volumes = np.linspace(*ends, 7)
    assert BirchMurnaghan.fit(volumes, energy(volumes)).equilibrium() is None
