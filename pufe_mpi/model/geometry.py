"""Checks that a cell and its atoms can be a crystal."""

import warnings

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.lattice import atoms_near, reduction
from pufe_mpi.model.limits import MAX_CELL_LENGTH, MAX_COORDINATE, MIN_CELL_LENGTH, MIN_DISTANCE

_SUSPICIOUS_DISTANCE = 0.5  # bohr: a third of the shortest bond, that of H2
_BATCH = 256  # atoms; thousands of them on one spot are refused before all their pairs are listed


def check_cell(cell: Array) -> None:
    """Refuses a cell (3, 3), in bohr, that is flat, tiny or huge."""
    volume = abs(np.linalg.det(cell))
    sides = np.linalg.norm(cell, axis=1)
    if not (volume > 1e-12 * sides.prod() and sides.min() > 1e-6):
        raise InputError(
            f"structure.cell is flat: its volume is {volume:.3g} bohr³; "
            "give three vectors that do not lie in one plane"
        )
    lengths = np.linalg.norm(reduction(cell) @ cell, axis=1)
    if lengths.min() < MIN_CELL_LENGTH:
        raise InputError(
            f"structure.cell is flat or too small: it repeats after {lengths.min():.3g} bohr, "
            f"below the limit of {MIN_CELL_LENGTH:g}; check the three vectors and their units"
        )
    if lengths.max() > MAX_CELL_LENGTH:
        raise InputError(
            f"structure.cell is {lengths.max():.4g} bohr long, "
            f"above the limit of {MAX_CELL_LENGTH:g}; check its units"
        )


def check_distances(crystal: Crystal) -> None:
    """Refuses atoms that coincide, also with an image, and warns of those that nearly do."""
    positions = crystal.scaled_positions
    if np.abs(positions).max() > MAX_COORDINATE:
        raise InputError(
            f"an atom lies more than {MAX_COORDINATE:g} cells from the origin; check the positions"
        )
    shortest = np.inf
    pair = ""
    for start in range(0, len(positions), _BATCH):
        centre, atom, vectors = atoms_near(
            crystal.cell, positions[start : start + _BATCH], positions, _SUSPICIOUS_DISTANCE
        )
        distances = np.where(centre + start == atom, np.inf, np.linalg.norm(vectors, axis=1))
        closest = distances.argmin()
        if distances[closest] < shortest:
            shortest = distances[closest]
            first, second = (
                f"{i + 1} ({crystal.symbols[i]})" for i in (centre[closest] + start, atom[closest])
            )
            pair = f"atoms {first} and {second}"
        if shortest < MIN_DISTANCE:
            raise InputError(
                f"{pair} coincide: they are {shortest:.2g} bohr apart, "
                "counting periodic images; remove or move one"
            )
    if pair:
        message = f"{pair} are only {shortest:.2g} bohr apart; check the positions and their units"
        warnings.warn(message, PufeWarning, stacklevel=2)
