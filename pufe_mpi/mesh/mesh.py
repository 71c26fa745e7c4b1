"""A uniform mesh of parallelepipeds, and the atoms near each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels import signatures

CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T

_DESCENTS = 6  # rounds of coordinate descent that find a box's nearest point in a reduced cell
_DISTANCE_MARGIN = 1.02  # for what those rounds leave of the error in a distance


@dataclass(frozen=True, eq=False)
class Mesh:
    """Elements are numbered in C order. Mesh coordinates count them along each lattice vector."""

    cell: Array
    shape: tuple[int, int, int]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1] * self.shape[2]

    @cached_property
    def edges(self) -> Array:
        """An element's edge vectors, one a row."""
        return self.cell / np.array(self.shape)[:, None]

    @cached_property
    def dual(self) -> Array:
        """∇ = dual @ (derivatives in mesh coordinates)."""
        return np.linalg.inv(self.edges)

    @cached_property
    def metric(self) -> Array:
        """∇² = Σ metric_de ∂_d ∂_e in mesh coordinates."""
        return self.dual.T @ self.dual

    @cached_property
    def element_volume(self) -> float:
        return abs(float(np.linalg.det(self.edges)))

    @cached_property
    def origins(self) -> Array:
        """(elements, 3) mesh coordinates of each element's first corner."""
        return np.indices(self.shape).reshape(3, -1).T

    def wrap(self, nodes: Array) -> tuple[Array, Array]:
        """The element that starts at each of `nodes` (n, 3), and the lattice vector from it."""
        shifts, inside = np.divmod(nodes, self.shape)
        return np.ravel_multi_index(tuple(inside.T), self.shape), shifts

    def points(self, x: Array, y: Array, z: Array) -> Array:
        """(3, nx ny nz) Cartesian points of a tensor product of mesh coordinates."""
        a, b, c = self.edges[:, :, None]
        plane = (b * y)[:, :, None] + (c * z)[:, None, :]
        return ((a * x)[:, :, None] + plane.reshape(3, 1, -1)).reshape(3, -1)

    @cached_property
    def descents(self) -> int:
        """The rounds of coordinate descent that find a box's nearest point."""
        is_oblique = np.abs(np.triu(self.edges @ self.edges.T, 1)).max() > 1e-9
        return _DESCENTS if is_oblique else 0

    def distances(self, places: Array, lower: Array, upper: Array) -> Array:
        """From `places` to boxes. All are mesh coordinates on a last axis, and are broadcast."""
        metric = self.edges @ self.edges.T
        lower = lower - places
        upper = upper - places
        nearest = np.clip(0.0, lower, upper)
        for _ in range(self.descents):
            for axis in range(3):
                best = nearest[..., axis] - nearest @ metric[axis] / metric[axis, axis]
                raised = np.maximum(best, lower[..., axis])
                nearest[..., axis] = np.minimum(raised, upper[..., axis])
        return np.sqrt(((nearest @ metric) * nearest).sum(-1))

    @cached_property
    def curve(self) -> Array:
        """The elements in the order of recursive bisection, so that any run of them is compact."""
        # Rounded, so that a small strain leaves the curve as it is.
        log_edges = np.round(np.log(np.linalg.norm(self.edges, axis=1)), 1)

        def bisect(block: Array) -> Array:
            if block.size <= 2:
                return block.ravel()
            log_lengths = np.log(block.shape) + log_edges
            axis = int(np.argmax(np.where(np.array(block.shape) > 1, log_lengths, -np.inf)))
            return np.concatenate([bisect(half) for half in np.array_split(block, 2, axis)])

        return bisect(np.arange(self.size).reshape(self.shape))

    @cached_property
    def places_on_curve(self) -> Array:
        return np.argsort(self.curve)


@dataclass(frozen=True, eq=False)
class Sites:
    """Periodic images of atoms: which atom, its lattice vector, and its mesh coordinates."""

    atoms: Array
    shifts: Array
    places: Array
    distances: Array  # to the element


class SiteFinder:
    """Finds the images within a radius of an element, at a cost that does not grow with the cell.

    Atoms are sorted by their home, the element that they lie in, and only the homes at some
    `offsets` are searched.
    """

    def __init__(self, mesh: Mesh, scaled_positions: Array, radius: float) -> None:
        places = scaled_positions * mesh.shape
        homes, home_shifts = mesh.wrap(np.floor(places).astype(int))
        by_home = np.argsort(homes, kind="stable")
        reach = np.ceil(radius * np.linalg.norm(mesh.dual, axis=0)).astype(int)
        offsets = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        gaps = mesh.distances(offsets, -np.ones(3), np.ones(3))  # between two elements
        self._finder = signatures.Finder(
            shape=np.array(mesh.shape),
            offsets=np.ascontiguousarray(offsets[gaps < _DISTANCE_MARGIN * radius]),
            starts=np.searchsorted(homes[by_home], np.arange(mesh.size + 1)),
            by_home=by_home,
            home_shifts=np.ascontiguousarray(home_shifts),
            places=np.ascontiguousarray(places),
            metric=mesh.edges @ mesh.edges.T,
            rounds=mesh.descents,
            radius=radius,
        )
        self._room = 0  # the most sites that any element has had

    def near(self, element: int) -> Sites:
        while True:
            whole = np.empty((self._room, 4), np.int64)
            real = np.empty((self._room, 4))
            found = signatures.sites_near(
                finder=self._finder, element=element, whole=whole, real=real
            )
            if found <= self._room:
                return Sites(whole[:found, 0], whole[:found, 1:], real[:found, :3], real[:found, 3])
            self._room = found


def ranges(starts: Array, counts: Array) -> Array:
    """range(start, start + count) for each pair, joined."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
