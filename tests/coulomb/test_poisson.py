"""Poisson's equation for a sum of waves, whose potentials are 4π/G² times themselves."""

import numpy as np
import pytest
from crystals import TRICLINIC, graded_grid, grid_points
from mpi4py import MPI

from pufe_mpi.coulomb.poisson import PoissonSpace

WAVES = np.array([[1, 0, 0], [1, -1, 1], [0, 1, 2]])
AMPLITUDES = np.array([0.3, -0.2, 0.1])


@pytest.mark.parametrize(
    "comm", [MPI.COMM_SELF, pytest.param(MPI.COMM_WORLD, marks=pytest.mark.mpi)], ids=["1", "n"]
)
@pytest.mark.parametrize(
    "cell", [np.diag([4.0, 5.0, 6.0]), TRICLINIC], ids=["orthogonal", "triclinic"]
)
def test_the_potential_energy_and_field_of_waves(cell, comm):
    grid = graded_grid(cell, (1, 2, 3), 28, comm)
    volume = np.linalg.det(cell)
    vectors = 2 * np.pi * WAVES @ np.linalg.inv(cell).T
    waves = np.cos(vectors @ grid_points(grid) + 0.4)
    heights = 4 * np.pi * AMPLITUDES / (vectors**2).sum(1)
    space = PoissonSpace(grid, 13)

    # the mean is cancelled by a uniform background
    density = space.analyse(0.7 + AMPLITUDES @ waves)
    potential = space.solve(density, 1e-16)

    np.testing.assert_allclose(space.synthesise(potential), heights @ waves, atol=1e-6)
    assert space.energy(density, potential) == pytest.approx(
        volume * AMPLITUDES @ heights / 4, rel=1e-10
    )
    np.testing.assert_allclose(
        space.field_tensor(potential), volume * vectors.T * heights**2 @ vectors / 2, atol=1e-7
    )
