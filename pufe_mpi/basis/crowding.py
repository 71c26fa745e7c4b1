"""How many images of the atoms reach an element, from their density and before any is listed."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from pufe_mpi.basis.recipe import Recipe
from pufe_mpi.kernels.spline import RadialSpline
from pufe_mpi.mesh.mesh import CORNERS, Mesh
from pufe_mpi.mesh.shapes import serendipity
from pufe_mpi.model.crystal import Crystal


def volume_within(mesh: Mesh, radius: float) -> float:
    """Of all space within `radius` of an element, by Steiner's formula."""
    edges = mesh.edges
    faces = 2 * np.linalg.norm(np.cross(edges, np.roll(edges, 1, 0)), axis=1).sum()
    lengths = np.linalg.norm(edges, axis=1).sum()
    rounded = np.pi * lengths * radius**2 + 4 * np.pi / 3 * radius**3
    return float(mesh.element_volume + faces * radius + rounded)


def shell_functions(
    mesh: Mesh, crystal: Crystal, shells: Mapping[str, Sequence[RadialSpline]]
) -> float:
    """The mean number of the functions of the atoms' `shells` that reach an element."""
    return sum(
        atoms / crystal.volume * (2 * shell.l + 1) * volume_within(mesh, shell.radius)
        for symbol, atoms in Counter(crystal.symbols).items()
        for shell in shells[symbol]
    )


def basis_functions(recipe: Recipe, crystal: Crystal) -> float:
    """The mean number of basis functions on an element, or for a lattice sum a bound on it."""
    mesh = Mesh(crystal.cell, recipe.mesh)
    count = float(len(serendipity(recipe.order)))
    for symbol, atoms in Counter(crystal.symbols).items():
        for shell in recipe.shells[symbol]:
            if shell.support_radius is None:
                copies = volume_within(mesh, shell.spline.radius) / crystal.volume
            else:
                images = 4 * np.pi / 3 * shell.support_radius**3 / crystal.volume
                copies = len(CORNERS) * (
                    min(images, 1) if recipe.enrichment == "lattice-sum" else images
                )
            count += atoms * (2 * shell.spline.l + 1) * copies
    return count
