"""The one component that a collinear functional sees of a vector magnetisation."""

import numpy as np
import pytest

from pufe_mpi.xc.noncollinear import local_moment

AXIS = np.array([2.0, -1.0, 2.0]) / 3


@pytest.mark.parametrize("axis", [None, AXIS])
def test_the_direction_is_the_derivative(axis):
    vectors, change = np.random.default_rng(0).normal(size=(2, 3, 500))
    vectors[:, :100] -= 0.99 * np.outer(AXIS, AXIS @ vectors[:, :100])  # where the sign turns
    slope = (
        local_moment(vectors + 1e-7 * change, axis)[0]
        - local_moment(vectors - 1e-7 * change, axis)[0]
    ) / 2e-7
    np.testing.assert_allclose((local_moment(vectors, axis)[1] * change).sum(0), slope, atol=1e-5)


def test_a_tilted_moment_keeps_its_size_and_takes_the_sign_of_the_axis():
    tilted = np.array([[0.0, 0.28, 0.96], [0.28, 0.0, -0.96], [0.0, 0.0, -2.0]]).T
    np.testing.assert_allclose(local_moment(tilted, np.eye(3)[2])[0], [1, -1, -2], rtol=1e-8)


@pytest.mark.parametrize("axis", [None, AXIS])
def test_no_magnetisation_is_safe(axis):
    size, direction = local_moment(np.zeros((3, 1)), axis)
    assert size == 0
    assert np.linalg.norm(direction) < 1 + 1e-12
