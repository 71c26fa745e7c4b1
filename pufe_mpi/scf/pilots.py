"""Pilots: a few k-points that stand in for the grid in most SCF steps.

A step on the whole grid notes how its state and levels differ from the pilots'. Later steps add
those differences, so they lead to the whole grid's solution. Only a step on the whole grid counts
as converged.
"""

from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.model.lattice import atoms_near

_DECAY = 3.0  # bohr: the density matrix falls by e over about this distance
_REACH = 7 * _DECAY
_MISFIT = 6e-3  # of the pilots' sum against the grid's, over lattice vectors weighted by that decay
_LEAST_SAVING = 3  # k-points for each pilot
_MOST_CANDIDATES = 2000
# Ha/atom: the residual at which the pilots are first checked against the whole grid
_FIRST_CHECK = 3e-5
# In a metal longer than this, in bohr, the pilots misplace charge far away, and that check comes up
# to so much sooner.
_LONG, _MOST_HASTE = 10.0, 300.0
_NEXT_CHECK = 1e-4  # of the residual that a check found: the next one is due
_MOST_STEPS = 12  # between checks
# Pilots are given up if the first check corrects them by more, in Ha/atom, or a later one by this
# much of the last.
_WORST_CORRECTION, _LEAST_GAIN = 1e-3, 0.03


@dataclass(frozen=True, eq=False)
class Pilots:
    """`chosen` are the pilots among the k-points. K-point k follows `leaders[k]`, and counts with
    `weights[k]`."""

    chosen: Array
    leaders: Array
    weights: Array

    def gathered(self, occupations: Array) -> Array:
        """Weights × `occupations` (spins, k, bands), moved to each k-point's leader."""
        gathered = np.zeros_like(occupations)
        np.add.at(
            gathered.swapaxes(0, 1),
            self.leaders,
            (occupations * self.weights[:, None]).swapaxes(0, 1),
        )
        return gathered


class Schedule:
    """Which steps solve the whole grid. Residuals and the `goal` are in Ha, for a cell of `atoms`
    and of this `length`.

    Pilots serve after a check only if they are `lasting`. From a `guessed` state, the first step is
    a check.
    """

    def __init__(
        self,
        pilots: Pilots | None,
        lasting: bool,
        guessed: bool,
        goal: float,
        atoms: int,
        length: float,
    ) -> None:
        self.pilots = pilots if lasting or not guessed else None
        self._lasting = lasting
        self._goal = goal
        self._haste = float(np.clip((length / _LONG) ** 4, 1, _MOST_HASTE))
        self._due = _FIRST_CHECK * atoms
        self._last = 0
        self._most_correction = _WORST_CORRECTION * atoms
        self._guessed = guessed

    def few(self, step: int, residual: float, metal: bool) -> Pilots | None:
        """The pilots, unless this `step` takes the whole grid."""
        due = self._due * (self._haste if metal and not self._last else 1)
        checks = self._guessed if step == 1 else residual <= due or step == self._last + _MOST_STEPS
        return None if checks else self.pilots

    def check_tolerance(self, residual: float, usual: float) -> float:
        """The eigensolver's, in a check: it must hold until the next."""
        return max(_NEXT_CHECK * residual if self._lasting else 0.1 * usual, 0.4 * self._goal)

    def checked(self, step: int, residual: float, correction: float, needless: bool) -> None:
        """A check has changed the pilots' correction by this energy. They are `needless` if all
        k-points are cheap."""
        misled = correction > self._most_correction or (
            self._last and step == self._last + _MOST_STEPS
        )
        self.pilots = self.pilots if self._lasting and not (misled or needless) else None
        self._due = max(_NEXT_CHECK * residual, 2 * self._goal)
        self._last = step
        self._most_correction = max(_LEAST_GAIN * correction, 10 * self._goal)


def choose_pilots(
    kpoints: Array, weights: Array, rotations: Array, cell: Array, groups: int
) -> Pilots | None:
    """Points and weights that sum the first symmetrised lattice waves as the grid does, as special
    points do.

    `rotations` act on the k-points. The groups take k-points in turn, and each gets as many pilots.
    """
    most = len(kpoints) // _LEAST_SAVING // groups * groups
    if most < 1 or len(kpoints) < 6:
        return None
    stride = groups * (len(kpoints) // _MOST_CANDIDATES // groups) + 1
    waves = _lattice_waves(kpoints, rotations, cell)
    chosen = list[int]()
    candidates = np.arange(0, len(kpoints), stride)
    misfit = weights @ waves
    free = waves[candidates]
    while len(chosen) < most and (
        len(chosen) % groups or len(chosen) < 2 or np.linalg.norm(misfit) > _MISFIT
    ):
        # Of points that serve alike, take the heaviest: it has the least symmetry.
        gains = (
            free @ misfit / (np.linalg.norm(free, axis=1) + 1e-3) + 1e-6 * weights[candidates] + 1
        )
        gains *= (candidates % groups == len(chosen) % groups) & ~np.isin(candidates, chosen)
        best = int(np.argmax(np.round(gains, 10)))
        direction = free[best] / (np.linalg.norm(free[best]) + 1e-12)
        misfit = misfit - (misfit @ direction) * direction
        free = free - np.outer(free @ direction, direction)
        chosen.append(int(candidates[best]))
    nearest = np.argmin((waves[chosen] ** 2).sum(1) - 2 * waves @ waves[chosen].T, 1)
    nearest[chosen] = range(len(chosen))
    own = np.bincount(nearest, weights) + 1e-300
    fitted = (
        own + np.linalg.lstsq(waves[chosen].T, weights @ waves - own @ waves[chosen], rcond=1e-4)[0]
    )
    fitted = np.maximum(fitted, 0.2 * own)
    return Pilots(
        np.array(chosen),
        np.array(chosen)[nearest],
        weights * (fitted / fitted.sum() / own)[nearest],
    )


def _lattice_waves(kpoints: Array, rotations: Array, cell: Array) -> Array:
    """(k, waves): e^(ik·R) averaged over each star of R, times the decay and the root of the star's
    size."""
    reach = max(
        min(_REACH, 5 * abs(np.linalg.det(cell)) ** (1 / 3)),
        1.5 * np.linalg.norm(cell, axis=1).min(),
    )
    vectors = atoms_near(cell, np.zeros((1, 3)), np.zeros((1, 3)), reach)[2]
    steps = np.rint(vectors @ np.linalg.inv(cell))
    names = (steps @ rotations.transpose(0, 2, 1) @ [1e6, 1e3, 1]).min(0)
    _, stars, sizes = np.unique(names, return_inverse=True, return_counts=True)
    factors = np.exp(-np.linalg.norm(vectors, axis=1) / _DECAY) / np.sqrt(sizes[stars])
    angles = 2 * np.pi * kpoints @ steps.T
    return (np.cos(angles) + np.sin(angles)) @ (
        factors[:, None] * (stars[:, None] == np.arange(len(sizes)))
    )
