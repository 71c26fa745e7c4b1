"""The preconditioner: an inverse of A = T + σ S, of the kind that suits the basis and the cell."""

from contextlib import ExitStack
from functools import cached_property

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.space import Space
from pufe_mpi.eigensolvers.eigenproblem import Precondition
from pufe_mpi.eigensolvers.polynomial_inverse import PolynomialInverse
from pufe_mpi.eigensolvers.remainders import InverseByAtom, WholeInverse, mixed_tiles
from pufe_mpi.matrices.columns import ColumnTiles
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.matrices.petsc import Factorisation
from pufe_mpi.matrices.tiles import DenseColumns
from pufe_mpi.mesh.symbol import screened_kinetic, stencil

SHIFT = 0.3  # σ in Ha: about the kinetic energy of the highest bands, which converge last
MOST_REMAINDERS = 300  # beyond this many enrichments, it costs less to take them atom by atom
_MOST_DENSE = 1700  # functions, for a dense factorisation


class Preconditioners:
    """Makes the inverse for each k-point. `resources` is left whatever must be destroyed."""

    def __init__(self, basis: Discretisation, resources: ExitStack) -> None:
        self._basis = basis
        self._resources = resources
        space = basis.space
        self._stencil = basis.fourier_factors.get("stencil", lambda: _polynomial_stencil(space))
        self._enriched_rows = basis.rows.of[space.polynomials :]

    @property
    def by_atom(self) -> bool:
        """Whether the cell is a large one, with tied enrichments."""
        is_large = len(self._enriched_rows) > MOST_REMAINDERS
        return is_large and not self._basis.space.is_nearly_dependent

    def at(self, kpoint: Array) -> Precondition:
        basis = self._basis
        if basis.space.is_nearly_dependent:
            return self._factorised(kpoint)
        polynomials = PolynomialInverse(basis, self._stencil, kpoint)
        if self.by_atom:
            return InverseByAtom(basis, polynomials, self._mixed_tiles, kpoint, SHIFT)
        columns = self._enriched_columns.matrix(self._shifted, kpoint)
        return WholeInverse(basis.rows, polynomials, self._enriched_rows, columns)

    def _factorised(self, kpoint: Array) -> Precondition:
        """For enrichments that are nearly dependent across atoms too, so that no less will do."""
        basis = self._basis
        matrix = basis.tiles.matrix(basis.kinetic + SHIFT * basis.overlap, kpoint)
        if basis.rows.comm.size > 1 or basis.rows.size > _MOST_DENSE:
            return Factorisation(basis.tiles, {(0, 0): matrix}, self._resources)
        from scipy import linalg

        factor = linalg.cho_factor(basis.tiles.dense(matrix), check_finite=False)

        def solve(residuals: Array) -> Array:
            return np.ascontiguousarray(linalg.cho_solve(factor, residuals, check_finite=False))

        return solve

    @cached_property
    def _shifted(self) -> Array:
        """A as pair values, which only a small cell can afford to keep."""
        return self._basis.kinetic + SHIFT * self._basis.overlap

    @cached_property
    def _enriched_columns(self) -> DenseColumns:
        rows = self._basis.rows
        return DenseColumns(self._basis.pairs, rows, self._enriched_rows, rows.size)

    @cached_property
    def _mixed_tiles(self) -> ColumnTiles:
        return mixed_tiles(self._basis)


def _polynomial_stencil(space: Space) -> Array:
    per_volume = screened_kinetic(space.shapes, space.mesh.dual, SHIFT)
    return stencil(space.shapes, space.mesh.element_volume * per_volume)
