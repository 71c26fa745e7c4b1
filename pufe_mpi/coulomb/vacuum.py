"""How much vacuum open boundaries need, and what a density shows of itself there.

Orbitals are periodic in the box. One whose density falls as e^(-2κx) is then lowered or raised by
about κ times the free density's integral over the faces.
"""

from collections.abc import Callable, Mapping

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.atom.species import Species
from pufe_mpi.mesh.grid import Grid
from pufe_mpi.model.box import Box
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.limits import MIN_VACUUM
from pufe_mpi.parallel import summed

MOST_VACUUM = 20.0  # bohr, unless the user asks for more
_BONDED_TAIL = 0.3  # of a free atom's: bonds draw the density in
_TYPICAL_RATE2 = 0.5  # κ², in 1/bohr², of a neutral molecule's highest level
_LAYER = 3.0  # bohr: the depth under the faces within which electrons count as an error
# Ha for an electron in the layer: within a factor of two for any κ from 0.3 to 1
_LAYER_ENERGY = 0.1


def allowed_error(accuracy: float) -> float:
    """The box's share, in Ha/atom. It is capped, as dipoles and work functions need the tails."""
    return min(0.1 * accuracy, 2e-5)


def first_margin(
    crystal: Crystal, species: Mapping[str, Species], charge: float, accuracy: float
) -> float:
    """The vacuum, in bohr, that the free atoms' tails suggest. A cation's fall faster.

    An anion gets more only once its last electron is known to be bound, for otherwise that would
    leave.
    """
    tight = Box.around(crystal, 0.0)
    heights: Array = crystal.positions @ tight.axes.T - tight.lower
    depths = np.hstack([heights, tight.lengths - heights])
    symbols = np.array(crystal.symbols)
    ion_radius = 4 + np.linalg.norm(tight.lengths) / 2
    decay_factor = np.sqrt(1 + 2 * max(charge, 0) / ion_radius / _TYPICAL_RATE2)
    for margin in np.arange(MIN_VACUUM, MOST_VACUUM, 0.25):
        error = 0.0
        for symbol, kind in species.items():
            r = decay_factor * margin + depths[symbols == symbol]
            tails = np.max([orbital(r) ** 2 for orbital in kind.orbitals.values()], 0)
            error += _BONDED_TAIL * kind.outer_electrons * np.sum(tails * r / 4)
        if error < allowed_error(accuracy) * len(symbols):
            return float(margin)
    return MOST_VACUUM


def box_error(grid: Grid, density: Array, box: Box) -> float:
    """In Ha, from the electrons in a layer under the faces; an odd orbital has none on them."""

    def layer(x: Array, length: float) -> Array:
        return np.clip(1 - (np.minimum(x, 1 - x) * length / _LAYER) ** 2, 0, None) ** 2

    return _LAYER_ENERGY * float(_along_open_axes(grid, np.abs(density), box, layer).sum())


def dipole(grid: Grid, excess: Array, box: Box, charge: float) -> Array:
    """The dipole (3,) along the open axes, in e bohr and about the user's origin.

    It comes from the `excess` δn alone, since the reference atoms have none.
    """
    about_centre = -_along_open_axes(grid, excess, box, lambda x, length: (x - 0.5) * length)
    return (about_centre + charge * (box.lower + box.lengths / 2)) @ box.axes


def _along_open_axes(
    grid: Grid, field: Array, box: Box, weight: Callable[[Array, float], Array]
) -> Array:
    """For each open axis, ∫ field × weight(lattice coordinate, the box's length)."""
    sums = np.zeros(len(box.lengths))
    for index, cube in enumerate(grid.cubes(field * grid.weights)):
        coordinates = grid.coordinates(index)
        for place, axis in enumerate(np.flatnonzero(~box.periodic)):
            line = cube.sum((axis - 1, axis - 2))
            scaled = coordinates[axis] / grid.mesh.shape[axis]
            sums[place] += line @ weight(scaled, box.lengths[place])
    return summed(grid.comm, sums)
