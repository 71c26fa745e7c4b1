"""What a structure file, or an ASE Atoms object, says."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.model.settings import CellTarget

_ROUNDING = 1e-3  # of a sum of charges, and of an occupancy


@dataclass(eq=False)
class Contents:
    """`structure` and `model` hold keys of those sections of an input, which has the last word.

    `obstacles` are refusals and `doubts` are warnings, each under the key of the input that lifts
    it. `unused` names the settings that are not read, each with the key or section of the input
    that stands in for it, if there is one. `constraints` names those that structure.fixed cannot
    express. `guessed` gives the label of each element that another reading would change.
    """

    structure: dict[str, Any]
    model: dict[str, Any] = field(default_factory=dict)
    obstacles: dict[str, str] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)
    unused: dict[str, str] = field(default_factory=dict)
    constraints: list[str] = field(default_factory=list)
    guessed: dict[str, str] = field(default_factory=dict)
    # structure.magmoms are fractions of each atom's valence charge
    moments_per_electron: bool = False
    noncollinear: bool = False  # asked for by name, so parallel moments stay vectors
    frames: int = 1  # the structures in the file, of which this is the last
    cell_target: CellTarget = CellTarget()

    def cannot(self, statement: str, key: str) -> None:
        self.obstacles[key] = f"{statement} is not supported; remove it, or give {key} in its place"

    def set_charge(self, charge: float, name: str) -> None:
        """The charge of the whole cell. A second statement of it must agree with the first."""
        charge = float(np.rint(charge) if abs(charge - np.rint(charge)) <= _ROUNDING else charge)
        earlier = self.model.setdefault("charge", charge)
        if abs(earlier - charge) > _ROUNDING:
            self.obstacles["model.charge"] = (
                f"the charge is {earlier:g}, but {charge:g} by {name}; "
                "correct one, or give model.charge"
            )

    def set_moments(self, moments: Any) -> None:
        """Numbers or vectors, which turn spin on unless all are zero."""
        if np.any(moments):
            self.structure["magmoms"] = np.asarray(moments, float).tolist()

    def aim_cell(self, **statements: Any) -> None:
        """Sets fields of `cell_target`."""
        self.cell_target = replace(self.cell_target, **statements)

    def leave_cell_free(self, constraint: str) -> None:
        """Notes a constraint on the cell that a relaxation here does not keep."""
        self.aim_cell(unused=(*self.cell_target.unused, constraint))

    def hold(self, atoms: Sequence[int] | Array, axes: Array) -> None:
        """Keep `atoms` from moving along the lattice vectors where `axes` (3,) is True."""
        if len(atoms) and axes.any():
            free = np.zeros((len(self.structure["symbols"]), 3), bool)
            self.structure.setdefault("fixed", free)[atoms] |= axes

    def confine(self, atoms: Sequence[int] | Array, free: Array, name: str) -> None:
        """Let `atoms` move only in the span of the orthonormal Cartesian rows of `free`."""
        cell = completed(np.array(self.structure.get("cell", np.zeros((3, 3))), float))
        outside: Array = cell - cell @ free.T @ free
        inside = np.linalg.norm(outside, axis=1) <= 1e-6 * np.linalg.norm(cell, axis=1)
        if inside.sum() == len(free):
            self.hold(atoms, ~inside)
        elif name not in self.constraints:
            self.constraints.append(name)

    def hold_reduced(self, held: Array) -> None:
        """`held` (atoms, 3) is True where a coordinate along a lattice vector must stay."""
        for mask in np.unique(held, axis=0):
            self.hold(np.flatnonzero((held == mask).all(axis=1)), mask)

    def hold_cartesian(self, held: Array, name: str) -> None:
        """`held` (atoms, 3) is True where a Cartesian coordinate must stay."""
        for mask in np.unique(held, axis=0):
            self.confine(np.flatnonzero((held == mask).all(axis=1)), np.eye(3)[~mask], name)


def completed(cell: Array) -> Array:
    """`cell` with unit vectors, perpendicular to the others, in place of those that are zero."""
    missing = ~cell.any(axis=1)
    cell = cell.copy()
    if missing.any():
        cell[missing] = np.eye(3) if missing.all() else np.linalg.svd(cell)[2][3 - missing.sum() :]
    return cell


def check_occupancy(site: str, occupancy: float) -> None:
    if not abs(occupancy - 1) <= _ROUNDING:
        raise InputError(
            f"site {site} has the partial occupancy {occupancy:g}; "
            "build an ordered supercell with whole atoms"
        )


def warn(message: str) -> None:
    warnings.warn(message, PufeWarning, stacklevel=2)
