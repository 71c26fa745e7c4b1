import ctypes

import numpy as np
import pytest

from pufe_mpi.errors import InputError
from pufe_mpi.xc import libxc
from pufe_mpi.xc.functional import get_functional
from pufe_mpi.xc.names import (
    SHORT_NAMES,
    functional_of_abinit,
    functional_of_input,
    functional_of_label,
)

NAMES = ["lda", "pbe", "gga_x_b88+gga_c_lyp", "gga_x_pbe_sol+lda_c_pw"]
META = ["r2scan", "tpss", "mgga_x_ms2+gga_c_regtpss"]
THERMAL = ["lda_xc_ksdt", "lda_xc_corrksdt", "lda_xc_gdsmfb"]


def random_points(spins, count=5000):
    rng = np.random.default_rng(spins)
    density = 10 ** rng.uniform(-5, 2, count) * rng.uniform(0.01, 1, (spins, count))
    return density, rng.normal(size=(spins, 3, count)) * density[:, None] ** (4 / 3) * 5


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize(
    ("name", "reference"), [("lda", "lda_x+lda_c_pz"), ("pbe", "gga_x_pbe+gga_c_pbe")]
)
def test_built_in_functionals_equal_libxc(name, reference, spins):
    ours, theirs = (
        get_functional(each).evaluate(*random_points(spins)) for each in (name, reference)
    )
    assert (ours[2] is None) == (theirs[2] is None) == (name == "lda")
    for a, b in zip(ours, theirs, strict=True):
        if a is not None:
            np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", NAMES)
def test_potentials_are_derivatives_of_the_energy(name, spins):
    evaluate = get_functional(name).evaluate
    density, gradient = random_points(spins, 200)
    rng = np.random.default_rng(0)
    dn, dg = (1e-6 * a * rng.normal(size=a.shape) for a in (density, gradient))
    e, v, h, _ = evaluate(density, gradient)
    change = (
        evaluate(density + dn, gradient + dg)[0] - evaluate(density - dn, gradient - dg)[0]
    ) / 2
    expected = (v * dn).sum(axis=0) + (0 if h is None else (h * dg).sum(axis=(0, 1)))
    np.testing.assert_allclose(change / e, expected / e, rtol=0, atol=1e-13)


@pytest.mark.parametrize("name", NAMES)
def test_equal_spins_match_no_spin(name):
    evaluate = get_functional(name).evaluate
    density, gradient = random_points(1, 50)
    halves = evaluate(np.repeat(density / 2, 2, axis=0), np.repeat(gradient / 2, 2, axis=0))
    for half, whole in zip(halves, evaluate(density, gradient), strict=True):
        if half is not None:
            np.testing.assert_allclose(
                half, np.broadcast_to(whole, half.shape), rtol=1e-9, atol=1e-13
            )


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", NAMES)
def test_vacuum_is_harmless(name, spins):
    density = np.tile([-1e-6, -1e-14, 0.0, 1e-300, 1e-20, 5e-12, 1e-11, 1e-10], (spins, 1))
    with np.errstate(all="raise", under="ignore"):
        e, v, *_ = get_functional(name).evaluate(density, np.repeat(density[:, None], 3, axis=1))
    assert np.abs(e).max() < 1e-8 and np.abs(v).max() < 0.2


@pytest.mark.parametrize("name", NAMES)
def test_energy_and_potential_are_continuous_from_negative_densities_up(name):
    density = np.linspace(-1e-11, 3e-11, 4001)
    e, v, *_ = get_functional(name).evaluate(density[None], np.full((1, 3, 4001), 1e-14))
    assert (
        np.abs(np.diff(e)).max() < 0.01 * np.abs(e).max()
        and np.abs(np.diff(v)).max() < 0.01 * np.abs(v).max()
    )
    assert (e[2] - e[0]) / (density[2] - density[0]) == pytest.approx(v[0, 1])


@pytest.mark.parametrize("name", ["lda", "pbe"])
def test_empty_spin_channel_keeps_a_continuous_potential(name):
    density = np.array([[0.1] * 3, [-1e-12, 0.0, 1e-12]])
    gradient = np.zeros((2, 3, 3))
    gradient[0, 0] = 0.1
    v = get_functional(name).evaluate(density, gradient).by_density
    assert np.ptp(v, axis=1).max() < 1e-8 and 0.01 < abs(v[1, 1]) < 2


def test_names_are_normalised():
    assert get_functional("PBE").name == "pbe"
    assert get_functional("LDA_X + Lda_C_VWN").name == "lda_x+lda_c_vwn"
    assert get_functional("PBE_sol").name == get_functional("pbe-sol").name == "pbesol"


