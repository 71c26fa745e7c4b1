import numpy as np
import pytest

from pufe_mpi.analysis.birch_murnaghan import BirchMurnaghan

V0, E0, B0, SLOPE = 92.0, -8.0, 1.5e-3, 3.4


def energy(volumes):
    """Birch's third-order form."""
    x = (V0 / volumes) ** (2 / 3)
    return E0 + 9 * V0 * B0 / 16 * ((x - 1) ** 3 * SLOPE + (x - 1) ** 2 * (6 - 4 * x))


@pytest.mark.parametrize(("count", "order"), [(4, 3), (9, 4)])
def test_the_fit_recovers_the_constants(count, order):
    volumes = np.linspace(64, 110, count)
    fit = BirchMurnaghan.fit(volumes, energy(volumes))
    found = fit.equilibrium()
    assert fit.polynomial.degree() == order
    assert [
        found.volume,
        found.energy,
        found.bulk_modulus,
        found.bulk_modulus_derivative,
    ] == pytest.approx([V0, E0, B0, SLOPE], rel=1e-8)
    assert fit.pressure(volumes) == pytest.approx(
        (energy(volumes - 1e-3) - energy(volumes + 1e-3)) / 2e-3, abs=1e-10
    )


@pytest.mark.parametrize("ends", [(60, 91), (93, 120)])
def test_a_minimum_outside_the_range_is_not_extrapolated(ends):
    volumes = np.linspace(*ends, 7)
    assert BirchMurnaghan.fit(volumes, energy(volumes)).equilibrium() is None
