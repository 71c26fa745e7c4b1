import numpy as np
import pytest
from crystals import graded_grid, grid_points
from mpi4py import MPI

from pufe_mpi.analysis.voxels import voxel_averages, voxel_counts
from pufe_mpi.model.lattice import reduction


@pytest.mark.parametrize(
    "skew", [np.eye(3), np.array([[1, 0, 0], [2, 1, 0], [0, 0, 1]]), np.tril(np.ones((3, 3)))]
)
def test_voxels_hold_the_means_of_a_wave_in_the_users_cell(skew):
    cell = skew @ np.diag([4.0, 5.0, 7.0])
    matrix = reduction(cell)
    comm = MPI.COMM_WORLD
    grid = graded_grid(matrix @ cell, (1, 2, 3), 32, comm)
    wave = 2 * np.pi / np.array([4.0, -5.0, 7.0])
    field = 2 + np.sin(wave @ grid_points(grid) + 1)

    counts = voxel_counts(cell, matrix, 0.6)
    means = voxel_averages(grid, field, counts, matrix)

    points = np.moveaxis(np.indices(counts), 0, -1) / counts @ cell
    damping = np.sinc(matrix @ cell @ wave / (2 * np.pi * counts)).prod()
    assert means == pytest.approx(2 + damping * np.sin(points @ wave + 1), abs=1e-7)
    sharp = np.random.default_rng(comm.rank).random(grid.size) ** 50
    assert voxel_averages(grid, sharp, counts, matrix).mean() * 140 == pytest.approx(
        grid.integrate(sharp), rel=1e-11
    )
