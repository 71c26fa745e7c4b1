"""Elements that the crystal's symmetry makes equal: those operations that also take the mesh onto
itself."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.mesh.grid import Rules
from pufe_mpi.mesh.mesh import Mesh
from pufe_mpi.mesh.rule import Grading
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.symmetry import Symmetry

# bohr: an integral carried from one element to another is wrong in the first order of any misfit
_EXACT = 1e-9


@dataclass(frozen=True, eq=False)
class Image:
    """An element that is the element `source`, moved by x' = `turn` x + `shift` in mesh
    coordinates.

    `turn` permutes the axes and flips some; `rotation` is the same in Cartesian axes.
    """

    source: int
    turn: Array
    shift: Array
    rotation: Array

    @property
    def axes(self) -> list[int]:
        """For each of its axes, the source's."""
        return [int(axis) for axis in np.abs(self.turn).argmax(1)]

    @property
    def flipped(self) -> list[int]:
        return [int(axis) for axis in np.flatnonzero(self.turn.sum(1) < 0)]

    def rules(self, source: Rules) -> Rules:
        x, y, z = (
            replace(rule, grading=Grading(rule.grading.foci * [1, -1, 1] + [0, 1, 0]))
            if axis in self.flipped
            else rule
            for axis, rule in enumerate(source[axis] for axis in self.axes)
        )
        return x, y, z

    def view(self, cube: Array) -> Array:
        """A field on this element (..., nx, ny, nz), in the order of the source's points."""
        first = cube.ndim - 3
        mirrored = np.flip(cube, [first + axis for axis in self.flipped])
        return mirrored.transpose(*range(first), *(first + np.argsort(self.axes)))


@dataclass(frozen=True, eq=False)
class Orbits:
    """`images` are by element. `own` gives each source the other operations that take it onto
    itself.

    If one of the operations is an inversion, `inversion` is its shift.
    """

    images: Mapping[int, Image] = field(default_factory=dict)
    own: Mapping[int, Sequence[Image]] = field(default_factory=dict)
    inversion: Array | None = None


def find_orbits(mesh: Mesh, crystal: Crystal, symmetry: Symmetry) -> Orbits:
    """An orbit's source is its first element on the mesh's curve. There are none unless the
    operations are a group."""
    operations = list(_mesh_operations(mesh, crystal, symmetry))
    images = {}
    own = dict[int, list[Image]]()
    group = {(*turn.flat, *shift % mesh.shape) for turn, shift, _ in operations} | {
        (*np.eye(3).flat, 0, 0, 0)
    }
    pairs = product(operations, repeat=2)
    if not operations or any(
        (*(a @ b).flat, *(a @ t + s) % mesh.shape) not in group for (a, s, _), (b, t, _) in pairs
    ):
        return Orbits()
    for source in mesh.curve.tolist():
        for turn, shift, rotation in operations if source not in images else ():
            corner = np.rint(turn @ (mesh.origins[source] + 0.5) + shift - 0.5).astype(int)
            element = int(np.ravel_multi_index(tuple(corner % mesh.shape), mesh.shape))
            image = Image(source, turn, shift + mesh.origins[element] - corner, rotation)
            if element == source:
                own.setdefault(source, []).append(image)
            elif element not in images:
                images[element] = image
    return Orbits(
        images, own, next((shift for turn, shift, _ in operations if np.trace(turn) == -3), None)
    )


def _mesh_operations(
    mesh: Mesh, crystal: Crystal, symmetry: Symmetry
) -> Iterable[tuple[Array, Array, Array]]:
    """Those that are exact, and leave any moments as they are."""
    shape = np.array(mesh.shape)
    scaled = crystal.scaled_positions
    for g in range(1, len(symmetry)):
        turn = shape[:, None] * symmetry.rotations[g] / shape
        shift = np.rint(shape * symmetry.translations[g])
        rotation = mesh.edges.T @ turn @ mesh.dual.T
        misfits = (
            scaled @ symmetry.rotations[g].T + shift / shape - scaled[symmetry.permutations[g]]
        )
        if (
            np.isin(turn, (-1, 0, 1)).all()
            and np.count_nonzero(turn) == 3
            and np.abs(rotation @ rotation.T - np.eye(3)).max() < _EXACT
            and np.abs((misfits - np.rint(misfits)) @ crystal.cell).max() < _EXACT
            and (crystal.magmoms is None or np.allclose(symmetry.spin_rotations[g], np.eye(3)))
        ):
            yield turn.astype(int), shift, rotation
