"""The space group of a crystal, what it does to spins, and averages over it."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import PufeWarning
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.lattice import atoms_near, unimodular_inverse

SYMMETRY_TOLERANCE = 1e-5  # bohr: far below the displacements of finite differences
_MATCH_RADIUS = 1e-2  # bohr: above the tolerance, and below any distance between atoms
_SAME_MOMENT = 2e-5  # of the largest starting moment
_SAME_TURN = 0.01 / np.pi  # radians; irrational, so that no common angle lies where rounding turns


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Operations x' = W x + t on the scaled coordinates of the reduced cell, the identity first.

    Operation g takes atom a to atom `permutations[g, a]`, and a spin s, in Cartesian axes, to
    `spin_rotations[g]` s: so m(W x + t) = S m(x). Where det S = -1 it reverses time, and so
    conjugates the orbitals. For collinear spin S is 1, or -1 if the operation swaps up and down.
    Only spin-orbit coupling ties S to W.

    With `time_reversal`, k → -k is a symmetry by itself, and is not listed. It conjugates the
    orbitals of each collinear spin; on spinors it has S = -1, so a magnet lacks it.

    Each pair W, S appears once: a supercell's pure translations are left out, because every
    k-point's density has them already. So the operations are a group up to those.
    """

    rotations: Array  # (g, 3, 3) int
    translations: Array  # (g, 3)
    permutations: Array  # (g, atoms) int
    spin_rotations: Array  # (g, 3, 3), orthogonal
    time_reversal: bool

    @classmethod
    def identity(cls, crystal: Crystal) -> "Symmetry":
        unit = np.eye(3, dtype=np.int64)[None]
        atoms = np.arange(len(crystal.symbols))[None]
        return cls(unit, np.zeros((1, 3)), atoms, np.eye(3)[None], not crystal.is_noncollinear)

    def __len__(self) -> int:
        return len(self.rotations)

    def subset(self, kept: Array) -> "Symmetry":
        spatial = self.rotations[kept], self.translations[kept], self.permutations[kept]
        return Symmetry(*spatial, self.spin_rotations[kept], self.time_reversal)

    @property
    def reverses_time(self) -> Array:
        """(g,) bool. With collinear spin, these are the operations that swap up and down."""
        return np.linalg.det(self.spin_rotations) < 0

    def on_kpoints(self, matrix: Array) -> Array:
        """M (g, 3, 3) with k → k M, for the k-points of the cell that `matrix` reduces."""
        signs = np.where(self.reverses_time, -1, 1)[:, None, None]
        return signs * (matrix.T @ self.rotations @ unimodular_inverse(matrix).T)

    def keeping_levels(self, matrix: Array) -> Array:
        """All the M, the identity first, for which k M has the levels of k, spin by spin."""
        if not self.time_reversal:
            return self.on_kpoints(matrix)
        keeping_spin = self.on_kpoints(matrix)[~self.reverses_time]
        return np.concatenate([keeping_spin, -keeping_spin])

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


def find_symmetry(crystal: Crystal, matrix: Array, spin_orbit: bool = False) -> Symmetry:
    """The operations that keep elements and starting moments, in the cell `matrix @ cell`."""
    cell = matrix @ crystal.cell
    identity = Symmetry.identity(crystal)
    positions = crystal.scaled_positions @ unimodular_inverse(matrix) % 1.0
    moments = crystal.moment_vectors / (np.abs(crystal.moment_vectors).max() or 1.0)
    operations = _space_group(cell, positions, _atom_types(crystal.symbols, moments))
    cosets = () if operations is None else _on_atoms(*operations, cell, positions, moments)
    parts = []
    for rotations, translations, permutations in cosets:
        if spin_orbit:
            choices = _lattice_turns(cell, rotations, crystal.is_noncollinear)
        else:
            choices = _free_turns(moments, permutations, crystal.is_noncollinear)
        for turns in choices:
            misfits = moments @ turns.transpose(0, 2, 1) - moments[permutations]
            fits = np.abs(misfits).max((1, 2)) < _SAME_MOMENT
            parts.append([array[fits] for array in (rotations, translations, permutations, turns)])
    if not parts:
        message = "spglib found no space group, so none reduces the k-points"
        warnings.warn(message, PufeWarning, stacklevel=2)
        return identity
    rotations, translations, permutations, turns = map(np.concatenate, zip(*parts, strict=True))
    shortest = translations - np.rint(translations)
    found = Symmetry(rotations, shortest, permutations, turns, identity.time_reversal)
    return found.subset(_one_of_each(rotations, translations, turns))


