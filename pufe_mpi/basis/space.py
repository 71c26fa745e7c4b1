"""The basis functions: their numbering, and which of them live on each element."""

from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.recipe import Recipe
from pufe_mpi.kernels.shells import PlacedShells
from pufe_mpi.mesh.mesh import CORNERS, Mesh
from pufe_mpi.mesh.placement import Placement, ShellSet
from pufe_mpi.mesh.shapes import serendipity
from pufe_mpi.model.crystal import Crystal


@dataclass(frozen=True, eq=False)
class HatProducts:
    """Enriched function a is hat `corners[a]` times row `rows[a]` of `placed`."""

    placed: PlacedShells
    corners: Array
    rows: Array


@dataclass(frozen=True, eq=False)
class ElementFunctions:
    """Local function a is basis function `numbers[a]` moved by the lattice vector `shifts[a]`;
    polynomials come first.

    Without `hats`, the enriched ones are the functions of `placement` in turn.
    """

    numbers: Array
    shifts: Array
    placement: Placement
    hats: HatProducts | None = None


class Space:
    """Polynomials are numbered by node and slot, then enriched functions by atom, shell, node and
    m.

    The enriched nodes are chosen for the crystal `anchor`, so that they stay the same as the atoms
    move.
    """

    def __init__(self, recipe: Recipe, crystal: Crystal, anchor: Crystal) -> None:
        self.recipe = recipe
        self.mesh = Mesh(crystal.cell, recipe.mesh)
        self.shapes = serendipity(recipe.order)
        splines = {
            symbol: [shell.spline for shell in shells] for symbol, shells in recipe.shells.items()
        }
        self.shells = ShellSet(self.mesh, crystal, splines)
        self.crystal = crystal
        self.polynomials = self.mesh.size * self.shapes.per_node
        self._first: dict[tuple[int, int], int] = {}
        self._nodes: dict[tuple[int, int], dict[tuple[int, ...], int]] = {}
        homes = [np.repeat(np.arange(self.mesh.size), self.shapes.per_node)]
        anchor_mesh = Mesh(anchor.cell, recipe.mesh)
        starts = [self.polynomials]
        for atom, (symbol, place) in enumerate(
            zip(anchor.symbols, anchor.scaled_positions * recipe.mesh, strict=True)
        ):
            count = starts[-1]
            for index, shell in enumerate(recipe.shells[symbol], self.shells.first_shell[atom]):
                nodes = np.floor(place + 1e-6).astype(int)[None]
                if shell.support_radius is not None:
                    nodes = _nodes_within(anchor_mesh, place, shell.support_radius)
                    if recipe.enrichment == "lattice-sum":
                        nodes = np.unique(nodes % recipe.mesh, axis=0)
                    self._nodes[atom, index] = {
                        node: i for i, node in enumerate(map(tuple, nodes.tolist()))
                    }
                self._first[atom, index] = count
                homes.append(np.repeat(self.mesh.wrap(nodes)[0], 2 * shell.spline.l + 1))
                count += len(homes[-1])
            starts.append(count)
        self.atom_starts = np.array(starts)
        self.size = starts[-1]
        self.homes = np.concatenate(homes)  # the element that each function is kept with

    @property
    def is_nearly_dependent(self) -> bool:
        """Whether the enrichments of different atoms nearly hold one another."""
        return self.recipe.has_hats

    def centres(self) -> Array:
        """(size, 3): the middle of each function, in scaled coordinates. An enrichment's is its
        atom."""
        polynomials = (self.mesh.origins[:, None] + (self.shapes.degrees > 0) / 2) / self.mesh.shape
        enriched = np.repeat(self.crystal.scaled_positions, np.diff(self.atom_starts), 0)
        return np.vstack([polynomials.reshape(-1, 3), enriched])

    def inverted(self, shift: Array) -> tuple[Array, Array]:
        """What the symmetry x → `shift` - x, in mesh coordinates, makes of each function: its
        number, and its sign."""
        degrees = self.shapes.degrees
        scaled = self.crystal.scaled_positions
        nodes = (
            np.rint(shift - self.mesh.origins[:, None] - (degrees > 0)).astype(int).reshape(-1, 3)
        )
        numbers = [
            self.mesh.wrap(nodes)[0] * len(degrees) + np.tile(range(len(degrees)), self.mesh.size)
        ]
        parities = [np.tile(degrees.sum(1), self.mesh.size)]
        for symbol, place in zip(self.crystal.symbols, scaled, strict=True):
            misfits = shift / self.mesh.shape - place - scaled
            partner = np.abs(misfits - np.rint(misfits)).sum(1).argmin()
            momenta = np.array([shell.spline.l for shell in self.recipe.shells[symbol]], int)
            numbers.append(np.arange(*self.atom_starts[partner : partner + 2]))
            parities.append(np.repeat(momenta, 2 * momenta + 1))
        return np.concatenate(numbers), (-1.0) ** np.concatenate(parities)

    def on(self, element: int) -> ElementFunctions:
        origin = self.mesh.origins[element]
        placement = self.shells.on(element)
        nodes, shifts = self.mesh.wrap(origin + self.shapes.corners)
        numbers = nodes * self.shapes.per_node + self.shapes.slots
        hats = None
        if self.recipe.has_hats:
            enriched, enriched_shifts, hats = self._hat_products(origin, placement)
        else:
            enriched, enriched_shifts = self.shells.functions(placement)
            enriched = enriched + self.polynomials
        return ElementFunctions(
            np.concatenate([numbers, enriched]),
            np.vstack([shifts, enriched_shifts]),
            placement,
            hats,
        )

    def _hat_products(
        self, origin: Array, placement: Placement
    ) -> tuple[Array, Array, HatProducts]:
        corner_shifts, wrapped = np.divmod(origin + CORNERS, self.mesh.shape)
        first_rows: dict[tuple[int, int], int] = {}
        summed = self.recipe.enrichment == "lattice-sum"
        products = []
        used = []
        item_rows = []
        rows = 0
        for item, (site, shell, size) in enumerate(
            zip(placement.on, placement.shells, placement.sizes, strict=True)
        ):
            atom = placement.sites.atoms[site]
            shift = placement.sites.shifts[site]
            nodes = self._nodes[atom, shell]
            first = self._first[atom, shell]
            corners = (wrapped if summed else origin + CORNERS - shift * self.mesh.shape).tolist()
            found = [
                (first + size * nodes[node], corner, corner_shifts[corner] if summed else shift)
                for corner, node in enumerate(map(tuple, corners))
                if node in nodes
            ]
            # a lattice sum puts all images on the same rows
            key = (-1 - atom if summed else site, shell)
            if found and key not in first_rows:
                first_rows[key] = rows
                products += [
                    (number + m, corner, rows + m, *s)
                    for number, corner, s in found
                    for m in range(size)
                ]
                rows += int(size)
            if found:
                used.append(item)
                item_rows.append(first_rows[key])
        table = np.array(products, int).reshape(-1, 6)
        placed = placement.select(np.array(used, int)).at_rows(np.array(item_rows, int), rows)
        return table[:, 0], table[:, 3:], HatProducts(placed, table[:, 1], table[:, 2])


def _nodes_within(mesh: Mesh, place: Array, radius: float) -> Array:
    reach = np.ceil(radius * np.linalg.norm(mesh.dual, axis=0)).astype(int) + 1
    nodes = np.indices(2 * reach + 1).reshape(3, -1).T - reach + np.floor(place).astype(int)
    return nodes[np.linalg.norm((nodes - place) @ mesh.edges, axis=1) < radius * (1 + 1e-9) - 1e-12]
