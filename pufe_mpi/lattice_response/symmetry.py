"""The space group that phonopy finds with the moments, and a crystal made to have it exactly."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.requirements import require
from pufe_mpi.units import ANGSTROM_PER_BOHR

TOLERANCE = 1e-3  # bohr: above the rounding in a structure file, and far below any real distortion


def load_phonopy() -> Any:
    return require("phonopy", "run pip install phonopy")


def handedness(crystal: Crystal) -> float:
    """1 for right-handed axes, and -1 for left-handed ones."""
    return float(np.sign(np.linalg.det(crystal.cell)))


def phonopy_atoms(crystal: Crystal, masses: Array | None = None) -> Any:
    """In Å, as phonopy's files are by default, and on right-handed axes, as its volumes need.

    A left-handed cell has its three vectors reversed, and its scaled positions with them. The atoms
    stay where they are, and a wave vector becomes its opposite, which has the same frequencies.
    """
    sign = handedness(crystal)
    return load_phonopy().structure.atoms.PhonopyAtoms(
        symbols=crystal.symbols,
        cell=sign * crystal.cell * ANGSTROM_PER_BOHR,
        scaled_positions=sign * crystal.scaled_positions,
        masses=np.ones(len(crystal.symbols)) if masses is None else masses,
        magnetic_moments=crystal.magmoms,
    )


@dataclass(frozen=True, eq=False)
class SpaceGroup:
    """Operation g takes atom a to `permutations[g, a]`, and turns vectors by `rotations[g]`."""

    rotations: Array
    permutations: Array

    def images(self, vectors: Array) -> Array:
        """What each operation makes of `vectors` (atoms, 3) on the atoms, (g, atoms, 3)."""
        return vectors[np.argsort(self.permutations)] @ self.rotations.swapaxes(1, 2)

    def driving(self, forces: Array) -> Array:
        """The part of `forces` (atoms, 3) that keeps the symmetry and the atoms' centre."""
        return self.images(forces - forces.mean(0)).mean(0)

    def characters(self) -> Array:
        """Of the atoms' displacements, less the three uniform ones."""
        kept = (self.permutations == np.arange(self.permutations.shape[1])).sum(1)
        return np.einsum("gii->g", self.rotations) * (kept - 1)

    def may_be_polar(self) -> bool:
        """Whether an optical mode transforms as a vector. If not, all Born charges are zero."""
        return bool(np.mean(self.characters() * np.einsum("gii->g", self.rotations)) > 0.5)


def primitive_matrix(crystal: Crystal, masses: Array) -> Array:
    """P, such that Pᵀ @ cell is the smallest cell that repeats elements, masses and moments."""
    import spglib

    moments = np.zeros(len(masses)) if crystal.magmoms is None else crystal.magmoms
    elements = np.unique(crystal.symbols, return_inverse=True)[1]
    traits = np.column_stack([elements, masses, moments])
    kinds = np.unique(traits, axis=0, return_inverse=True)[1].ravel()
    structure: Any = crystal.cell, crystal.scaled_positions, kinds
    with warnings.catch_warnings():
        # spglib is moving from returning None to raising
        warnings.simplefilter("ignore", DeprecationWarning)
        found = spglib.standardize_cell(structure, to_primitive=True, no_idealize=True)
    if found is None or len(found[2]) == len(kinds):
        return np.eye(3)
    matrix = np.linalg.inv(np.rint(crystal.cell @ np.linalg.inv(found[0]))).T
    return matrix * np.sign(np.linalg.det(matrix))


def spacious(crystal: Crystal) -> Crystal:
    """With the open axes so long that no operation can pair an atom with an image across them."""
    closed = np.array(crystal.pbc)
    extent = np.ptp(crystal.scaled_positions, axis=0)[~closed].max(initial=0)
    factors = np.where(closed, 1, max(1, 2.5 * extent))
    return replace(
        crystal,
        cell=factors[:, None] * crystal.cell,
        scaled_positions=crystal.scaled_positions / factors,
    )


def symmetrised(crystal: Crystal, tolerance: float) -> tuple[Crystal, SpaceGroup]:
    """The mean of `crystal` over the operations that hold within `tolerance` bohr, unturned."""
    import spglib

    atoms = phonopy_atoms(crystal)
    try:
        found = load_phonopy().structure.symmetry.Symmetry(
            atoms, symprec=tolerance * ANGSTROM_PER_BOHR
        )
    except (AssertionError, ValueError, getattr(spglib, "SpglibError", ValueError)):
        raise InputError(
            f"--tolerance = {tolerance:g}: no space group is found with it; try a smaller one"
        ) from None
    turns = found.symmetry_operations["rotations"]
    shifts = handedness(crystal) * found.symmetry_operations["translations"]
    permutations = found.atomic_permutations
    scaled = crystal.scaled_positions
    inverse = np.linalg.inv(crystal.cell)
    metric = (turns.swapaxes(1, 2) @ crystal.cell @ crystal.cell.T @ turns).mean(0)
    squares, axes = np.linalg.eigh(inverse @ metric @ inverse.T)
    cell = crystal.cell @ (axes * np.sqrt(squares)) @ axes.T
    misses = scaled[np.argsort(permutations)] @ turns.swapaxes(1, 2) + shifts[:, None] - scaled
    moves = (misses - np.rint(misses)).mean(0)
    # Rounding lets another machine find the saved runs.
    ideal = replace(
        crystal,
        cell=cell.round(11) + 0.0,
        scaled_positions=(scaled + moves - moves.mean(0)).round(12) + 0.0,
    )
    return ideal, SpaceGroup(cell.T @ turns @ np.linalg.inv(cell.T), permutations)
