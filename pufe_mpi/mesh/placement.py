"""Shells on the atoms of a crystal, and which of them reach each element."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels.shells import PlacedShells, ShellTable
from pufe_mpi.kernels.spline import RadialSpline
from pufe_mpi.mesh.grid import Grid
from pufe_mpi.mesh.mesh import Mesh, SiteFinder, Sites, ranges
from pufe_mpi.model.crystal import Crystal


@dataclass
class Derivatives:
    """One rank's share of ∂F/∂(position) (atoms, 3) and of ∂F/∂(strain) (3, 3)."""

    positions: Array
    strain: Array

    def add(self, atoms: Array, by_site: Array, virial: Array) -> None:
        """Take in the result of PlacedShells.differentiate, whose sites are images of `atoms`."""
        np.subtract.at(self.positions, atoms, by_site)
        self.strain += virial


@dataclass(frozen=True, eq=False)
class Placement:
    """The shells that reach one element: item i is shell `shells[i]` of `table` on site `on[i]`."""

    mesh: Mesh
    table: ShellTable
    sites: Sites
    on: Array
    shells: Array

    @property
    def sizes(self) -> Array:
        return self.table.sizes[self.shells]

    def select(self, items: Array) -> "Placement":
        return Placement(self.mesh, self.table, self.sites, self.on[items], self.shells[items])

    def at_rows(self, first_rows: Array, rows: int) -> PlacedShells:
        items = np.stack([self.on, self.shells, first_rows], 1)
        return PlacedShells(self.table, self.sites.places @ self.mesh.edges, items, rows)

    def in_turn(self) -> PlacedShells:
        """Each item on rows of its own."""
        sizes = self.sizes
        return self.at_rows(np.cumsum(sizes) - sizes, int(sizes.sum()))

    def reaching(self, lower: Array, upper: Array) -> Array:
        """(boxes, items): whether an item reaches each box, given by its corners (boxes, 3)."""
        distances = self.mesh.distances(self.sites.places, lower[:, None], upper[:, None])
        return distances[:, self.on] < self.table.radii[self.shells]


class ShellSet:
    """Each atom carries the shells of its element. Their functions are numbered by atom, shell and
    m."""

    def __init__(
        self, mesh: Mesh, crystal: Crystal, shells: Mapping[str, Sequence[RadialSpline]]
    ) -> None:
        self.mesh = mesh
        self.table = ShellTable([spline for splines in shells.values() for spline in splines])
        lengths = np.array([len(splines) for splines in shells.values()])
        kinds = np.array([list(shells).index(symbol) for symbol in crystal.symbols])
        self.first_shell = (np.cumsum(lengths) - lengths)[kinds]
        self.shell_counts = lengths[kinds]
        self._before = np.concatenate([[0], np.cumsum(self.table.sizes)])
        per_atom = (
            self._before[self.first_shell + self.shell_counts] - self._before[self.first_shell]
        )
        self.atom_starts = np.concatenate([[0], np.cumsum(per_atom)])
        self.size = int(self.atom_starts[-1])
        self.finder = SiteFinder(
            mesh, crystal.scaled_positions, float(self.table.radii.max(initial=1e-3))
        )

    def on(self, element: int) -> Placement:
        sites = self.finder.near(element)
        counts = self.shell_counts[sites.atoms]
        on = np.repeat(np.arange(len(counts)), counts)
        shells = ranges(self.first_shell[sites.atoms], counts)
        keep = sites.distances[on] < self.table.radii[shells]
        return Placement(self.mesh, self.table, sites, on[keep], shells[keep])

    def functions(self, placement: Placement) -> tuple[Array, Array]:
        """The number and the lattice vector of each function of a placement."""
        atoms = placement.sites.atoms[placement.on]
        sizes = placement.sizes
        first = (
            self.atom_starts[atoms]
            + self._before[placement.shells]
            - self._before[self.first_shell[atoms]]
        )
        return ranges(first, sizes), np.repeat(placement.sites.shifts[placement.on], sizes, 0)


class Superposition:
    """Fields on a grid: field i is the sum of every atom's spherical shell i."""

    def __init__(
        self, grid: Grid, crystal: Crystal, shells: Mapping[str, Sequence[RadialSpline]]
    ) -> None:
        self.grid = grid
        self.fields = max(map(len, shells.values()))
        self._atoms: list[Array] = []
        self._placed: list[PlacedShells] = []
        shell_set = ShellSet(grid.mesh, crystal, shells)
        for element in grid.elements:
            placement = shell_set.on(element)
            atoms = placement.sites.atoms
            self._atoms.append(atoms)
            self._take(placement, placement.shells - shell_set.first_shell[atoms[placement.on]])

    def _take(self, placement: Placement, fields: Array) -> None:
        """Take in the next element's shells, each of which adds to one of the `fields`."""
        self._placed.append(placement.at_rows(fields, self.fields))

    def values(self) -> Array:
        """(fields, points)."""
        values = np.empty((self.fields, self.grid.size))
        for i, placed in enumerate(self._placed):
            values[:, self._part(i)] = placed.values(*self._points(i))
        return values

    def gradients(self) -> Array:
        """(3, points), of the sum of the fields."""
        gradients = np.empty((3, self.grid.size))
        for i, placed in enumerate(self._placed):
            gradients[:, self._part(i)] = placed.values_and_gradients(*self._points(i))[1:].sum(1)
        return gradients

    def add_derivatives(self, derivatives: Derivatives, a: Array, b: Array | None = None) -> None:
        """Add those of ∫ a values + b · gradients, with the points' weights held fixed."""
        for i, (placed, atoms) in enumerate(zip(self._placed, self._atoms, strict=True)):
            part = self._part(i)
            points = self._points(i)[0]
            slopes = None if b is None else np.stack([b[:, part]] * self.fields, 1)
            found = placed.differentiate(points, self.grid.weights[part], a[:, part], slopes)
            derivatives.add(atoms, *found)

    def _part(self, index: int) -> slice:
        return slice(*self.grid.offsets[index : index + 2])

    def _points(self, index: int) -> tuple[Array, Array]:
        points = self.grid.mesh.points(*self.grid.coordinates(index))
        return points, np.ones(points.shape[1])