def _atom_types(symbols: tuple[str, ...], moments: Array) -> list[int]:
    """A number for each atom, shared by those of one element whose moments are equal in size."""
    sizes = np.linalg.norm(moments, axis=1)
    ordered = np.sort(sizes)
    classes = np.searchsorted(ordered[1:][np.diff(ordered) > _SAME_MOMENT], sizes, "right")
    kinds: dict[tuple[str, int], int] = {}
    return [kinds.setdefault(kind, len(kinds)) for kind in zip(symbols, classes, strict=True)]


def _lattice_turns(cell: Array, rotations: Array, magnetic: bool) -> list[Array]:
    """The S (g, 3, 3) of spins that turn with the lattice. A magnet may also reverse time."""
    handedness = np.rint(np.linalg.det(rotations))[:, None, None]
    turns = cell.T @ rotations @ np.linalg.inv(cell.T) * handedness
    return [turns, -turns] if magnetic else [turns]


def common_axis(moments: Array) -> Array | None:
    """The unit vector that all `moments` (atoms, 3) are parallel or antiparallel to, if any."""
    axes, rank = _spanned_axes(moments)
    return axes[0] if rank < 2 else None


def _spanned_axes(moments: Array) -> tuple[Array, int]:
    """Orthonormal rows (3, 3), and how many of the first span the `moments` (atoms, 3)."""
    axes = np.linalg.eigh(moments.T @ moments)[1].T[::-1]
    extents = np.abs(moments @ axes.T).max(0)
    return axes, int(np.count_nonzero(extents > _SAME_MOMENT / 4 * np.abs(moments).max()))


def _free_turns(moments: Array, permutations: Array, vectors: bool) -> list[Array]:
    """The S (g, 3, 3) that come closest to permuting the moments, for spins that turn freely.

    If the moments lie in a plane, each may be followed by the mirror in that plane.
    """
    axes, rank = _spanned_axes(moments)
    span = axes[:rank]
    rest = axes[rank:]
    turns = np.tile(rest.T @ rest, (len(permutations), 1, 1))
    if rank:
        within = moments @ span.T
        left, _, right = np.linalg.svd(within[permutations].transpose(0, 2, 1) @ within)
        turns += span.T @ left @ right @ span
    if not vectors:
        return [np.rint(turns[:, 2:, 2:]) * np.eye(3)]
    return [turns] if rank == 3 else [turns, turns - 2 * np.outer(axes[2], axes[2])]


def _on_atoms(
    rotations: Array, translations: Array, cell: Array, positions: Array, moments: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """(rotations, translations, permutations), with one operation for each rotation.

    They come again, followed by each pure translation that leaves the `moments` in another pattern.
    Nothing comes if some atom has no image.
    """
    chosen = _one_of_each(rotations, translations, np.broadcast_to(np.eye(3), rotations.shape))
    pure = np.zeros((1, 3))
    if np.ptp(moments, axis=0).any():
        pure = translations[(rotations == np.eye(3)).all((1, 2))]
    pure = pure[np.argsort(np.linalg.norm(pure - np.rint(pure), axis=1), kind="stable")]
    rotations = rotations[chosen]
    translations = translations[chosen]
    turned = positions @ rotations.transpose(0, 2, 1) + translations[:, None]
    images = np.concatenate([turned, positions + pure[:, None]]).reshape(-1, 3)
    image, atom, _ = atoms_near(cell, images, positions, _MATCH_RADIUS)
    if np.array_equal(image, np.arange(len(images))):
        by_rotation, by_translation = np.split(atom.reshape(-1, len(positions)), [len(rotations)])
        for index in np.sort(np.unique(moments[by_translation], axis=0, return_index=True)[1]):
            yield rotations, translations + pure[index], by_translation[index, by_rotation]


def _space_group(cell: Array, positions: Array, types: list[int]) -> tuple[Array, Array] | None:
    import spglib

    with warnings.catch_warnings():
        # spglib is moving from returning None to raising
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            found = spglib.get_symmetry(
                (cell.tolist(), positions.tolist(), types), symprec=SYMMETRY_TOLERANCE
            )
        except getattr(spglib, "SpglibError", ()):
            return None
    return None if found is None else (found["rotations"].astype(np.int64), found["translations"])


def _one_of_each(rotations: Array, translations: Array, spin_rotations: Array) -> Array:
    """For each pair of rotations, the operation of shortest translation; the identity first."""
    lengths = np.round(np.linalg.norm(translations - np.rint(translations), axis=1), 6)
    steps = (spin_rotations - np.eye(3)) / _SAME_TURN
    keys = np.rint(np.hstack([rotations - np.eye(3), steps])).astype(int).reshape(-1, 18)
    order = np.lexsort((lengths, keys.any(axis=1)))
    return order[np.sort(np.unique(keys[order], axis=0, return_index=True)[1])]
