"""The finite elements as a lattice: on a uniform mesh, waves make their matrices diagonal."""

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.mesh.shapes import Serendipity, gauss, matrices_1d, serendipity, shapes_1d

OFFSETS = np.indices((3, 3, 3)).reshape(3, -1).T - 1

_DIRECTIONS = 8  # over which the missed share of a planewave is averaged


def screened_kinetic(shapes: Serendipity, dual: Array, shift: float) -> Array:
    """The element matrix of -½∇² + shift, over the element's volume."""
    one = matrices_1d(shapes.order)
    return shapes.stiffness([one] * 3, dual.T @ dual) / 2 + shift * shapes.tensor(*[one[0, 0]] * 3)


def stencil(shapes: Serendipity, element_matrix: Array) -> Array:
    """(27, slots, slots): the coupling of a node's functions to those of the nodes at OFFSETS."""
    offsets = (shapes.corners[None] - shapes.corners[:, None] + 1) @ (9, 3, 1)
    couplings = np.zeros((27, shapes.per_node, shapes.per_node))
    np.add.at(couplings, (offsets, shapes.slots[:, None], shapes.slots), element_matrix)
    return couplings


def symbol(couplings: Array, angles: Array) -> Array:
    """(n, slots, slots): the matrix for waves whose phases gain `angles` (n, 3) at each node."""
    return np.tensordot(np.exp(1j * angles @ OFFSETS.T), couplings, 1)


def missed_fraction(order: int, spacing: float, wavenumbers: Array, shift: float) -> Array:
    """The share of a planewave's energy, q²/2 + shift, that cubes of this order and size miss.

    It is the mean over directions, and so gives the error of any function, averaged over its
    position in the mesh.
    """
    shapes = serendipity(order)
    couplings = stencil(shapes, screened_kinetic(shapes, np.eye(3) / spacing, shift))
    angles = (spacing * wavenumbers[:, None, None] * _spiral()).reshape(-1, 3)
    # The integrals of each wave with the 1D shapes, with an element's functions, and with a node's.
    x, w = gauss(order + 8 + int(spacing * wavenumbers.max() / 2))
    moments = np.exp(1j * angles[..., None] * x) @ (w[:, None] * shapes_1d(order, x)[0])
    products = np.prod([moments[:, d, shapes.indices[:, d]] for d in range(3)], axis=0)
    by_function = np.exp(-1j * angles @ shapes.corners.T) * products
    loads = by_function @ np.eye(shapes.per_node)[shapes.slots]
    solutions = np.linalg.solve(symbol(couplings, angles), loads[..., None])[..., 0]
    held = (loads.conj() * solutions).sum(axis=1).real
    mean_held = held.reshape(-1, _DIRECTIONS).mean(axis=1)
    return np.clip(1 - (wavenumbers**2 / 2 + shift) * mean_held, 0, 1)


def _spiral() -> Array:
    """(_DIRECTIONS, 3): unit vectors, spread over a hemisphere by the golden angle."""
    heights = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    azimuths = np.pi * (3 - np.sqrt(5)) * np.arange(_DIRECTIONS) + 0.3
    radii = np.sqrt(1 - heights**2)
    return np.stack([radii * np.cos(azimuths), radii * np.sin(azimuths), heights], axis=1)
