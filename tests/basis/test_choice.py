"""From the atoms' surroundings to the tolerances, and from a tolerance to quadrature points."""

import numpy as np
import pytest
from crystals import Parts, alloy

from pufe_mpi.basis_choice.choice import nearness, resolve
from pufe_mpi.basis_choice.constants import NEARNESS
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.settings import BasisSettings


def dimer(distance, magmoms=None):
    return Crystal(
        20 * np.eye(3), ("N", "N"), np.array([[0, 0, 0], [distance / 20, 0, 0]]), magmoms
    )


def tolerance(crystal):
    return resolve(BasisSettings(), crystal, 1.0, 0.0, 1e-4).orbital_tolerance


@pytest.mark.parametrize("factor", [1, 4, 16])
def test_a_dimer_is_as_near_as_the_inverse_sixth_power_of_its_bond(factor):
    assert nearness(dimer((factor * NEARNESS[0]) ** (-1 / 6))) == factor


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


def test_points_grow_steadily_under_the_least_tolerance_that_is_judged():
    points = [
        Parts(alloy(basis={"quadrature_tolerance": each})).plan.layout.points
        for each in (1e-7, 1e-9)
    ]
    assert 1.5 < points[1] / points[0] < 3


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
