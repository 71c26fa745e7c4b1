import numpy as np
import pytest
from scipy.special import erf

from pufe_mpi.atom.radial import RadialSpace

SPACE = RadialSpace()


def levels(l, potential):
    return np.linalg.eigh(
        SPACE.kinetic + SPACE.potential_matrix(l * (l + 1) / (2 * SPACE.r**2) + potential)
    )


def test_basis_is_orthonormal():
    np.testing.assert_allclose(
        SPACE.potential_matrix(np.ones_like(SPACE.r)), np.eye(len(SPACE.kinetic)), atol=1e-12
    )


@pytest.mark.parametrize("l", range(4))
def test_hydrogenic_levels(l):
    np.testing.assert_allclose(
        levels(l, -6 / SPACE.r)[0][:2], -18 / (l + np.arange(1, 3)) ** 2, rtol=0, atol=1e-8
    )


@pytest.mark.parametrize("l", range(4))
@pytest.mark.parametrize("frequency", [0.5, 20.0])
def test_harmonic_levels(l, frequency):
    energies = levels(l, (frequency * SPACE.r) ** 2 / 2)[0]
    np.testing.assert_allclose(
        energies[:2], frequency * (l + np.array([1.5, 3.5])), rtol=0, atol=1e-7
    )


def test_sample_gives_the_radial_function_from_the_origin_to_past_the_end():
    r = np.array([0.0, 1e-14, 1e-3, *SPACE.edges, 0.7, 45.0])
    sampled = SPACE.sample(r) @ levels(0, -1 / SPACE.r)[1][:, 0]
    np.testing.assert_allclose(np.abs(sampled), 2 * np.exp(-r), rtol=0, atol=1e-8)
    assert sampled[-1] == 0


def test_hartree_potential_of_a_gaussian():
    density = 3 * np.exp(-(SPACE.r**2)) / np.pi**1.5
    np.testing.assert_allclose(
        SPACE.hartree(density), 3 * erf(SPACE.r) / SPACE.r, rtol=0, atol=1e-8
    )
