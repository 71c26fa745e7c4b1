"""The basis functions: their numbering, and which of them live on each element."""

from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.recipe import Recipe, Shell
from pufe_mpi.kernels.element import ElementPoints, Tabulation
from pufe_mpi.mesh.grid import Rules
from pufe_mpi.mesh.mesh import CORNERS, Mesh
from pufe_mpi.mesh.orbits import Orbits, find_orbits
from pufe_mpi.mesh.placement import Placement, ShellSet
from pufe_mpi.mesh.shapes import serendipity
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.symmetry import Symmetry
from pufe_mpi.precision import Precision


@dataclass(frozen=True, eq=False)
class ElementFunctions:
    """The functions that live on one element: its polynomials, and then those of `placement`.

    Local function a is basis function `numbers[a]`, moved by the lattice vector `shifts[a]`.
    `origin` is the element's first corner, in mesh coordinates.
    """

    numbers: Array
    shifts: Array
    placement: Placement
    origin: Array

    def tabulate(self, points: ElementPoints) -> Tabulation:
        """The enrichments, on the element's points."""
        return Tabulation(points, self.placement.in_turn())

    def meeting(self, enrichments: Tabulation) -> Array:
        """Which pairs of the tabulated `enrichments` may share a point."""
        reached = enrichments.reached.astype(np.float32)
        sizes = self.placement.sizes
        return (reached.T @ reached > 0).repeat(sizes, 0).repeat(sizes, 1)

    def load(self, rules: Rules) -> tuple[float, float]:
        """About how many enrichments reach a point, and how many values are tabulated there."""
        planes = np.array([rule.nodes[[0, rule.size // 2, -1]] for rule in rules])
        planes += self.origin[:, None]
        octants = planes[range(3), CORNERS], planes[range(3), CORNERS + 1]
        count = float((self.placement.reaching(*octants) @ self.placement.sizes).mean())
        return count, count

    def kinks(self, coefficients: Array, axis: int, nodes: list[Array]) -> Array | float:
        """The enrichments' part of the normal slope that jumps across a face. These are smooth.

        The face is across `axis`, with the points `nodes`. The result is (columns, nx, ny, nz).
        """
        return 0.0


class Space:
    """Polynomials on the mesh, and shells R(r) Y_lm on the atoms.

    Polynomials are numbered by node and slot, and then the enrichments by atom, shell and m.
    `homes` are the elements that the functions are kept with. They are chosen for the crystal
    that the space is made for, its `anchor`, and stay the same as the atoms move.
    """

    is_nearly_dependent = False  # whether different atoms' enrichments nearly hold one another
    lowest_precision = Precision.SINGLE_ORBITALS

    def __init__(self, recipe: Recipe, anchor: Crystal) -> None:
        self.recipe = recipe
        self.anchor = anchor
        self.shapes = serendipity(recipe.order)
        self._place(anchor)
        self.polynomials = self.mesh.size * self.shapes.per_node
        homes = [np.repeat(np.arange(self.mesh.size), self.shapes.per_node)]
        count = self.polynomials
        starts = [count]
        for atom, symbol in enumerate(anchor.symbols):
            for index, shell in enumerate(recipe.shells[symbol], self.shells.first_shell[atom]):
                nodes = self._number_shell(atom, index, shell, count)
                homes.append(np.repeat(self.mesh.wrap(nodes)[0], 2 * shell.spline.l + 1))
                count += len(homes[-1])
            starts.append(count)
        self.size = count
        self.atom_starts = np.array(starts)
        self.homes = np.concatenate(homes)

    def _place(self, crystal: Crystal) -> None:
        self.crystal = crystal
        self.mesh = Mesh(crystal.cell, self.recipe.mesh)
        self.shells = ShellSet(self.mesh, crystal, self.recipe.splines)

    def _number_shell(self, atom: int, index: int, shell: Shell, first: int) -> Array:
        """The nodes (n, 3) that keep a set of the shell's functions, numbered from `first`."""
        place = self.anchor.scaled_positions[atom] * self.recipe.mesh
        return np.floor(place + 1e-6).astype(int)[None]

    def move(self, crystal: Crystal) -> Self:
        """The same functions with the same numbers, on the atoms and in the cell of `crystal`."""
        moved = copy(self)
        moved._place(crystal)
        return moved

    def is_numbered_like(self, other: "Space") -> bool:
        """Whether each number stands for the same function in both, wherever its atom is."""
        same_atoms = self.crystal.symbols == other.crystal.symbols
        return same_atoms and self.recipe.has_functions_of(other.recipe)

    def orbits(self, symmetry: Symmetry) -> Orbits:
        """The sets of elements that `symmetry` takes onto one another, with their functions."""
        return find_orbits(self.mesh, self.crystal, symmetry)

    def centres(self) -> Array:
        """(size, 3): the middle of each function, or its atom, in scaled coordinates."""
        polynomials = (self.mesh.origins[:, None] + (self.shapes.degrees > 0) / 2) / self.mesh.shape
        enriched = np.repeat(self.crystal.scaled_positions, np.diff(self.atom_starts), 0)
        return np.vstack([polynomials.reshape(-1, 3), enriched])

    def on(self, element: int) -> ElementFunctions:
        placement = self.shells.on(element)
        enriched, shifts = self.shells.functions(placement)
        joined = self._after_polynomials(element, enriched + self.polynomials, shifts)
        return ElementFunctions(*joined, placement, self.mesh.origins[element])

    def _after_polynomials(
        self, element: int, numbers: Array, shifts: Array
    ) -> tuple[Array, Array]:
        """The numbers and lattice vectors of an element's polynomials, followed by those given."""
        nodes, node_shifts = self.mesh.wrap(self.mesh.origins[element] + self.shapes.corners)
        polynomials = nodes * self.shapes.per_node + self.shapes.slots
        return np.concatenate([polynomials, numbers]), np.vstack([node_shifts, shifts])
