"""Occupied orbitals, and their density matrices."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.matrices.coupling import PAULI, side_by_side
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.matrices.rows import TILE


class BlochBlock(NamedTuple):
    """The orbitals of one spin and k-point, with spinors side by side as columns."""

    spin: int
    kpoint: Array
    vectors: Array
    weights: Array
    energies: Array


Factors = Callable[[BlochBlock], tuple[Array, Array] | None]  # of an outer product


@dataclass(frozen=True, eq=False)
class Orbitals:
    """`vectors[spin, k]` are this group's, on this rank's rows.

    `energies` and `weights`, which are occupations times k-point weights, are (spins, k, bands).
    Densities have `components` Pauli components: n, and then the magnetisation's.
    """

    basis: Discretisation
    kpoints: Array
    vectors: Mapping[tuple[int, int], Array]
    energies: Array
    weights: Array
    components: int = 1
    spinor_size: int = 1

    def blocks(self) -> Iterator[BlochBlock]:
        for spin, k in self.vectors:
            used = np.flatnonzero(np.abs(self.weights[spin, k]) > 1e-15)
            if not len(used):
                continue
            vectors = side_by_side(self.vectors[spin, k].take(used, 1), self.spinor_size)
            weights = np.tile(self.weights[spin, k, used], self.spinor_size)
            energies = np.tile(self.energies[spin, k, used], self.spinor_size)
            yield BlochBlock(spin, self.kpoints[k], vectors, weights, energies)

    @cached_property
    def density_matrices(self) -> Array:
        """(components, pair values): this group's part of Σ weight x_iᴴ σ_c x_j e^(ik·R)."""
        matrices = np.zeros((self.components, self.basis.pairs.size, TILE))
        for component, matrix in enumerate(matrices):
            self._add_outers(matrix, partial(self._factors, component))
        if self.components == 2:
            matrices[0] += matrices[1]
            matrices[1] = matrices[0] - 2 * matrices[1]
        return matrices

    @cached_property
    def densities(self) -> Array:
        """(components, points), before any symmetry is imposed."""
        if self.components == 2 and len(self.weights) == 1:  # only spin up was solved
            return np.tile(self.basis.densities(self.density_matrices[:1]), (2, 1))
        return self.basis.densities(self.density_matrices)

    @cached_property
    def taus(self) -> Array:
        """The kinetic energy density, likewise."""
        return self.basis.taus(self.density_matrices)

    def energy_density_matrix(self) -> Array:
        """The first density matrix, with each level's energy as a factor."""
        matrix = np.zeros((self.basis.pairs.size, TILE))

        def factors(block: BlochBlock) -> tuple[Array, Array]:
            return block.vectors * (block.weights * block.energies), block.vectors

        self._add_outers(matrix, factors)
        return matrix

    def _factors(self, component: int, block: BlochBlock) -> tuple[Array, Array] | None:
        """Of one collinear spin, or of one Pauli component of spinors."""
        vectors = block.vectors
        if self.components == 4 and component:
            turned = PAULI[component] @ vectors.reshape(len(vectors), 2, len(block.weights) // 2)
            turned = turned.reshape(vectors.shape).astype(vectors.dtype, copy=False)
            return vectors * block.weights, turned
        return (vectors * block.weights, vectors) if block.spin == component else None

    def _add_outers(self, matrix: Array, factors: Factors) -> None:
        for product in self.products(factors):
            self.basis.tiles.add_outer(matrix, *product)

    def products(self, factors: Factors) -> Iterator[tuple[Array, Array, Array]]:
        """The k-point and the two `factors` of each block that has any."""
        return ((block.kpoint, *pair) for block in self.blocks() if (pair := factors(block)))
