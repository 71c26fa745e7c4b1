"""Symmetrises fields under any space group, whether or not it maps the mesh onto itself."""

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.grid import Grid, contract
from pufe_mpi.model.symmetry import Symmetry
from pufe_mpi.parallel import total


class Symmetriser:
    """Subtracts the asymmetric part of a field's Fourier series up to `wavenumber`; a self-adjoint map.

    What asymmetry is left above it has no overlap with the symmetric potential, so it changes the energy only in
    second order. The series is chosen for `anchor_cell`, so that strain leaves the map as it is.
    """

    def __init__(self, grid: Grid, symmetry: Symmetry, anchor_cell: Array, wavenumber: float) -> None:
        self.grid = grid
        reach = np.floor(wavenumber * np.linalg.norm(anchor_cell, axis=1) / (2 * np.pi)).astype(int)
        self._shape = tuple(2 * reach + 1)
        waves = np.indices(self._shape).reshape(3, -1).T - reach
        self._kept = np.flatnonzero(
            np.linalg.norm(2 * np.pi * waves @ np.linalg.inv(anchor_cell).T, axis=1) < wavenumber
        )
        self._find_stars(waves[self._kept], symmetry, reach)
        self._tables = []
        for origin, rules in zip(grid.mesh.origins[grid.elements], grid.rules, strict=True):
            tables = []
            for start, rule, most, count in zip(origin, rules, reach, grid.mesh.shape, strict=True):
                x, integration = rule.fine_integration(rule.size + 8 + 8 * most // count)
                tables.append(
                    integration @ np.exp(-2j * np.pi * np.outer(start + x, np.arange(-most, most + 1)) / count)
                )
            self._tables.append(tables)

    def _find_stars(self, waves: Array, symmetry: Symmetry, reach: Array) -> None:
        """n(W x + t) = n(x) means c[g W] = c[g] e^(2πi g·t): each wave follows the first of its star."""
        inside = np.zeros(self._shape, bool)
        inside.flat[self._kept] = True
        first, turns = self._kept.copy(), np.zeros(len(waves))
        whole, allowed = np.ones((2, len(waves)), bool)
        real_waves = waves.astype(float)
        for rotation, translation in zip(symmetry.rotations, symmetry.translations, strict=True):
            image, turn = (real_waves @ rotation).astype(int) + reach, real_waves @ translation
            number = np.ravel_multi_index(tuple(image.T), self._shape, mode="wrap")
            whole &= inside.flat[number] & (np.abs(image - reach) <= reach).all(1)
            allowed &= (number != self._kept) | (np.abs(turn - np.round(turn)) < 1e-2)
            first, turns = np.minimum(number, first), np.where(number < first, turn, turns)
        self._kept, self._phases = self._kept[whole], (allowed * np.exp(2j * np.pi * turns))[whole]
        _, self._stars, self._star_sizes = np.unique(first[whole], return_inverse=True, return_counts=True)

    def __call__(self, fields: Array) -> Array:
        """For fields (components, points)."""
        return np.array([field - self._asymmetric_part(field) for field in fields])

    def _asymmetric_part(self, field: Array) -> Array:
        series = np.zeros(self._shape, complex)
        for cube, tables in zip(self.grid.cubes(field), self._tables, strict=True):
            series += contract(cube, *tables)
        coefficients = total(self.grid.comm, series.ravel()[self._kept]) / self.grid.mesh.size
        means = np.zeros(len(self._star_sizes), complex)
        np.add.at(means, self._stars, self._phases * coefficients)
        series[:] = 0
        series.flat[self._kept] = coefficients - self._phases.conj() * (means / self._star_sizes)[self._stars]
        part = np.empty(self.grid.size)
        for cube, tables in zip(self.grid.cubes(part), self._tables, strict=True):
            cube[:] = contract(series, *(table.conj().T for table in tables)).real
        return part * self.grid.mesh.element_volume / self.grid.weights
