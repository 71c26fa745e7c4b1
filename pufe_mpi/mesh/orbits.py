"""Elements that are equal by those symmetry operations that take the mesh onto itself."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.mesh.grid import Rules
from pufe_mpi.mesh.mesh import Mesh
from pufe_mpi.mesh.rule import Grading, Rule
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.symmetry import Symmetry

# bohr: an integral carried from one element to another is wrong in the first order of any misfit
_EXACT = 1e-9

_Operation = tuple[Array, Array, Array]  # a turn, a shift and a rotation, as an Image has them


@dataclass(frozen=True, eq=False)
class Image:
    """The element `source`, moved by x' = `turn` x + `shift` in mesh coordinates.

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
        """This element's rules, from the source's."""
        x, y, z = (
            _mirrored(source[source_axis]) if axis in self.flipped else source[source_axis]
            for axis, source_axis in enumerate(self.axes)
        )
        return x, y, z

    def view(self, cube: Array) -> Array:
        """A field on this element (..., nx, ny, nz), in the order of the source's points."""
        first = cube.ndim - 3
        mirrored = np.flip(cube, [first + axis for axis in self.flipped])
        return mirrored.transpose(*range(first), *(first + np.argsort(self.axes)))


@dataclass(frozen=True, eq=False)
class Orbits:
    """`images` are by element. `own` are by source: the other operations that leave it in place.

    If one of the operations is an inversion, `inversion` is its shift.
    """

    images: Mapping[int, Image] = field(default_factory=dict)
    own: Mapping[int, Sequence[Image]] = field(default_factory=dict)
    inversion: Array | None = None


def find_orbits(mesh: Mesh, crystal: Crystal, symmetry: Symmetry) -> Orbits:
    """An orbit's source is its first element on the mesh's curve.

    There are no orbits unless the operations are a group.
    """
    operations = list(_mesh_operations(mesh, crystal, symmetry))
    if not operations or not _is_group(mesh, operations):
        return Orbits()
    images = dict[int, Image]()
    own = dict[int, list[Image]]()
    for source in mesh.curve.tolist():
        if source in images:
            continue
        for turn, shift, rotation in operations:
            centre = turn @ (mesh.origins[source] + 0.5) + shift
            corner = np.rint(centre - 0.5).astype(int)
            element = int(np.ravel_multi_index(tuple(corner % mesh.shape), mesh.shape))
            image = Image(source, turn, shift + mesh.origins[element] - corner, rotation)
            if element == source:
                own.setdefault(source, []).append(image)
            elif element not in images:
                images[element] = image
    inversion = next((shift for turn, shift, _ in operations if np.trace(turn) == -3), None)
    return Orbits(images, own, inversion)


def _is_group(mesh: Mesh, operations: Sequence[_Operation]) -> bool:
    """Whether these and the identity are closed under products."""

    def key(turn: Array, shift: Array) -> tuple[float, ...]:
        return (*turn.flat, *shift % mesh.shape)

    members = {key(turn, shift) for turn, shift, _ in operations}
    members.add(key(np.eye(3), np.zeros(3)))
    return all(
        key(second_turn @ turn, second_turn @ shift + second_shift) in members
        for (second_turn, second_shift, _), (turn, shift, _) in product(operations, repeat=2)
    )


def _mesh_operations(mesh: Mesh, crystal: Crystal, symmetry: Symmetry) -> Iterable[_Operation]:
    """Those but the identity that are exact, and leave any moments as they are."""
    shape = np.array(mesh.shape)
    scaled = crystal.scaled_positions
    for g in range(1, len(symmetry)):
        turn = shape[:, None] * symmetry.rotations[g] / shape
        shift = np.rint(shape * symmetry.translations[g])
        rotation = mesh.edges.T @ turn @ mesh.dual.T
        moved = scaled @ symmetry.rotations[g].T + shift / shape
        misfits = moved - scaled[symmetry.permutations[g]]
        if (
            np.isin(turn, (-1, 0, 1)).all()
            and np.count_nonzero(turn) == 3
            and np.abs(rotation @ rotation.T - np.eye(3)).max() < _EXACT
            and np.abs((misfits - np.rint(misfits)) @ crystal.cell).max() < _EXACT
            and (crystal.magmoms is None or np.allclose(symmetry.spin_rotations[g], np.eye(3)))
        ):
            yield turn.astype(int), shift, rotation


def _mirrored(rule: Rule) -> Rule:
    """For 1 - x in place of x, which moves the centres of the foci."""
    return replace(rule, grading=Grading(rule.grading.foci * [1, -1, 1] + [0, 1, 0]))
