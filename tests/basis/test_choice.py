"""From the atoms' surroundings to the tolerances, and from a tolerance to quadrature points."""

import numpy as np
import pytest
from crystals import Parts, alloy

from pufe_mpi.basis_choice.choice import resolve
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.settings import BasisSettings


def dimer(distance, magmoms=None):
    return Crystal(
        20 * np.eye(3), ("N", "N"), np.array([[0, 0, 0], [distance / 20, 0, 0]]), magmoms
    )


def tolerance(crystal):
    return resolve(BasisSettings(), crystal, 1.0, 0.0, 1e-4).orbital_tolerance


def test_the_choice_does_not_depend_on_how_a_crystal_is_written_down():
    """Turned, shifted, and with its atoms in another order; they are more than one batch."""
    rng = np.random.default_rng(0)
    nodes = np.indices((8, 8, 3)).reshape(3, -1).T
    places = (nodes + rng.uniform(-0.15, 0.15, nodes.shape)) / [8, 8, 3]
    places[1] = places[0] + [0.04, 0, 0]  # one short bond, which a batch must not lose
    cell, symbols = np.diag([32.0, 32.0, 12.0]), ("N",) * len(nodes)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    first, second = (
        resolve(BasisSettings(), crystal, 1.0, 0.0, 1e-4)
        for crystal in (
            Crystal(cell, symbols, places),
            Crystal(cell @ turn, symbols, places[::-1] + rng.random(3)),
        )
    )
    assert first == second


def test_short_bonds_and_moments_ask_for_more_radial_functions():
    assert (
        tolerance(dimer(2.0))
        < tolerance(dimer(5.0, np.ones(2)))
        < tolerance(dimer(5.0))
        == tolerance(dimer(7.0))
    )


@pytest.mark.parametrize("distance", [1.8, 4.0])
@pytest.mark.parametrize("repeats", [1, 3])
def test_a_tighter_aim_never_asks_for_fewer_radial_functions(distance, repeats):
    """Refinement relies on it, in small cells and in large ones."""
    nodes = np.indices((repeats,) * 3).reshape(3, -1).T
    places = np.vstack([nodes, nodes + [distance / 8, 0, 0]]) / repeats
    crystal = Crystal(8.0 * repeats * np.eye(3), ("N",) * len(places), places)
    chosen = [
        resolve(BasisSettings(), crystal, 1.0, 0.0, aim).orbital_tolerance
        for aim in np.geomspace(1e-2, 1e-6, 17)
    ]
    assert (np.diff(chosen) < 0).all()


def test_a_tighter_quadrature_integrates_better_even_under_the_least_tolerance_that_is_judged():
    """The reference densities hold the valence electrons exactly: three of Al, and one of Li."""
    errors = []
    for quadrature in (1e-4, 1e-7, 1e-10):
        system = Parts(alloy(basis={"quadrature_tolerance": quadrature})).functional.system
        errors.append(abs(system.grid.integrate(system.reference) - 4))
    assert errors[0] > errors[1] > errors[2]


def test_two_images_of_a_function_in_one_element_both_count_at_gamma():
    basis, gamma = {"cutoff_radius": 6.0, "mesh": [1, 2, 2]}, np.zeros(3)
    alone, among = (
        Parts(alloy(basis=basis, kpoints={"points": k})) for k in ([gamma], [gamma, [0.3, 0, 0]])
    )
    assert alone.basis.pairs.gamma_only and not among.basis.pairs.gamma_only
    assert any(len(set(rows)) < len(rows) for rows, _ in alone.basis.functions)
    np.testing.assert_allclose(
        *(each.matrix(each.basis.overlap, gamma) for each in (alone, among)), atol=1e-12
    )
