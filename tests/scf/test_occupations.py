from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from crystals import ground_state
from hypothesis import given, settings
from hypothesis import strategies as st

from pufe_mpi.errors import InputError
from pufe_mpi.inputs.input import build_calculation
from pufe_mpi.model.smearing import occupation
from pufe_mpi.scf.occupations import occupy
from pufe_mpi.structures.atoms import contents_of
from pufe_mpi.units import EV_PER_HARTREE

SMEARINGS = ["fermi-dirac", "gaussian", "cold"]
HALVES = np.array([0.5, 0.5])
INSULATOR = np.array([[[-0.5, -0.1, 0.3, 0.6], [-0.4, -0.2, 0.2, 0.5]]])


def random_bands(seed, spins):
    rng = np.random.default_rng(seed)
    return np.sort(rng.uniform(-0.5, 0.5, (spins, 5, 8))), rng.dirichlet(np.ones(5))


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.integers(0, 999),
    st.sampled_from([1, 2]),
    st.integers(1, 16) | st.floats(0.5, 15.9),
    st.sampled_from(SMEARINGS),
    st.floats(-7, 1),
)
def test_every_electron_is_placed(seed, spins, electrons, smearing, log_temperature):
    levels, weights = random_bands(seed, spins)
    filling = occupy(levels, weights, electrons, smearing, 10**log_temperature)
    assert (weights @ filling.occupations).sum() == pytest.approx(electrons, abs=1e-13)
    expected = (
        2 / spins * occupation((levels - filling.fermi_level) / 10**log_temperature, smearing)
    )
    in_a_gap = np.abs(expected * spins / 2 - 0.5).min() > 0.3
    if smearing != "cold" or not in_a_gap:
        np.testing.assert_allclose(filling.occupations, expected, atol=1e-7)


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("smearing", SMEARINGS)
def test_occupations_are_the_derivative_of_the_free_energy(smearing, spins):
    levels, weights = random_bands(1, spins)
    direction = np.random.default_rng(2).normal(size=levels.shape)

    def free_energy(step):
        moved = levels + step * direction
        filling = occupy(moved, weights, 7.0, smearing, 0.05)
        return (weights @ (filling.occupations * moved)).sum() + filling.entropy_term

    expected = (
        weights @ (occupy(levels, weights, 7.0, smearing, 0.05).occupations * direction)
    ).sum()
    assert (free_energy(1e-6) - free_energy(-1e-6)) / 2e-6 == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("smearing", "entropy"), [("fermi-dirac", 2 * np.log(2)), ("gaussian", np.pi**-0.5)]
)
def test_half_filled_level(smearing, entropy):
    filling = occupy(np.array([[[0.3, 9.0]]]), np.ones(1), 1.0, smearing, 0.01)
    assert (filling.fermi_level, filling.entropy_term) == pytest.approx((0.3, -0.01 * entropy))
    assert filling.is_metal and filling.gap is None


def test_cold_smearing_integrates_the_published_delta_function():
    x = np.linspace(-8, 8, 16001)
    delta = np.exp(-((x + 0.5**0.5) ** 2)) * (2 + 2**0.5 * x) / np.pi**0.5
    np.testing.assert_allclose(-np.gradient(occupation(x, "cold"), x), delta, atol=1e-5)


@pytest.mark.parametrize("temperature", [1e-6, 1e-3, 4e-3])
@pytest.mark.parametrize("smearing", SMEARINGS)
def test_fermi_level_of_an_insulator_is_mid_gap(smearing, temperature):
    filling = occupy(INSULATOR, HALVES, 4.0, smearing, temperature)
    assert filling.fermi_level == pytest.approx(0.05, abs=temperature)
    assert filling.gap == pytest.approx(0.3) and not filling.is_metal
    assert filling.entropy_term == pytest.approx(0, abs=1e-14)
    np.testing.assert_allclose(filling.occupations[0], [[2, 2, 0, 0]] * 2, atol=1e-13)


def test_cold_smearing_stays_in_a_gap_of_few_widths():
    assert occupy(INSULATOR, HALVES, 4.0, "cold", 0.033).fermi_level == pytest.approx(
        0.05, abs=0.033
    )


