"""The bases of Pask and Sukumar's paper, whose enrichments are orbitals times the nodes' hats."""

from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.recipe import Recipe, Shell
from pufe_mpi.basis.space import ElementFunctions, Space
from pufe_mpi.kernels.element import ElementPoints, Tabulation
from pufe_mpi.kernels.shells import PlacedShells
from pufe_mpi.mesh.grid import Rules, outer
from pufe_mpi.mesh.mesh import CORNERS, Mesh
from pufe_mpi.mesh.orbits import Orbits
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.symmetry import Symmetry
from pufe_mpi.precision import Precision


def make_space(recipe: Recipe, anchor: Crystal) -> Space:
    """The space of the kind that `recipe` describes."""
    shells = (shell for of_element in recipe.shells.values() for shell in of_element)
    has_hats = any(shell.support_radius is not None for shell in shells)
    return HatSpace(recipe, anchor) if has_hats else Space(recipe, anchor)


@dataclass(frozen=True, eq=False)
class HatFunctions(ElementFunctions):
    """Enrichment a is the hat of corner `corners[a]`, times row `rows[a]` of `orbitals`."""

    orbitals: PlacedShells
    corners: Array
    rows: Array

    def tabulate(self, points: ElementPoints) -> Tabulation:
        return Tabulation(points, self.orbitals, np.stack([self.corners, self.rows], 1))

    def meeting(self, enrichments: Tabulation) -> Array:
        return np.ones((len(self.rows), len(self.rows)), bool)

    def load(self, rules: Rules) -> tuple[float, float]:
        return len(self.rows), self.orbitals.rows

    def kinks(self, coefficients: Array, axis: int, nodes: list[Array]) -> Array:
        mesh = self.placement.mesh
        points = mesh.points(*(x + start for x, start in zip(nodes, self.origin, strict=True)))
        orbitals = self.orbitals.values(points, np.ones(points.shape[1]))
        slopes = [_hat_slopes(nodes, along) for along in range(3)]
        normal_slopes = np.tensordot(mesh.metric[axis], slopes, 1)
        kinks = coefficients.T @ (normal_slopes[self.corners] * orbitals[self.rows])
        return kinks.reshape(-1, *map(len, nodes))


class HatSpace(Space):
    """Enrichments are numbered by atom, shell, node and m. The anchor decides which nodes have any.

    In a lattice sum, a hat multiplies the sum of all images of an orbital.
    """

    is_nearly_dependent = True
    lowest_precision = Precision.DOUBLE

    def __init__(self, recipe: Recipe, anchor: Crystal) -> None:
        self._is_summed = recipe.enrichment == "lattice-sum"
        # By atom and shell, and then by node: the number of the function of the lowest m.
        self._firsts: dict[tuple[int, int], dict[tuple[int, ...], int]] = {}
        super().__init__(recipe, anchor)

    def _number_shell(self, atom: int, index: int, shell: Shell, first: int) -> Array:
        assert shell.support_radius is not None
        place = self.anchor.scaled_positions[atom] * self.recipe.mesh
        nodes = _nodes_within(self.mesh, place, shell.support_radius)
        if self._is_summed:
            nodes = np.unique(nodes % self.recipe.mesh, axis=0)
        size = 2 * shell.spline.l + 1
        self._firsts[atom, index] = {
            tuple(node): first + size * count for count, node in enumerate(nodes.tolist())
        }
        return nodes

    def is_numbered_like(self, other: Space) -> bool:
        if not isinstance(other, HatSpace):
            return False
        return super().is_numbered_like(other) and self._firsts == other._firsts

    def orbits(self, symmetry: Symmetry) -> Orbits:
        return Orbits()

    def on(self, element: int) -> HatFunctions:
        placement = self.shells.on(element)
        origin = self.mesh.origins[element]
        first_rows: dict[tuple[int, int], int] = {}  # of each orbital that is tabulated
        row_count = 0
        products, items, item_rows = [], [], []
        for item, (site, shell) in enumerate(zip(placement.on, placement.shells, strict=True)):
            atom = placement.sites.atoms[site]
            hats = self._hats_on(origin, atom, shell, placement.sites.shifts[site])
            if not hats:
                continue
            orbital = (atom if self._is_summed else site, shell)
            if orbital not in first_rows:
                first_rows[orbital] = row_count
                size = int(placement.sizes[item])
                for number, corner, shift in hats:
                    products += [(number + m, corner, row_count + m, *shift) for m in range(size)]
                row_count += size
            items.append(item)
            item_rows.append(first_rows[orbital])
        table = np.array(products, int).reshape(-1, 6)
        used = placement.select(np.array(items, int))
        orbitals = used.at_rows(np.array(item_rows, int), row_count)
        joined = self._after_polynomials(element, table[:, 0], table[:, 3:])
        return HatFunctions(*joined, placement, origin, orbitals, table[:, 1], table[:, 2])

    def _hats_on(
        self, origin: Array, atom: int, shell: int, shift: Array
    ) -> list[tuple[int, int, Array]]:
        """The element's hats that multiply a shell of the atom's image at lattice vector `shift`.

        Each is given by the number of its first product, its corner, and its lattice vector.
        """
        if self._is_summed:
            shifts, nodes = np.divmod(origin + CORNERS, self.mesh.shape)
        else:
            shifts = np.tile(shift, (len(CORNERS), 1))
            nodes = origin + CORNERS - shift * self.mesh.shape
        firsts = self._firsts[atom, shell]
        return [
            (firsts[node], corner, shifts[corner])
            for corner, node in enumerate(map(tuple, nodes.tolist()))
            if node in firsts
        ]


def _nodes_within(mesh: Mesh, place: Array, radius: float) -> Array:
    reach = np.ceil(radius * np.linalg.norm(mesh.dual, axis=0)).astype(int) + 1
    nodes = np.indices(2 * reach + 1).reshape(3, -1).T - reach + np.floor(place).astype(int)
    return nodes[np.linalg.norm((nodes - place) @ mesh.edges, axis=1) < radius * (1 + 1e-9) - 1e-12]


def _hat_slopes(nodes: list[Array], axis: int) -> Array:
    """(8, points): the slopes of the corners' hats along a mesh axis."""
    lines = [np.stack([1 - x, x]) for x in nodes]
    lines[axis] = np.outer([-1, 1], np.ones_like(nodes[axis]))
    x, y, z = lines
    return np.array([outer(x[i], y[j], z[k]) for i, j, k in CORNERS])
