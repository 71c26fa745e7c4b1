"""Real spherical harmonics, m = -l..l: their values, triple products and rotations."""

from functools import cache

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels.harmonics import MAX_L
from pufe_mpi.kernels.shells import PlacedShells, ShellTable
from pufe_mpi.kernels.spline import RadialSpline


def harmonics(l: int, directions: Array) -> Array:
    """Y_lm (..., 2l + 1) at unit vectors (..., 3)."""
    table = ShellTable([RadialSpline.of(np.ones_like, 2.0, l)])
    points = directions.reshape(-1, 3).T.copy()
    shell = PlacedShells(table, np.zeros((1, 3)), np.zeros((1, 3), np.int64), 2 * l + 1)
    return shell.values(points, np.ones(points.shape[1])).T.reshape(*directions.shape[:-1], -1)


@cache
def _sphere() -> tuple[Array, Array]:
    """Directions (n, 3) and weights (n,) that integrate polynomials of degree 2 MAX_L exactly."""
    azimuths = 2 * MAX_L + 1  # evenly spaced, at each of Gauss's heights
    heights, height_weights = np.polynomial.legendre.leggauss(MAX_L + 1)
    z = np.repeat(heights, azimuths)
    across = np.sqrt(1 - z * z) * np.exp(2j * np.pi * np.arange(len(z)) / azimuths)
    weights = np.repeat(height_weights, azimuths) * 2 * np.pi / azimuths
    return np.stack([across.real, across.imag, z], axis=1), weights


@cache
def gaunt(*momenta: int) -> Array:
    """∫ Y_l1m1 Y_l2m2 Y_l3m3, by (m1, m2, m3)."""
    directions, weights = _sphere()
    return np.einsum("p,pa,pb,pc->abc", weights, *(harmonics(l, directions) for l in momenta))


def rotation_matrices(l: int, rotations: Array) -> Array:
    """D (g, 2l + 1, 2l + 1) with Y(R x) = D Y(x), for orthogonal R (g, 3, 3)."""
    directions, weights = _sphere()
    turned = harmonics(l, directions @ rotations.transpose(0, 2, 1))
    return turned.transpose(0, 2, 1) @ (weights[:, None] * harmonics(l, directions))
