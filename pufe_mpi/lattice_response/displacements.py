"""Which atoms of a supercell to move, and which way."""

from itertools import accumulate
from typing import Any

import numpy as np

from pufe_mpi.arrays import Array

_PERIOD = 12  # the order of every crystallographic rotation divides this
# a direction with less weight in the moves' images would magnify their noise; the best is 1/3
_WEAK = 0.15


def choose_displacements(phonon: Any, distance: float) -> None:
    """As few as phonopy needs, each turned to keep more symmetry where that does as well.

    More symmetry needs fewer k-points.

    Each is made both ways even if the two are alike by symmetry, since the mesh does not have that
    symmetry.
    """
    phonon.generate_displacements(distance=1.0, is_plusminus=False)
    proposed = phonon.dataset["first_atoms"]
    axes = phonon.supercell.cell.T
    moves = []
    for atom in dict.fromkeys(move["number"] for move in proposed):
        rotations = axes @ phonon.symmetry.get_site_symmetry(atom) @ np.linalg.inv(axes)
        directions = _turned(
            np.array([move["displacement"] for move in proposed if move["number"] == atom]),
            rotations,
        )
        moves += [
            {"number": atom, "displacement": step * way}
            for way in directions
            for step in (distance, -distance)
        ]
    phonon.dataset = {"natom": len(phonon.supercell), "first_atoms": moves}


def _turned(directions: Array, rotations: Array) -> Array:
    """Each unit direction may give way to its projection on an axis or a mirror of the site."""
    projectors = np.mean(list(accumulate([rotations] * _PERIOD, np.matmul)), axis=0)
    for index in range(len(directions)):
        for way in projectors @ directions[index]:
            if (length := np.linalg.norm(way)) < 0.01:
                continue
            trial = directions.copy()
            trial[index] = way / length
            images = (trial @ rotations.swapaxes(1, 2)).reshape(-1, 3)
            spans = np.linalg.eigvalsh(images.T @ images / len(images))[0] > _WEAK
            if spans and _kept(trial[index], rotations) > _kept(directions[index], rotations):
                directions = trial
    return directions


def _kept(direction: Array, rotations: Array) -> int:
    return int(np.sum(np.abs(rotations @ direction - direction).max(1) < 1e-6))
