"""The whole Brillouin zone, from its irreducible points."""

from itertools import permutations

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.model.kpoints import Sampling
from pufe_mpi.model.lattice import integer_box
from pufe_mpi.model.settings import KPointRequest

_BATCH = 32  # energies that are compared with all tetrahedra at once, to bound the memory


def monkhorst_pack_shift(grid: Array) -> Array:
    """The shift, in steps, of ASE's grids: those of even size avoid Γ."""
    return (grid + 1) % 2 / 2


def unfold(request: KPointRequest, sampling: Sampling, matrix: Array) -> tuple[Array, Array]:
    """Every point (k, 3) in ASE's order, and which point of `sampling` each is equivalent to.

    `sampling` was made for the cell `matrix @ cell`.
    """
    if request.grid is None:
        return sampling.points, np.arange(len(sampling.points))
    grid = np.array(request.grid)
    shift = np.array(request.shift)
    first = (1 - grid) / 2 + (shift - monkhorst_pack_shift(grid)) % 1.0
    steps = sampling.points @ sampling.symmetry.keeping_levels(matrix) * grid - first
    operation, point = np.nonzero((np.abs(steps - np.rint(steps)) < 1e-7).all(axis=2))
    addresses = np.rint(steps[operation, point]).astype(int)
    numbers = np.ravel_multi_index(tuple(addresses.T), tuple(grid), mode="wrap")
    irreducible = np.empty(grid.prod(), int)
    # Backwards, so that the identity has the last word.
    irreducible[numbers[::-1]] = point[::-1]
    return (integer_box(grid) + first) / grid, irreducible


def tetrahedra(irreducible: Array, cell: Array) -> tuple[Array, Array]:
    """The distinct tetrahedra (t, 4) of the grid `irreducible` (n1, n2, n3), and their shares (t,).

    Each box of the grid is cut into six around its shortest diagonal (Blöchl, Phys. Rev. B 49,
    16223).
    """
    diagonals = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]])
    lengths = np.linalg.norm(diagonals / irreducible.shape @ np.linalg.inv(cell).T, axis=1)
    shortest = diagonals[lengths.argmin()]
    corners = []
    for edges in permutations(np.diag(shortest)):
        offsets = np.cumsum([0 * shortest, *edges], axis=0)
        corners.append([np.roll(irreducible, offset, (0, 1, 2)).ravel() for offset in offsets])
    every = np.sort(np.concatenate(corners, axis=1).T, axis=1)
    distinct, counts = np.unique(every, axis=0, return_counts=True)
    return distinct, counts / counts.sum()


def states_below(
    levels: Array, corners: Array, shares: Array, energies: Array, weights: Array | None = None
) -> Array:
    """How many of the bands `levels` (k, bands) lie below each of the ascending `energies`.

    A band is linear in each tetrahedron. With `weights` (k, bands, n) the result is (energies, n),
    and a tetrahedron counts with the mean of its corners' weights.
    """
    count = np.zeros(len(energies) if weights is None else (len(energies), weights.shape[2]))
    for index, band in enumerate(levels.T):
        worth = shares if weights is None else shares[:, None] * weights[corners, index].mean(1)
        first, last = np.searchsorted(energies, [band.min(), band.max()], side="right")
        count[last:] += worth.sum(0)
        corner_levels = np.sort(band[corners], axis=1).T[:, None]
        for start in range(first, last, _BATCH):
            window = slice(start, min(start + _BATCH, last))
            count[window] += _fraction_below(corner_levels, energies[window, None]) @ worth
    return count


def _fraction_below(corner_levels: Array, e: Array) -> Array:
    """The part of a tetrahedron in which a linear function is below e; its corners ascend."""
    e1, e2, e3, e4 = corner_levels
    # equal corners spoil only the branches that are not taken
    with np.errstate(divide="ignore", invalid="ignore"):
        low = (e - e1) ** 3 / ((e2 - e1) * (e3 - e1) * (e4 - e1))
        bend = (e3 - e1 + e4 - e2) / ((e3 - e2) * (e4 - e2))
        cubic = (e2 - e1) ** 2 + 3 * (e - e1) * (e - e2) - bend * (e - e2) ** 3
        middle = cubic / ((e3 - e1) * (e4 - e1))
        high = 1 - (e4 - e) ** 3 / ((e4 - e1) * (e4 - e2) * (e4 - e3))
    return np.select([e >= e4, e <= e1, e <= e2, e <= e3], [1.0, 0.0, low, middle], high)
