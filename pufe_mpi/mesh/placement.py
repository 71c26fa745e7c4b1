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

_SAME_PLACE = 1e-6  # of an element's edge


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

    def matching(self, other: "Placement", places: Array) -> tuple[Array, Array]:
        """The items that are equal to one of `other`, if its sites are at `places`; and those.

        Atoms are compared in pairs. Their images, which a dense cell has by the thousand, are then
        told apart by their lattice vectors.
        """
        if not (len(self.on) and len(other.on)):
            return np.zeros(0, int), np.zeros(0, int)
        shape = np.array(self.mesh.shape)
        _, firsts, atoms = np.unique(self.sites.atoms, return_index=True, return_inverse=True)
        _, other_firsts, other_atoms = np.unique(
            other.sites.atoms, return_index=True, return_inverse=True
        )
        anchors = self.sites.places[firsts]
        apart = places[other_firsts, None] - anchors
        misfits = np.abs(apart - shape * np.rint(apart / shape)).max(2)
        partners = misfits.argmin(1)[other_atoms]
        has_partner = (misfits.min(1) < _SAME_PLACE)[other_atoms]

        # A site's key has the digits (atom, lattice vector from the atom's first site).
        both_atoms = np.concatenate([atoms, partners])
        from_anchors = np.vstack([self.sites.places, places]) - anchors[both_atoms]
        shifts = np.rint(from_anchors / shape).astype(int)
        digits = np.vstack([both_atoms, (shifts - shifts.min(0)).T])
        site_keys = np.ravel_multi_index(tuple(digits), digits.max(1) + 1)
        keys, other_keys = np.split(site_keys * len(self.table.sizes), [len(atoms)])

        candidates = np.flatnonzero(has_partner[other.on])
        _, items, found = np.intersect1d(
            keys[self.on] + self.shells,
            (other_keys[other.on] + other.shells)[candidates],
            assume_unique=True,
            return_indices=True,
        )
        in_order = np.argsort(items)
        return items[in_order], candidates[found[in_order]]


class ShellSet:
    """Each atom carries its element's shells. Functions are numbered by atom, shell and m."""

    def __init__(
        self, mesh: Mesh, crystal: Crystal, shells: Mapping[str, Sequence[RadialSpline]]
    ) -> None:
        self.mesh = mesh
        self.table = ShellTable([spline for splines in shells.values() for spline in splines])
        counts = np.array([len(splines) for splines in shells.values()])
        kinds = np.array([list(shells).index(symbol) for symbol in crystal.symbols])
        self.first_shell = (np.cumsum(counts) - counts)[kinds]
        self.shell_counts = counts[kinds]
        # The functions of all earlier shells of the table.
        self._shell_starts = np.concatenate([[0], np.cumsum(self.table.sizes)])
        end_shell = self.first_shell + self.shell_counts
        per_atom = self._shell_starts[end_shell] - self._shell_starts[self.first_shell]
        self.atom_starts = np.concatenate([[0], np.cumsum(per_atom)])
        self.size = int(self.atom_starts[-1])
        longest = float(self.table.radii.max(initial=1e-3))
        self.finder = SiteFinder(mesh, crystal.scaled_positions, longest)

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
        starts = self._shell_starts
        within_atom = starts[placement.shells] - starts[self.first_shell[atoms]]
        numbers = ranges(self.atom_starts[atoms] + within_atom, placement.sizes)
        return numbers, np.repeat(placement.sites.shifts[placement.on], placement.sizes, 0)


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

    def add_derivatives(
        self, derivatives: Derivatives, potentials: Array, flux: Array | None = None
    ) -> None:
        """Add those of ∫ potentials · values + flux · gradients, at fixed weights of the points."""
        for i, (placed, atoms) in enumerate(zip(self._placed, self._atoms, strict=True)):
            part = self._part(i)
            points = self._points(i)[0]
            weights = self.grid.weights[part]
            fluxes = None if flux is None else np.stack([flux[:, part]] * self.fields, 1)
            by_site, virial = placed.differentiate(points, weights, potentials[:, part], fluxes)
            derivatives.add(atoms, by_site, virial)

    def _part(self, index: int) -> slice:
        return slice(*self.grid.offsets[index : index + 2])

    def _points(self, index: int) -> tuple[Array, Array]:
        points = self.grid.mesh.points(*self.grid.coordinates(index))
        return points, np.ones(points.shape[1])