def test_prefix_does_not_hide_the_family_from_the_choice_of_potentials():
    assert functional_of_input(get_functional("XC_LDA_X+XC_LDA_C_PZ").name) == "lda"
    assert functional_of_input(get_functional("xc_gga_c_pbe+xc_gga_x_pbe").name) == "pbe"


@pytest.mark.parametrize("name", SHORT_NAMES)
def test_short_names_match_potentials_labelled_with_libxc_numbers(name):
    numbers = [
        libxc._library().xc_functional_get_number(part.encode())
        for part in SHORT_NAMES[name].split("+")
    ]
    assert functional_of_abinit(-int("".join(f"{number:03}" for number in numbers))) == name
    assert (
        functional_of_label("XC-000I-000I-" + "-".join(f"{number:03}L" for number in numbers))
        == name
    )
    assert (
        functional_of_label(name.upper()) == functional_of_input(get_functional(name).name) == name
    )


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("pbee", "not a functional"),
        ("lda_x+", "not a functional"),
        ("hyb_gga_xc_b3lyp", "hybrid"),
        ("xc_hyb_mgga_xc_tpssh", "hybrid"),
        ("mgga_x_br89", "Laplacian"),
        ("mgga_x_tb09", "lacks an energy"),
        ("mgga_x_scan+mgga_c_scan_rvv10", "VV10"),
        ("lda_x+gga_x_pbe+gga_c_pbe", "exchange more than once"),
        ("lda_x+xc_lda_x", "exchange more than once"),
        ("gga_xc_hcth_93+gga_c_lyp", "correlation more than once"),
        ("lda_k_tf", "kinetic"),
        ("lda_x_2d", "three dimensions"),
        ("gga_xc_vv10", "VV10"),
        ("gga_x_lb", "lacks an energy"),
    ],
)
def test_unsupported_functionals_are_refused(name, reason):
    with pytest.raises(InputError, match=f"{reason}.*use "):
        get_functional(name)


def test_short_name_is_no_term_of_a_sum():
    with pytest.raises(InputError, match='"pbe" is a whole functional'):
        get_functional("pbe+gga_c_lyp")


def test_missing_libxc_names_the_cure(monkeypatch):
    monkeypatch.setattr(libxc, "_library", lambda: None)
    assert libxc.libxc_version() is None
    with pytest.raises(InputError, match="install"):
        libxc.LibxcTerm("lda_x")


def bound(density, gradient):
    """von Weizsäcker's τ."""
    return (gradient**2).sum(axis=1) / (8 * density)


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", META)
def test_meta_gga_potentials_are_derivatives_on_both_sides_of_the_bound_on_tau(name, spins):
    evaluate, rng = get_functional(name).evaluate, np.random.default_rng(0)
    density, gradient = random_points(spins, 300)
    point = (
        density,
        gradient,
        bound(density, gradient) + density ** (5 / 3) * rng.uniform(-8, 8, density.shape),
    )
    energy, *slopes = evaluate(*point)
    for varied, slope in enumerate(slopes):
        step = 1e-6 * point[varied] * rng.normal(size=slope.shape)
        up, down = (
            evaluate(*(x + sign * step if i == varied else x for i, x in enumerate(point)))
            for sign in (1, -1)
        )
        expected = (slope * step).reshape(-1, len(energy)).sum(axis=0)
        np.testing.assert_allclose(
            (up.energy - down.energy) / 2 / energy, expected / energy, rtol=0, atol=1e-11
        )


@pytest.mark.parametrize("crossing", [0, 1])
def test_potentials_do_not_jump_at_the_bound_on_tau(crossing):
    density, gradient = random_points(2, 100)
    sides = []
    for factor in (1 + 1e-12, 1 - 1e-12):
        tau = bound(density, gradient) * np.random.default_rng(0).uniform(0.5, 1.5, density.shape)
        tau[crossing] = factor * bound(density, gradient)[crossing]
        sides.append(get_functional("r2scan").evaluate(density, gradient, tau))
    for above, below in zip(*sides, strict=True):
        np.testing.assert_allclose(above, below, rtol=1e-5)


def test_meta_gga_with_equal_spins_matches_no_spin():
    density, gradient = random_points(1, 50)
    point = density, gradient, bound(density, gradient) + density ** (5 / 3)
    evaluate = get_functional("r2scan").evaluate
    for half, whole in zip(
        evaluate(*(np.repeat(x / 2, 2, axis=0) for x in point)), evaluate(*point), strict=True
    ):
        np.testing.assert_allclose(half, np.broadcast_to(whole, half.shape), rtol=1e-8)


