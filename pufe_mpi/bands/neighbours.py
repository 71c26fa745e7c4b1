"""Starts a k-point's orbitals from those of the nearest one that has been solved."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.eigensolvers.eigenproblem import Eigenpairs
from pufe_mpi.matrices.discretisation import Discretisation

_SPARE_NOISE = 0.5  # of a vector's norm
_STEEPEST_BAND = 1.2  # Ha bohr


class Neighbours:
    """k-points are given by their numbers among `kpoints`."""

    def __init__(self, basis: Discretisation, kpoints: Array, spinor_size: int) -> None:
        self._basis = basis
        self._kpoints = kpoints
        self._spinor_size = spinor_size

    def distances(self, k: int, others: Array) -> Array:
        """In 1/bohr, from one k-point to the nearest images of `others`."""
        steps = self._kpoints[others] - self._kpoints[k]
        reciprocal = 2 * np.pi * np.linalg.inv(self._basis.space.mesh.cell).T
        return np.linalg.norm((steps - np.round(steps)) @ reciprocal, axis=1)

    def outwards(
        self, solved: Sequence[int], fresh: Sequence[int]
    ) -> Iterator[tuple[int, int | None]]:
        """The `fresh` ones, each time the nearest to those before, with that nearest neighbour."""
        left = np.array(fresh, int)
        distances = np.full(len(left), np.inf)
        nearest = np.full(len(left), -1)
        newly_solved = solved
        while len(left):
            for k in newly_solved:
                from_k = self.distances(k, left)
                nearest[from_k < distances] = k
                distances = np.minimum(from_k, distances)
            place = int(np.argmin(np.round(distances, 9)))
            yield int(left[place]), (int(nearest[place]) if nearest[place] >= 0 else None)
            newly_solved = [int(left[place])]
            left, distances, nearest = (np.delete(x, place) for x in (left, distances, nearest))

    def borrowed(self, pairs: Eigenpairs, source: int, k: int, filled: int, bands: int) -> Array:
        """Vectors at `k` with the periodic parts of the `pairs` at `source`.

        They lack any band that dives among the `filled` ones on the way. If one can, the spare
        vectors, which follow the `bands`, get some noise.
        """
        step = self._kpoints[k] - self._kpoints[source]
        phases = self.phases(step - np.round(step)).repeat(self._spinor_size)
        vectors = pairs.vectors * phases[:, None]
        spare = vectors.shape[1] - bands
        headroom = pairs.energies[-1] - pairs.energies[:filled][-1]
        if spare > 0 and headroom < _STEEPEST_BAND * self.distances(source, np.array([k]))[0]:
            vectors[:, bands:] += _SPARE_NOISE * self._smooth_noise(spare)
        return vectors

    def phases(self, kpoint: Array) -> Array:
        """e^(ik·r) at the centres of the own rows' functions."""
        return np.exp(2j * np.pi * self._centres @ kpoint)

    @cached_property
    def _centres(self) -> Array:
        return self._basis.space.centres()[self._basis.rows.own_numbers]

    def _smooth_noise(self, count: int) -> Array:
        """Of about unit norm, on the nodes' trilinear functions alone."""
        rows, space = self._basis.rows, self._basis.space
        is_polynomial = rows.own_numbers < space.polynomials
        is_trilinear = is_polynomial & (rows.own_numbers % space.shapes.per_node == 0)
        noise = rows.noise(0, self._spinor_size * count) * np.sqrt(12 / space.mesh.size)
        noise[~is_trilinear] = 0
        return noise.reshape(self._spinor_size * rows.count, count)
