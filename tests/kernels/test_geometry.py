"""The compiled searches: for the points of a graded rule, and for the atoms near an element."""

from itertools import product

import numpy as np
import pytest

from pufe_mpi.mesh.mesh import Mesh, SiteFinder
from pufe_mpi.mesh.rule import Grading


@pytest.mark.parametrize("foci", [[], [[0.4, 0.3, 0.02]], [[0.2, -0.1, 0.1], [0.5, 1.0, 0.01]]])
def test_a_grading_is_inverted(foci):
    grading = Grading(np.reshape(foci, (-1, 3)))
    x = np.linspace(0, 1, 23)
    t, slope = grading.forward(x)
    found, stretch = grading.inverse(t)
    np.testing.assert_allclose(found, x, atol=1e-12)
    np.testing.assert_allclose(stretch * slope, 1, atol=1e-10)


def test_every_image_within_the_radius_is_found():
    mesh = Mesh(np.diag([4.0, 5.0, 3.0]), (2, 3, 1))
    scaled = np.random.default_rng(0).uniform(-1, 2, (3, 3))
    radius = 4.5
    finder = SiteFinder(mesh, scaled, radius)
    for element, origin in enumerate(mesh.origins):
        lower = origin @ mesh.edges
        upper = (origin + 1) @ mesh.edges
        expected = {}
        for atom, shift in product(range(3), product(range(-4, 5), repeat=3)):
            position = (scaled[atom] + shift) @ mesh.cell
            distance = np.linalg.norm(position - np.clip(position, lower, upper))
            if distance < radius:
                expected[atom, *shift] = distance
        sites = finder.near(element)
        images = [(atom, *shift) for atom, shift in zip(sites.atoms, sites.shifts, strict=True)]
        assert sorted(images) == sorted(expected)
        np.testing.assert_allclose(sites.distances, [expected[i] for i in images], atol=1e-12)
        np.testing.assert_allclose(sites.places, (scaled[sites.atoms] + sites.shifts) * mesh.shape)
