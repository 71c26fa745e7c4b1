"""Noise in a table's tail is dropped, what is smooth is kept, and no function ends in a jump."""

import numpy as np
import pytest
from scipy.special import erf

from pufe_mpi.atom.pseudoatom import solve_atom
from pufe_mpi.atom.radial import RadialSpace
from pufe_mpi.atom.softening import solved_atom
from pufe_mpi.atom.species import species_of
from pufe_mpi.potentials.formats.tabulated import ProjectorTables, Tables, tabulated_potential
from pufe_mpi.potentials.tails import edge

GRID = 0.01 * np.arange(1300)
FINE = 0.001 * np.arange(1, 12000)
NOISES = {
    "a step": lambda r: 3e-3 * (1 + np.tanh((r - 9.2) / 0.05)) / 2,
    "white": lambda r: 1e-3 * np.random.default_rng(1).normal(size=len(r)) * (r > 9),
    "a bump": lambda r: -2e-3 * np.exp(-(((r - 9.25) / 0.1) ** 2)),
    "ringing": lambda r: 0.5 * np.sin(9 * (r - 9)) * (r > 9),
}
SOUND_TAILS = {
    "a plateau": lambda r: 0 * r,
    "a small step": lambda r: 1e-4 * (1 + np.tanh((r - 9.2) / 0.05)) / 2,
    "a broad hill": lambda r: 6e-4 * np.exp(-((r - 8) ** 2)),
    "a wiggle that cancels": lambda r: (
        2e-3 * np.sin(23 * (r - 7.5)) * np.exp(-(((r - 7.5) / 0.17) ** 2))
    ),
}


def plateau(r):
    return 2e-5 * np.tanh(r)


def clean_local(r):
    return (plateau(r) - 2 * erf(r / 0.7)) / r


def tabulated(tail, grid=GRID):
    """A two-electron atom whose projector and core density are cut off while they are still
    sizeable."""
    r = np.maximum(grid, 1e-9)
    local = clean_local(r) + tail(r) / r * (r > 1)
    projector = r * np.exp(-2 * r * r) * (r < 1.905)
    core = 0.1 * np.exp(-2 * r * r) * (r < 1.905)
    tables = Tables(
        "Mg",
        2.0,
        grid,
        local,
        ProjectorTables([0], projector[None], np.array([[8.0]])),
        core,
        None,
        [2],
    )
    return tabulated_potential(tables, "own")


@pytest.mark.parametrize(
    "grid", [GRID, 1e-4 * np.exp(0.004 * np.arange(3000))], ids=["linear", "logarithmic"]
)
@pytest.mark.parametrize("kind", NOISES)
def test_noise_is_dropped_and_reported(kind, grid):
    potential = tabulated(NOISES[kind], grid)
    assert len(potential.notes) == 1 and "noise beyond" in potential.notes[0]
    inside = FINE[FINE < 8.6]
    outside = FINE[FINE > 9.35]
    np.testing.assert_allclose(potential.local(inside), clean_local(inside), atol=1e-8)
    assert np.abs(FINE * potential.local(FINE) + 2)[FINE > 5].max() < 3e-5
    assert np.array_equal(potential.local(outside), -2 / outside)


@pytest.mark.parametrize("kind", SOUND_TAILS)
def test_a_sound_tail_counts_up_to_ten_bohr_as_with_planewaves(kind):
    potential = tabulated(SOUND_TAILS[kind])
    r = FINE[FINE > 5] - 0.0005
    sharp = (plateau(r) + SOUND_TAILS[kind](r)) * (r < 10)
    assert potential.notes == ()
    for q in (0, 2, 4):
        weights = 4 * np.pi * r * np.sinc(q * r / np.pi) * 0.001
        assert weights @ (r * potential.local(r) + 2) == pytest.approx(weights @ sharp, abs=2e-6)


def test_edge_has_the_moments_of_a_sharp_step():
    x, weights = np.polynomial.legendre.leggauss(12)
    assert [weights @ (edge(x) * x**n) for n in range(3)] == pytest.approx([1, -1 / 2, 1 / 3])


def test_no_function_ends_in_a_jump():
    potential = tabulated(SOUND_TAILS["a small step"])
    short_range = [
        lambda r: potential.local(r) + 2 / r,
        potential.core_density,
        *potential.channels[0].projectors,
    ]
    for function, cut in zip(short_range, (10, 1.9, 1.9), strict=True):
        values = function(FINE[cut - 0.3 < FINE])
        assert values[-1] == 0
        assert np.abs(np.diff(values[250:])).max() < 0.1 * function(np.array([cut - 0.01]))[0]
    species = species_of(potential, "lda")
    for spline in (species.neutral_potential, species.core, *species.projectors):
        assert abs(spline.samples[-1]) < 1e-12


def test_a_kink_that_the_radial_solver_misjudges_is_softened_all_the_same():
    """The projector ends abruptly inside an element; the reference has an element's edge there."""
    r = np.maximum(GRID, 1e-9)
    projector = r * (np.exp(-2 * r * r) + 2e-3)
    projector = (projector - 0.97 * projector[130] * (r / 1.3) ** 3) * (r < 1.305)
    scalar = ProjectorTables([0], projector[None], np.array([[8.0]]))
    potential = tabulated_potential(
        Tables("Mg", 2.0, GRID, clean_local(r), scalar, None, None, [2]), "own"
    )
    edges = [0, 0.3, 0.7, 1.1, 1.25, 1.3, 1.35, 1.6, 2.1, 2.9, 4.2, 6.4, 10, 17, 30]
    exact = solve_atom(potential, "lda", space=RadialSpace(edges)).energy
    softened = solved_atom(potential, "lda")
    assert abs(solve_atom(potential, "lda").energy - exact) > 5e-6
    assert softened.potential is not potential and softened.energy == pytest.approx(exact, abs=5e-6)