@pytest.mark.parametrize("holes", [0, 1e-3])
def test_the_cold_free_energy_is_smooth_while_a_gap_opens(holes):
    """Its change is the integral of the occupations, from overlapping bands to a gap of 8 kT."""
    weights = np.array([0.1, 0.9])
    rise = np.array([[[0, 0, 1, 1]] * 2])
    gaps = np.linspace(-0.01, 0.08, 901)
    energies = []
    slopes = []
    for gap in gaps:
        levels = np.array([[[-0.3, 0, 0.012, 0.3], [-0.2, -0.015, 0, 0.2]]]) + gap * rise
        filling = occupy(levels, weights, 4 - holes, "cold", 0.01)
        assert (weights @ filling.occupations).sum() == pytest.approx(4 - holes, abs=1e-12)
        energies.append((weights @ (filling.occupations * levels)).sum() + filling.entropy_term)
        slopes.append((weights @ (filling.occupations * rise)).sum())
    trapezoids = np.add(slopes[1:], slopes[:-1]) / 2
    np.testing.assert_allclose(np.diff(energies) / np.diff(gaps), trapezoids, atol=1e-3)


@pytest.mark.parametrize("gap", [5, 6, 8])
@pytest.mark.parametrize("weight", [0.03, 0.5, 0.9])
def test_the_cold_fermi_level_is_where_a_gap_has_the_least_surplus(gap, weight):
    """That is the rule of Quantum ESPRESSO's efermig.f90."""
    levels = np.array([[[0, gap + 30], [-30, gap]]], float)
    weights = np.array([weight, 1 - weight])
    trials = np.linspace(2, gap, 1000)
    counts = [(weights @ occupation(levels - trial, "cold")).sum() for trial in trials]
    filling = occupy(levels, weights, 2, "cold", 1.0)
    assert filling.fermi_level == pytest.approx(trials[np.argmin(counts)], abs=0.15)


def test_cold_silicon_has_its_fermi_level_in_the_gap():
    """Quantum ESPRESSO with PseudoDojo has it 0.42 eV above the valence top, and -TS = 1.5e-6
    Ha."""
    tables = {
        "model": {"xc": "pbe", "smearing": "cold", "temperature": "0.01 Ry"},
        "kpoints": {"grid": [3, 3, 3]},
        "basis": {"accuracy": 1e-3},
    }
    solution = ground_state(build_calculation(tables, Path(), "Si", contents_of(bulk("Si"))))
    height = solution.filling.fermi_level - solution.eigenvalues[..., 3].max()
    assert height * EV_PER_HARTREE == pytest.approx(0.42, abs=0.04)
    assert abs(solution.filling.entropy_term) < 3e-6


def test_no_smearing_fills_whole_bands_even_if_they_overlap():
    filling = occupy(np.array([[[0.0, 0.1], [0.2, 0.3]]]), HALVES, 2.0, "none", 0.0)
    assert filling.occupations.tolist() == [[[2, 0], [2, 0]]]
    assert (filling.fermi_level, filling.entropy_term, filling.gap, filling.is_metal) == (
        0.2,
        0,
        None,
        True,
    )


def test_no_smearing_chooses_the_moment_of_least_energy():
    filling = occupy(np.concatenate([INSULATOR, INSULATOR + 0.55]), HALVES, 4.0, "none", 0.0)
    assert filling.occupations[:, 0].tolist() == [[1, 1, 1, 0], [1, 0, 0, 0]]
    assert filling.gap == pytest.approx(0.05)


def test_no_gap_is_claimed_without_an_empty_band():
    filling = occupy(INSULATOR, HALVES, 8.0, "fermi-dirac", 0.01)
    assert filling.gap is None and not filling.is_metal


@pytest.mark.parametrize(
    ("electrons", "smearing", "temperature", "key"),
    [
        (9, "cold", 0.1, "bands"),
        (3, "none", 0, "smearing"),
        (3, "warm", 1, "smearing"),
        (3, "cold", 0, "temperature"),
    ],
)
def test_impossible_requests_name_the_key(electrons, smearing, temperature, key):
    with pytest.raises(InputError, match=key):
        occupy(INSULATOR, HALVES, electrons, smearing, temperature)


@pytest.mark.parametrize("smearing", ["none", "fermi-dirac"])
def test_a_spinor_holds_one_electron(smearing):
    filling = occupy(INSULATOR, HALVES, 2.0, smearing, 1e-3, spinors=True)
    np.testing.assert_allclose(filling.occupations[0], [[1, 1, 0, 0]] * 2, atol=1e-13)
