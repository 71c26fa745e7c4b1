"""Hot electrons: the functional gets their temperature, and the entropy is the free energy's
derivative."""

import numpy as np
import pytest
from crystals import Parts, alloy, ground_state, slope

from pufe_mpi.terms.xc import ExchangeCorrelation
from pufe_mpi.xc.functional import get_functional

THERMAL, KT = "lda_xc_gdsmfb", 0.06


def hot(kt):
    return alloy(
        model={"xc": THERMAL, "temperature": kt}, output={"forces": False, "stress": False}
    )


def test_a_uniform_density_has_the_energy_of_the_gas_at_that_temperature():
    system = Parts(hot(KT)).functional.system
    energy = (
        ExchangeCorrelation(system)
        .evaluate({"density": np.full((1, system.grid.size), 0.01)}, None)
        .energy
    )
    warm, cold = (
        get_functional(THERMAL, kt).evaluate(np.full((1, 1), 0.01)).energy[0] for kt in (KT, 0.0)
    )
    assert (
        energy / system.crystal.volume == pytest.approx(warm, rel=1e-4)
        and abs(warm / cold - 1) > 1e-3
    )


def test_the_internal_energy_is_that_of_thermodynamics():
    """E = F - T dF/dT."""
    solution, derivative = (
        ground_state(hot(KT)),
        slope(lambda step: ground_state(hot(KT + step)).free_energy, 2e-4),
    )
    assert solution.energy == pytest.approx(solution.free_energy - KT * derivative, abs=1e-5)
