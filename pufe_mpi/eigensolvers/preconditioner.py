"""Inverses of A = T + σ S that need no factorisation of the whole matrix.

The polynomials' block P of A repeats from node to node, so a Fourier transform over the nodes
inverts it exactly. What makes S ill-conditioned is that the polynomials nearly hold each
enrichment. With Z the remainders, what is left of the enrichments without the polynomials, A⁻¹ =
P⁻¹ + Z (Zᴴ A Z)⁻¹ Zᴴ.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import cached_property
from itertools import pairwise

import numpy as np

from pufe_mpi.arrays import Array, single
from pufe_mpi.eigensolvers.eigenproblem import Precondition
from pufe_mpi.eigensolvers.polynomial_inverse import PolynomialInverse
from pufe_mpi.matrices.columns import ColumnTiles, SparseColumns
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.matrices.pairs import is_real
from pufe_mpi.matrices.petsc import Factorisation
from pufe_mpi.matrices.rows import TILE
from pufe_mpi.matrices.tiles import DenseColumns, from_planes, to_planes
from pufe_mpi.mesh.symbol import screened_kinetic, stencil
from pufe_mpi.parallel import summed

SHIFT = 0.3  # σ in Ha: about the kinetic energy of the highest bands, which converge last
MOST_REMAINDERS = 300  # beyond this many enrichments, it costs less to take them atom by atom
_BATCH = 128  # enrichments whose remainders are found at once
_MOST_DENSE = 1700  # functions, for a dense factorisation
# P is integrated exactly and the rest by quadrature, so smaller remainders mean nothing
_LEAST_NORM = 1e-7


class Preconditioners:
    """Makes the inverse for each k-point. `resources` is left whatever must be destroyed."""

    def __init__(self, basis: Discretisation, resources: ExitStack) -> None:
        self.basis = basis
        self._resources = resources
        space = basis.space
        rows = basis.rows
        self._couplings = stencil(
            space.shapes,
            space.mesh.element_volume * screened_kinetic(space.shapes, space.mesh.dual, SHIFT),
        )
        self.enriched = rows.of[space.polynomials :]

    @property
    def by_atom(self) -> bool:
        """Whether the cell is a large one, with tied enrichments."""
        return not self.basis.space.is_nearly_dependent and len(self.enriched) > MOST_REMAINDERS

    def at(self, kpoint: Array) -> Precondition:
        basis = self.basis
        if self.by_atom:
            return _ByAtom(self, kpoint)
        if not basis.space.is_nearly_dependent:
            return _WithRemainders(
                self, kpoint, self._enriched_columns.matrix(self._shifted, kpoint)
            )
        matrix = basis.tiles.matrix(basis.kinetic + SHIFT * basis.overlap, kpoint)
        # Hats times orbitals are nearly dependent across atoms too.
        if basis.rows.comm.size > 1 or basis.rows.size > _MOST_DENSE:
            return Factorisation(basis.tiles, {(0, 0): matrix}, self._resources)
        from scipy import linalg

        factor = linalg.cho_factor(basis.tiles.dense(matrix), check_finite=False)
        return lambda residuals: np.ascontiguousarray(
            linalg.cho_solve(factor, residuals, check_finite=False)
        )

    def polynomial_inverse(self, kpoint: Array) -> PolynomialInverse:
        return PolynomialInverse(self.basis, self._couplings, kpoint)

    @cached_property
    def _shifted(self) -> Array:
        return self.basis.kinetic + SHIFT * self.basis.overlap

    @cached_property
    def _enriched_columns(self) -> DenseColumns:
        return DenseColumns(self.basis.pairs, self.basis.rows, self.enriched, self.basis.rows.size)

    @cached_property
    def mixed_tiles(self) -> ColumnTiles:
        """Of the enriched columns, in the tiles that have a polynomial row."""
        space = self.basis.space
        rows = self.basis.rows
        pairs = self.basis.pairs
        columns = np.maximum(rows.numbers - space.polynomials, -1).astype(np.int32)[pairs.columns]
        columns[~rows.by_tile(rows.own_numbers < space.polynomials).any(1)[pairs.tiles]] = -1
        return ColumnTiles(pairs, rows, columns, space.atom_starts - space.polynomials)


def _orthonormalising(gram: Array) -> Array:
    """A matrix M with Mᴴ gram M = 1, but for directions of next to no norm."""
    try:
        return np.linalg.inv(np.linalg.cholesky(gram + _LEAST_NORM * np.eye(len(gram)))).conj().T
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(gram)
        return vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_NORM))


class _WithRemainders:
    """The exact inverse, from the enriched `columns` of A (own rows, enrichments). Single precision
    does for Z."""

    def __init__(self, maker: Preconditioners, kpoint: Array, columns: Array) -> None:
        rows = maker.basis.rows
        self._comm = rows.comm
        self._inverse = maker.polynomial_inverse(kpoint)
        remainders = (maker.enriched == np.arange(rows.start, rows.stop)[:, None]).astype(
            columns.dtype
        )
        self._inverse.add(remainders, -columns)
        gram = summed(rows.comm, columns.conj().T @ remainders)
        self._remainders = single(remainders)
        self._mix = single(_orthonormalising(gram))
        self._inverse.keep_single()

    def __call__(self, residuals: Array) -> Array:
        remainders = self._remainders
        mix = self._mix
        rough = single(residuals)
        amplitudes = (
            mix
            @ (
                mix.T @ summed(self._comm, remainders.T @ rough.view(remainders.dtype).conj())
            ).conj()
        )
        corrections = (remainders @ amplitudes).view(rough.dtype)
        self._inverse.add(corrections, rough)
        return corrections.astype(residuals.dtype, copy=False)


class _ByAtom:
    """The remainders of different atoms count as orthogonal. Z = [-P⁻¹ B; 1], where B is the sparse
    block of A between polynomials and enrichments. The polynomials that imitate an enrichment lie
    where it does, so Z is cut to B's tiles.
    """

    def __init__(self, maker: Preconditioners, kpoint: Array) -> None:
        basis = maker.basis
        tiles = maker.mixed_tiles
        space = basis.space
        rows = basis.rows
        self._inverse = maker.polynomial_inverse(kpoint)
        self._enriched = np.flatnonzero(rows.own_numbers >= space.polynomials)
        self._places = np.searchsorted(
            tiles.held, rows.own_numbers[self._enriched] - space.polynomials
        )
        planes = tiles.planes(basis.kinetic, kpoint) + SHIFT * tiles.planes(basis.overlap, kpoint)
        planes *= rows.by_tile(rows.own_numbers < space.polynomials)[tiles.tiles]
        starts = np.unique(space.atom_starts) - space.polynomials
        blocks = _own_blocks(basis, kpoint)
        places = {column: place for place, column in enumerate(tiles.summed_here.tolist())}
        self._mixes = []
        for batch in np.array_split(
            np.arange(len(starts) - 1), min(-(-starts[-1] // _BATCH), len(starts) - 1)
        ):
            bounds = starts[batch[0] : batch[-1] + 2].tolist()
            grams = self._take_out_polynomials(tiles, planes, bounds, blocks)
            self._mixes += [
                (places[c], single(_orthonormalising(gram))) for c, gram in grams if c in places
            ]
        self._remainders = SparseColumns(tiles, single(planes))
        self._inverse.keep_single()

    def _take_out_polynomials(
        self, tiles: ColumnTiles, planes: Array, bounds: list[int], blocks: Mapping[int, Array]
    ) -> list[tuple[int, Array]]:
        """Turn B into -P⁻¹ B in the columns of some atoms, and return each atom's first column and
        its Zᴴ A Z."""
        rows = tiles.rows
        columns = tiles.held[tiles.places]
        slots = np.flatnonzero((columns >= bounds[0]) & (columns < bounds[-1]))
        entries = from_planes(planes[:, slots])
        at = (tiles.tiles[slots], slice(None), columns[slots] - bounds[0])
        loads, solved = np.zeros((2, TILE * rows.tile_count, bounds[-1] - bounds[0]), entries.dtype)
        loads.reshape(rows.tile_count, TILE, loads.shape[1])[at] = entries
        self._inverse.add(solved, loads)
        planes[:, slots] = to_planes(-solved.reshape(rows.tile_count, TILE, loads.shape[1])[at])
        parts = [slice(first - bounds[0], end - bounds[0]) for first, end in pairwise(bounds)]
        own = [
            blocks.get(c, 0) - loads[:, at].conj().T @ solved[:, at]
            for c, at in zip(bounds, parts, strict=False)
        ]
        grams = np.split(
            summed(rows.comm, np.concatenate(own, None)), np.cumsum([each.size for each in own])
        )
        return [
            (c, gram.reshape(each.shape)) for c, gram, each in zip(bounds, grams, own, strict=False)
        ]

    def __call__(self, residuals: Array) -> Array:
        remainders = self._remainders
        rough = single(residuals)
        amplitudes = remainders.adjoint(rough)
        amplitudes[self._places] += rough[self._enriched]
        amplitudes = remainders.total(amplitudes, self._mixed)
        remainders.add(corrections := np.zeros_like(rough), amplitudes)
        corrections[self._enriched] = amplitudes[self._places]
        self._inverse.add(corrections, rough)
        return corrections.astype(residuals.dtype, copy=False)

    def _mixed(self, amplitudes: Array) -> Array:
        for first, mix in self._mixes:
            own = amplitudes[first : first + len(mix)]
            own[:] = mix @ (mix.conj().T @ own)
        return amplitudes


def _own_blocks(basis: Discretisation, kpoint: Array) -> dict[int, Array]:
    """By the first column of each own atom, A between its enrichments."""
    pairs = basis.pairs
    blocks = {}
    phases = pairs.phases(kpoint).real if is_real(kpoint) else pairs.phases(kpoint)
    for first, own in basis.rows.atoms.items():
        start, end = np.searchsorted(
            pairs.tiles, np.array([own.start // TILE, -(-own.stop // TILE)], np.int32)
        )
        columns = pairs.columns[start:end] - basis.rows.start - own.start
        size = own.stop - own.start
        inside = (columns >= 0) & (columns < size)
        entries = start + np.flatnonzero(inside)
        block = np.zeros((size // TILE + 2, size, TILE), phases.dtype)
        values = (basis.kinetic[entries] + SHIFT * basis.overlap[entries]) * phases[
            pairs.shifts[entries], None
        ]
        np.add.at(block, (pairs.tiles[entries] - own.start // TILE, columns[inside]), values)
        blocks[first - basis.space.polynomials] = block.swapaxes(1, 2).reshape(-1, size)[
            own.start % TILE :
        ][:size]
    return blocks
