"""Symmetrises fields under any space group, whether or not it maps the mesh onto itself."""

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.atom.species import asymmetry_kernel
from pufe_mpi.mesh.grid import Grid
from pufe_mpi.model.symmetry import Symmetry
from pufe_mpi.parallel import summed

_BATCH = 32  # elements that share one matrix product
_EDGE = 0.8  # of the wavenumber: where the series' last waves begin
_MISFIT = 4e-3  # Σ |c - its image|² / |c|², which the tolerance of the translations could explain


class Symmetriser:
    """Subtracts the asymmetric part of a field's Fourier series up to `wavenumber`.

    The map is self-adjoint. What asymmetry is left above it has no overlap with the symmetric
    potential, so it changes the energy only in second order. The series is chosen for
    `anchor_cell`, so that strain leaves the map as it is.
    """

    def __init__(
        self, grid: Grid, symmetry: Symmetry, anchor_cell: Array, wavenumber: float
    ) -> None:
        self.grid = grid
        self.wavenumber = wavenumber
        self.symmetry = symmetry
        self._allowed: dict[bool, Array] = {}
        reach = np.floor(wavenumber * np.linalg.norm(anchor_cell, axis=1) / (2 * np.pi)).astype(int)
        waves = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        lengths = np.linalg.norm(2 * np.pi * waves @ np.linalg.inv(anchor_cell).T, axis=1)
        kept = self._find_stars(waves, np.flatnonzero(lengths < wavenumber), symmetry, reach)
        self._edge_kernel = asymmetry_kernel(lengths[kept]) * (lengths[kept] > _EDGE * wavenumber)
        # A real field needs only the waves whose last index is not negative.
        lowest = reach * [-1, -1, 0]
        self._last_index = waves[kept, 2]
        self._shape = tuple(reach + 1 - lowest)
        folded = np.where(self._last_index[:, None] < 0, -waves[kept], waves[kept])
        self._places = np.ravel_multi_index(tuple((folded - lowest).T), self._shape)
        self._tables = []
        for origin, rules in zip(grid.mesh.origins[grid.elements], grid.rules, strict=True):
            tables = []
            for start, rule, least, most, count in zip(
                origin, rules, lowest, reach, grid.mesh.shape, strict=True
            ):
                x, integration = rule.fine_integration(rule.size + 8 + 8 * most // count)
                phases = np.exp(-2j * np.pi / count * np.outer(start + x, range(least, most + 1)))
                tables.append(integration @ phases)
            self._tables.append(tables)

    def _find_stars(self, waves: Array, kept: Array, symmetry: Symmetry, reach: Array) -> Array:
        """Make each wave follow the first of its star.

        f(W x + t) = S f(x) means c[g W] = Sᵀ c[g] e^(2πi g·t). Returns those of the waves `kept`
        whose whole star is among them.
        """
        inside = np.zeros(len(waves), bool)
        inside[kept] = True
        first = kept.copy()
        operations = np.zeros(len(kept), int)
        complete = np.ones(len(kept), bool)
        real_waves = waves[kept].astype(float)
        for index, rotation in enumerate(symmetry.rotations):
            image = (rotation.T @ real_waves.T).astype(int)
            number = np.ravel_multi_index(
                tuple(image + reach[:, None]), tuple(2 * reach + 1), mode="wrap"
            )
            complete &= inside[number] & (np.abs(image) <= reach[:, None]).all(0)
            operations = np.where(number < first, index, operations)
            first = np.minimum(number, first)
        self._operations = operations[complete]
        cycles = (real_waves[complete] * symmetry.translations[self._operations]).sum(1)
        self._phases = np.exp(2j * np.pi * cycles)
        firsts, self._stars, self._star_sizes = np.unique(
            first[complete], return_inverse=True, return_counts=True
        )
        self._first_waves = waves[firsts].astype(float)
        return kept[complete]

    def __call__(self, fields: Array, magnetic: bool = False) -> tuple[Array, float]:
        """The symmetrised `fields` (components, points).

        They are scalars, or if `magnetic` a magnetisation's one or three components. Also the
        energy, were they densities, of what the last waves took off.
        """
        parts = self._asymmetric_series(fields, magnetic)
        volume = self.grid.mesh.element_volume * self.grid.mesh.size
        edge = volume * np.sum(np.abs(parts) ** 2 @ self._edge_kernel)
        return fields - np.array([self._synthesise(part) for part in parts]), float(edge)

    def last_waves(self, fields: Array, magnetic: bool = False) -> Array:
        """What the last waves take off the fields."""
        parts = self._asymmetric_series(fields, magnetic) * (self._edge_kernel > 0)
        return np.array([self._synthesise(part) for part in parts])

    def _asymmetric_series(self, fields: Array, magnetic: bool) -> Array:
        series = np.array([self._analyse(field) for field in fields])
        if magnetic:
            return self._asymmetric(series, True)
        return np.vstack([self._asymmetric(each[None]) for each in series])

    def _asymmetric(self, series: Array, magnetic: bool = False) -> Array:
        size = len(series)
        if magnetic:
            turns = self.symmetry.spin_rotations[:, -size:, -size:]
        else:
            turns = np.ones((len(self.symmetry), 1, 1))
        if magnetic not in self._allowed:
            self._allowed[magnetic] = self._invariants(turns)
        by_wave = turns[self._operations]
        turned = np.einsum("wji,jw->iw", by_wave, self._phases * series)
        sums = [
            np.bincount(self._stars, row.real) + 1j * np.bincount(self._stars, row.imag)
            for row in turned
        ]
        means = np.einsum("sij,js->is", self._allowed[magnetic], sums / self._star_sizes)
        return series - self._phases.conj() * np.einsum(
            "wij,jw->iw", by_wave, means[:, self._stars]
        )

    def _invariants(self, turns: Array) -> Array:
        """The projectors (stars, c, c) on the coefficients that a first wave may have.

        Those are what the operations which keep the wave allow it.
        """
        waves = self._first_waves
        unit = np.eye(turns.shape[1])
        misfits = np.zeros((len(waves), *unit.shape), complex)
        for rotation, translation, turn in zip(
            self.symmetry.rotations, self.symmetry.translations, turns, strict=True
        ):
            kept = np.flatnonzero((waves @ rotation == waves).all(1))
            phases = np.exp(2j * np.pi * waves[kept] @ translation)
            misfits[kept] += unit - phases[:, None, None] * turn.T
        bound = np.flatnonzero(np.abs(misfits).max((1, 2)) > _MISFIT / 10)
        values, vectors = np.linalg.eigh(misfits[bound] + misfits[bound].conj().transpose(0, 2, 1))
        projectors = np.tile(unit.astype(complex), (len(waves), 1, 1))
        allowed = vectors * (values < _MISFIT)[:, None]
        projectors[bound] = allowed @ vectors.conj().transpose(0, 2, 1)
        return projectors

    def _batches(self, field: Array) -> list[tuple[Array, list[tuple[Array, Array, Array]]]]:
        """A few elements at a time.

        A batch has their first axes' tables stacked, and each one's cube and other tables.
        """
        rows = [
            (x, (cube, y, z))
            for cube, (x, y, z) in zip(self.grid.cubes(field), self._tables, strict=True)
        ]
        batches = (rows[start : start + _BATCH] for start in range(0, len(rows), _BATCH))
        return [
            (np.vstack([x for x, _ in batch]), [rest for _, rest in batch]) for batch in batches
        ]

    def _analyse(self, field: Array) -> Array:
        series = np.zeros((self._shape[0], self._shape[1] * self._shape[2]), complex)
        for lines, elements in self._batches(field):
            planes = [y.T @ (cube @ z.view(float)).view(complex) for cube, y, z in elements]
            series += lines.T @ np.concatenate(planes).reshape(len(lines), -1)
        half = summed(self.grid.comm, series).ravel()[self._places] / self.grid.mesh.size
        return np.where(self._last_index < 0, half.conj(), half)

    def _synthesise(self, coefficients: Array) -> Array:
        series = np.zeros(self._shape, complex)
        field = np.empty(self.grid.size)
        own = self._last_index >= 0
        series.flat[self._places[own]] = (coefficients * (1 + (self._last_index > 0)))[own]
        for lines, elements in self._batches(field):
            planes = (lines.conj() @ series.reshape(len(series), -1)).reshape(-1, *self._shape[1:])
            for cube, y, z in elements:
                cube[:] = (y.conj() @ planes[: len(cube)]).view(float) @ z.view(float).T
                planes = planes[len(cube) :]
        return field * self.grid.mesh.element_volume / self.grid.weights
