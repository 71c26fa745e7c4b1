"""The space group of a crystal, and averages over it."""

import warnings
from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import PufeWarning
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.lattice import atoms_near, unimodular_inverse

SYMMETRY_TOLERANCE = 1e-5  # bohr: far below the displacements of finite differences
_MATCH_RADIUS = 1e-2  # bohr: above the tolerance, and below any distance between atoms


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Operations x' = W x + t on the scaled coordinates of the reduced cell, the identity first.

    Operation g takes atom a to atom `permutations[g, a]`. Each rotation appears once: a supercell's pure translations
    are left out, because every k-point's density has them already. So the operations are a group up to those.
    """

    rotations: Array  # (g, 3, 3) int
    translations: Array  # (g, 3)
    permutations: Array  # (g, atoms) int

    @classmethod
    def identity(cls, atoms: int) -> "Symmetry":
        return cls(np.eye(3, dtype=np.int64)[None], np.zeros((1, 3)), np.arange(atoms)[None])

    def __len__(self) -> int:
        return len(self.rotations)

    def subset(self, kept: Array) -> "Symmetry":
        return Symmetry(self.rotations[kept], self.translations[kept], self.permutations[kept])

    def cartesian_rotations(self, reduced_cell: Array) -> Array:
        """R = Aᵀ W A⁻ᵀ, shape (g, 3, 3), with A the cell."""
        return reduced_cell.T @ self.rotations @ np.linalg.inv(reduced_cell.T)

    def symmetrise_forces(self, forces: Array, reduced_cell: Array) -> Array:
        """F_a = (1/g) Σ_g R_gᵀ F_g(a), for Cartesian `forces` (atoms, 3)."""
        return (forces[self.permutations] @ self.cartesian_rotations(reduced_cell)).mean(axis=0)

    def symmetrise_stress(self, stress: Array, reduced_cell: Array) -> Array:
        """σ = (1/g) Σ_g R_gᵀ σ R_g, for a Cartesian `stress` (3, 3)."""
        rotations = self.cartesian_rotations(reduced_cell)
        return (rotations.transpose(0, 2, 1) @ stress @ rotations).mean(axis=0)


def find_symmetry(crystal: Crystal, matrix: Array) -> Symmetry:
    """The operations that keep elements and starting moments, in the coordinates of the cell `matrix @ cell`."""
    cell = matrix @ crystal.cell
    positions = crystal.scaled_positions @ unimodular_inverse(matrix) % 1.0
    moments = np.zeros(len(positions)) if crystal.magmoms is None else np.round(crystal.magmoms, 8)
    kinds: dict[tuple[str, float], int] = {}
    types = [kinds.setdefault(kind, len(kinds)) for kind in zip(crystal.symbols, moments, strict=True)]

    operations = _space_group(cell, positions, types)
    if operations is not None:
        rotations, translations = _one_for_each_rotation(*operations)
        images = (positions @ rotations.transpose(0, 2, 1) + translations[:, None]).reshape(-1, 3)
        image, atom, _ = atoms_near(cell, images, positions, _MATCH_RADIUS)
        if np.array_equal(image, np.arange(len(images))):
            return Symmetry(rotations, translations, atom.reshape(len(rotations), -1))
    warnings.warn("spglib found no space group, so only time reversal reduces the k-points", PufeWarning, stacklevel=2)
    return Symmetry.identity(len(positions))


def _space_group(cell: Array, positions: Array, types: list[int]) -> tuple[Array, Array] | None:
    import spglib

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib is moving from returning None to raising
        try:
            found = spglib.get_symmetry((cell.tolist(), positions.tolist(), types), symprec=SYMMETRY_TOLERANCE)
        except getattr(spglib, "SpglibError", ()):
            return None
    return None if found is None else (found["rotations"].astype(np.int64), found["translations"])


def _one_for_each_rotation(rotations: Array, translations: Array) -> tuple[Array, Array]:
    """Keeps the shortest translation of each rotation, and puts the identity first."""
    translations = translations - np.rint(translations)
    lengths = np.round(np.linalg.norm(translations, axis=1), 6)
    order = np.lexsort((lengths, (rotations != np.eye(3)).any(axis=(1, 2))))
    kept = order[np.sort(np.unique(rotations[order].reshape(-1, 9), axis=0, return_index=True)[1])]
    return rotations[kept], translations[kept]
