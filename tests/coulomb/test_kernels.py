"""Open boundaries against the closed forms for Gaussian charges."""

import numpy as np
import pytest
from crystals import graded_grid, grid_points
from mpi4py import MPI
from scipy.special import erf, erfc, exp1

from pufe_mpi.coulomb.kernels import CoulombKernel, SlabKernel
from pufe_mpi.coulomb.poisson import PoissonSpace

COMMS = pytest.mark.parametrize(
    "comm", [MPI.COMM_SELF, pytest.param(MPI.COMM_WORLD, marks=pytest.mark.mpi)], ids="1n"
)


@COMMS
@pytest.mark.parametrize(
    ("sides", "shape"), [((10, 11, 12), (3, 3, 3)), ((60, 10, 10), (15, 3, 3))]
)
def test_an_isolated_ion(sides, shape, comm):
    grid = graded_grid(np.diag(sides).astype(float), shape, 20, comm)
    charges = np.array([3.0, -1.0])
    centres = np.array([[4.6, 5.0, 4.7], np.array(sides) - 4.8])
    r = np.linalg.norm(grid_points(grid) - centres[..., None], axis=1)
    apart = np.linalg.norm(centres[0] - centres[1])

    kernel = CoulombKernel(PoissonSpace(grid, 14, [False] * 3), 1e-14)

    field = kernel.solve(charges @ np.exp(-(r**2)) / np.pi**1.5)

    exact = (
        charges @ charges / np.sqrt(2 * np.pi) + charges.prod() * erf(apart / np.sqrt(2)) / apart
    )
    assert field.energy == pytest.approx(exact, abs=5e-7)
    np.testing.assert_allclose(field.potential, charges @ (erf(r) / r), atol=3e-5)
    line = [np.array([-30, -2, -0.1, 1.3, count + 0.5, count + 4]) for count in shape]
    r = np.linalg.norm(grid.mesh.points(*line) - centres[..., None], axis=1)
    np.testing.assert_allclose(
        kernel.sample(field, line).ravel(), charges @ (erf(r) / r), atol=1e-4
    )


@COMMS
@pytest.mark.parametrize(("axis", "width"), [(0, 5.0), (1, 80.0), (2, 5.0)])
def test_a_polar_slab_in_an_oblique_cell(axis, width, comm):
    """A dipole layer, and a wave along the plane, each with the profile e^(-z²)."""
    cell = np.roll([[0, 0, 13.0], [width, 0, 0], [0.4 * width, 0.9 * width, 0]], axis, 0)
    grid = graded_grid(cell, tuple(np.roll([4, 1, 2], axis)), 20, comm)
    area = 0.9 * width**2
    wave = 2 * np.pi * np.linalg.inv(cell)[:, axis - 1]
    points = grid_points(grid)
    g = np.linalg.norm(wave)
    z = points[2] - np.array([[5.0], [7.5]])
    along = np.cos(wave @ points + 0.3)
    sheets = np.exp(-(z**2)) / np.sqrt(np.pi) / area
    kernel = SlabKernel(PoissonSpace(grid, 12, np.arange(3) != axis), 1e-14)

    field = kernel.solve(sheets[0] - sheets[1] + sheets[0] * along)

    layer = -2 * np.pi * np.array([1, -1]) @ (z * erf(z) + np.exp(-(z**2)) / np.sqrt(np.pi))
    profile = (
        np.pi
        / g
        * np.exp(g**2 / 4)
        * sum(np.exp(s * g * z[0]) * erfc(g / 2 + s * z[0]) for s in (1, -1))
    )
    np.testing.assert_allclose(area * field.potential, layer + profile * along, atol=2e-4)
    of_layer = (
        2 * np.pi * (2.5 * erf(2.5 / np.sqrt(2)) + np.sqrt(2 / np.pi) * (np.exp(-(2.5**2) / 2) - 1))
    )
    of_wave = np.pi / (2 * g) * np.exp(g**2 / 2) * erfc(g / np.sqrt(2))
    assert area * field.energy == pytest.approx(of_layer + of_wave, rel=2e-6)


def test_a_polar_wire():
    """Two lines of opposite charge, each with the profile e^(-ρ²)."""
    grid = graded_grid(np.diag([12.0, 3.0, 11.0]), (3, 1, 3), 20)
    centres = np.array([[5.0, 5.0], [7.0, 6.0]])
    rho2 = ((grid_points(grid)[::2] - centres[..., None]) ** 2).sum(1)

    field = CoulombKernel(PoissonSpace(grid, 14, [False, True, False]), 1e-14).solve(
        [1, -1] @ np.exp(-rho2) / np.pi
    )

    assert field.energy == pytest.approx(
        3 * (np.log(5 / 2) + exp1(5 / 2) + np.euler_gamma), rel=2e-6
    )
    np.testing.assert_allclose(field.potential, [-1, 1] @ (np.log(rho2) + exp1(rho2)), atol=1e-4)