@pytest.mark.parametrize("name", ["r2scan", "scan", "tpss"])
def test_meta_ggas_are_exact_for_the_hydrogen_atom(name):
    r, step = np.linspace(0, 20, 2001, retstep=True)
    density = np.outer([1, 0], np.exp(-2 * r) / np.pi)
    gradient = density[:, None] * np.array([-2, 0, 0])[:, None]
    energy = get_functional(name).evaluate(density, gradient, density / 2).energy
    assert 4 * np.pi * step * r**2 @ energy == pytest.approx(-5 / 16, abs=2e-5)


def test_r2scan_is_exact_for_the_uniform_gas():
    density = np.array([[1e-3, 0.1, 10]])
    tau = 0.3 * (3 * np.pi**2) ** (2 / 3) * density ** (5 / 3)
    meta, gas = (
        get_functional(name).evaluate(density, np.zeros((1, 3, 3)), tau)
        for name in ("r2scan", "pbe")
    )
    np.testing.assert_allclose(meta.energy, gas.energy, rtol=1e-6)


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", [*META, "scan"])
def test_vacuum_is_harmless_to_meta_ggas(name, spins):
    thin = [-1e-6, -1e-14, 0.0, 1e-300, 1e-20, 5e-12, 1e-11, 1e-10]
    density, ratio = (
        np.tile(x.ravel(), (spins, 1)) for x in np.meshgrid(thin, [-1, 0, 0.3, 0.375, 1, 1e3])
    )
    with np.errstate(all="raise", under="ignore"):
        values = get_functional(name).evaluate(
            density, np.repeat(density[:, None], 3, axis=1), ratio * density
        )
    assert all(np.isfinite(value).all() for value in values) and np.abs(values.energy).max() < 1e-8
    assert not values.by_tau[density <= 0].any()


def test_every_libxc_functional_is_refused_or_finite():
    """At the points that symmetry makes: no gradient, an empty spin, or opposite gradients of the
    two spins."""
    library = libxc._library()
    numbers = (ctypes.c_int * library.xc_number_of_functionals())()
    library.xc_available_functional_numbers(numbers)
    density, gradient = random_points(2, 40)
    gradient[..., :10] = 0
    gradient[1, :, 10:30] = -gradient[0, :, 10:30]
    density[1, 30:], gradient[1, :, 30:] = 1e-300, 0
    tau = bound(density, gradient) + density ** (5 / 3) * np.tile([0, 1], 20)
    accepted = 0
    for name in {library.xc_functional_get_name(number).decode() for number in numbers}:
        try:
            functional = get_functional(name, 0.1)
        except InputError:
            continue
        accepted += 1
        for spins in (1, 2):
            values = functional.evaluate(density[:spins], gradient[:spins], tau[:spins])
            assert all(value is None or np.isfinite(value).all() for value in values), name
    assert accepted > 300


def test_chachiyo_exchange_without_a_gradient_is_slater_exchange():
    density = np.array([[1e-9, 1e-3, 1.0]])
    values = get_functional("gga_x_chachiyo").evaluate(density, np.zeros((1, 3, 3)))
    np.testing.assert_allclose(values.by_density, -np.cbrt(3 / np.pi * density), rtol=1e-6)


def test_overflow_is_an_error_that_names_the_functional():
    with pytest.raises(InputError, match="gga_x_b88.*no finite value"):
        get_functional("gga_x_b88").evaluate(np.ones((1, 1)), np.full((1, 3, 1), np.inf))


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", THERMAL)
def test_hot_gas_follows_debye_and_hueckel(name, spins):
    """f = -(2/3) √(π n³ / T), and so T ∂f/∂T = -f/2."""
    density, temperature = np.full((spins, 1), 0.01 / spins), 1e6
    functional, expected = (
        get_functional(name, temperature),
        -2 / 3 * np.sqrt(np.pi * 0.01**3 / temperature),
    )
    assert functional.is_thermal
    assert functional.evaluate(density).energy == pytest.approx(expected, rel=3e-3)
    assert functional.entropy_density(density) == pytest.approx(-expected / 2, rel=3e-3)


def test_only_a_warm_thermal_functional_has_entropy():
    density = np.full((1, 1), 0.01)
    assert not get_functional("pbesol", 0.5).is_thermal
    assert (
        get_functional("lda", 0.5).entropy_density(density)
        == 0
        == get_functional(THERMAL[0]).entropy_density(density)
    )


def test_an_empty_spin_keeps_a_positive_kinetic_energy_in_an_atoms_tail():
    """In the tail of one orbital, r2SCAN's correlation alone has de/dτ far below -1."""
    density = np.geomspace(1e-7, 1e-4, 50)
    gradient = np.outer([0.1, 0, 0], density)
    tau = 1.0005 * gradient[0] ** 2 / (8 * density)
    by_spin = (np.stack([each, 0 * each]) for each in (density, gradient, tau))
    assert get_functional("r2scan").evaluate(*by_spin).by_tau[1].min() > -0.5
