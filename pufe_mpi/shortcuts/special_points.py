"""A few k-points, and weights for them, that stand in well for a whole grid."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.model.lattice import atoms_near
from pufe_mpi.parallel import on_root
from pufe_mpi.scf.kohn_sham_map import KohnShamMap

_DECAY = 3.0  # bohr: the density matrix falls by e over about this distance
_REACH = 7 * _DECAY
_MISFIT = 6e-3  # of the points' sum against the grid's, over lattice vectors weighted by that decay
_LEAST_SAVING = 3  # k-points for each special one
_MOST_CANDIDATES = 2000


@dataclass(frozen=True, eq=False)
class SpecialPoints:
    """`chosen` among the k-points. K-point k follows `leaders[k]`, and counts with `weights[k]`."""

    chosen: Array
    leaders: Array
    weights: Array


def special_points_of(scf_map: KohnShamMap) -> SpecialPoints | None:
    """None, if the map has too few k-points to gain by any. All ranks ask at once."""
    system, solver = scf_map.system, scf_map.solver
    rotations = system.symmetry.keeping_levels(np.eye(3, dtype=int))
    arrays = solver.kpoints, scf_map.weights, rotations, system.layout.anchor.cell
    packed = [(np.asarray(array, float).tobytes(), array.shape) for array in arrays]
    return on_root(system.comm, lambda: _remembered(solver.strategy.groups, *packed))


@lru_cache(maxsize=1)
def _remembered(groups: int, *packed: tuple[bytes, tuple[int, ...]]) -> SpecialPoints | None:
    """A trajectory asks for the same ones again and again."""
    kpoints, weights, rotations, cell = (np.frombuffer(x).reshape(shape) for x, shape in packed)
    return choose_special_points(kpoints, weights, rotations, cell, groups)


def choose_special_points(
    kpoints: Array, weights: Array, rotations: Array, cell: Array, groups: int
) -> SpecialPoints | None:
    """Points and weights that sum the first symmetrised lattice waves as the grid does.

    `rotations` act on the k-points. The groups take k-points in turn, and each gets as many.
    """
    most = len(kpoints) // _LEAST_SAVING // groups * groups
    if most < 1 or len(kpoints) < 6:
        return None
    waves = _lattice_waves(kpoints, rotations, cell)
    chosen = _greedy_choice(waves, weights, groups, most)
    nearest = np.argmin((waves[chosen] ** 2).sum(1) - 2 * waves @ waves[chosen].T, 1)
    nearest[chosen] = range(len(chosen))
    followers = np.bincount(nearest, weights) + 1e-300
    misfit = weights @ waves - followers @ waves[chosen]
    fitted = followers + np.linalg.lstsq(waves[chosen].T, misfit, rcond=1e-4)[0]
    fitted = np.maximum(fitted, 0.2 * followers)
    factors = fitted / fitted.sum() / followers
    return SpecialPoints(chosen, chosen[nearest], weights * factors[nearest])


def _greedy_choice(waves: Array, weights: Array, groups: int, most: int) -> Array:
    """Each time the point that takes most off what those before it leave of the grid's sum."""
    stride = groups * (len(waves) // _MOST_CANDIDATES // groups) + 1
    candidates = np.arange(0, len(waves), stride)
    unspanned = waves[candidates]
    misfit = weights @ waves
    chosen: list[int] = []
    while len(chosen) < most:
        if len(chosen) >= 2 and len(chosen) % groups == 0 and np.linalg.norm(misfit) <= _MISFIT:
            break
        gains = unspanned @ misfit / (np.linalg.norm(unspanned, axis=1) + 1e-3)
        # Of points that serve alike, take the heaviest: it has the least symmetry.
        gains += 1e-6 * weights[candidates] + 1
        gains[(candidates % groups != len(chosen) % groups) | np.isin(candidates, chosen)] = 0
        best = int(np.argmax(np.round(gains, 10)))
        direction = unspanned[best] / (np.linalg.norm(unspanned[best]) + 1e-12)
        misfit = misfit - (misfit @ direction) * direction
        unspanned = unspanned - np.outer(unspanned @ direction, direction)
        chosen.append(int(candidates[best]))
    return np.array(chosen)


def _lattice_waves(kpoints: Array, rotations: Array, cell: Array) -> Array:
    """(k, stars): e^(ik·R) summed over a star of R, times the decay, over the root of its size."""
    reach = min(_REACH, 5 * abs(np.linalg.det(cell)) ** (1 / 3))
    reach = max(reach, 1.5 * np.linalg.norm(cell, axis=1).min())
    vectors = atoms_near(cell, np.zeros((1, 3)), np.zeros((1, 3)), reach)[2]
    steps = np.rint(vectors @ np.linalg.inv(cell))
    names = (steps @ rotations.transpose(0, 2, 1) @ [1e6, 1e3, 1]).min(0)
    _, stars, sizes = np.unique(names, return_inverse=True, return_counts=True)
    factors = np.exp(-np.linalg.norm(vectors, axis=1) / _DECAY) / np.sqrt(sizes[stars])
    by_star = factors[:, None] * (stars[:, None] == np.arange(len(sizes)))
    angles = 2 * np.pi * kpoints @ steps.T
    return (np.cos(angles) + np.sin(angles)) @ by_star
