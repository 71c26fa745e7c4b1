"""Inverses of A = T + σ S that need no factorisation of the whole matrix.

The polynomials' block P of A repeats from node to node, so a Fourier transform inverts it exactly.
What makes S ill-conditioned is that the polynomials nearly hold each enrichment. With B the block
between polynomials and enrichments, the *remainders* Z = [-P⁻¹ B; 1] are what is left of the
enrichments without the polynomials, and

    A⁻¹ = P⁻¹ + Z (Zᴴ A Z)⁻¹ Zᴴ.

The inverses are made in double precision, and applied in single.
"""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from pufe_mpi.arrays import Array, single
from pufe_mpi.eigensolvers.polynomial_inverse import PolynomialInverse
from pufe_mpi.eigensolvers.small import cholesky_whitening
from pufe_mpi.matrices.columns import ColumnTiles, SparseColumns
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.matrices.pairs import is_real
from pufe_mpi.matrices.rows import TILE, Rows
from pufe_mpi.matrices.tiles import from_planes, to_planes
from pufe_mpi.parallel import summed

_BATCH = 128  # enrichments whose remainders are found at once
_LEAST_NORM = 1e-7  # P is exact and the rest is by quadrature, so smaller remainders mean nothing


class WholeInverse:
    """The exact inverse, from A's `columns` (own rows, enrichments) at the `enriched_rows`."""

    def __init__(
        self, rows: Rows, polynomials: PolynomialInverse, enriched_rows: Array, columns: Array
    ) -> None:
        self._comm = rows.comm
        self._polynomials = polynomials
        own_rows = np.arange(rows.start, rows.stop)
        remainders = (own_rows[:, None] == enriched_rows).astype(columns.dtype)
        polynomials.add(remainders, -columns)
        self._whiten = _whitening(summed(rows.comm, columns.conj().T @ remainders))
        self._remainders = single(remainders)
        polynomials.keep_single()

    def __call__(self, residuals: Array) -> Array:
        remainders = self._remainders
        loads = single(residuals)
        # Real remainders take a complex vector as two real ones. Conjugating the loads, and then
        # the product, spares a copy of the remainders.
        conjugate = summed(self._comm, remainders.T @ loads.view(remainders.dtype).conj())
        amplitudes = self._whiten @ (self._whiten.T @ conjugate).conj()
        corrections = (remainders @ amplitudes).view(loads.dtype)
        self._polynomials.add(corrections, loads)
        return corrections.astype(residuals.dtype, copy=False)


def mixed_tiles(basis: Discretisation) -> ColumnTiles:
    """Where B has entries: the enriched columns, in the tiles that have a polynomial row."""
    space = basis.space
    rows = basis.rows
    pairs = basis.pairs
    enrichment_of_row = np.maximum(rows.numbers - space.polynomials, -1).astype(np.int32)
    columns = enrichment_of_row[pairs.columns]
    has_polynomial = rows.by_tile(rows.own_numbers < space.polynomials).any(1)
    columns[~has_polynomial[pairs.tiles]] = -1
    return ColumnTiles(pairs, rows, columns, space.atom_starts - space.polynomials)


class InverseByAtom:
    """An approximate inverse, in which the remainders of different atoms count as orthogonal.

    The polynomials that imitate an enrichment lie where it does, so Z is cut to B's `tiles`.
    `shift` is σ.
    """

    def __init__(
        self,
        basis: Discretisation,
        polynomials: PolynomialInverse,
        tiles: ColumnTiles,
        kpoint: Array,
        shift: float,
    ) -> None:
        space = basis.space
        rows = basis.rows
        self._polynomials = polynomials
        is_polynomial = rows.own_numbers < space.polynomials
        # This rank's enriched rows, and their places among the columns of Z that it holds.
        self._enriched = np.flatnonzero(~is_polynomial)
        enrichments = rows.own_numbers[self._enriched] - space.polynomials
        self._places = np.searchsorted(tiles.held, enrichments)

        planes = tiles.planes(basis.kinetic, kpoint) + shift * tiles.planes(basis.overlap, kpoint)
        planes *= rows.by_tile(is_polynomial)[tiles.tiles]
        blocks = _atom_blocks(basis, kpoint, shift)
        summed_here = {column: place for place, column in enumerate(tiles.summed_here.tolist())}
        self._whitenings = []  # of the atoms whose amplitudes this rank sums, with their places
        for bounds in _batches(np.unique(space.atom_starts) - space.polynomials):
            grams = self._take_out_polynomials(tiles, planes, bounds, blocks)
            for first, gram in zip(bounds[:-1], grams, strict=True):
                if first in summed_here:
                    self._whitenings.append((summed_here[first], _whitening(gram)))
        self._remainders = SparseColumns(tiles, single(planes))
        polynomials.keep_single()

    def __call__(self, residuals: Array) -> Array:
        remainders = self._remainders
        loads = single(residuals)
        amplitudes = remainders.adjoint(loads)
        amplitudes[self._places] += loads[self._enriched]
        amplitudes = remainders.total(amplitudes, self._solve_by_atom)
        corrections = np.zeros_like(loads)
        remainders.add(corrections, amplitudes)
        corrections[self._enriched] = amplitudes[self._places]
        self._polynomials.add(corrections, loads)
        return corrections.astype(residuals.dtype, copy=False)

    def _solve_by_atom(self, amplitudes: Array) -> Array:
        """(Zᴴ A Z)⁻¹ times `amplitudes`, in place."""
        for first, whiten in self._whitenings:
            of_atom = amplitudes[first : first + len(whiten)]
            of_atom[:] = whiten @ (whiten.conj().T @ of_atom)
        return amplitudes

    def _take_out_polynomials(
        self, tiles: ColumnTiles, planes: Array, bounds: list[int], blocks: Mapping[int, Array]
    ) -> list[Array]:
        """Turn B's `planes` into -P⁻¹ B for some atoms, and return each one's Zᴴ A Z.

        `bounds` cut the columns into those atoms', and `blocks` are from `_atom_blocks`.
        """
        rows = tiles.rows
        width = bounds[-1] - bounds[0]
        columns = tiles.held[tiles.places] - bounds[0]
        slots = np.flatnonzero((columns >= 0) & (columns < width))
        entries = from_planes(planes[:, slots])
        by_tile = (rows.tile_count, TILE, width)
        places = (tiles.tiles[slots], slice(None), columns[slots])
        loads, solved = np.zeros((2, TILE * rows.tile_count, width), entries.dtype)
        loads.reshape(by_tile)[places] = entries
        self._polynomials.add(solved, loads)
        planes[:, slots] = to_planes(-solved.reshape(by_tile)[places])

        parts = []  # this rank's, of each atom's matrix
        for first, end in pairwise(bounds):
            atom = slice(first - bounds[0], end - bounds[0])
            parts.append(blocks.get(first, 0) - loads[:, atom].conj().T @ solved[:, atom])
        totals = summed(rows.comm, np.concatenate(parts, None))
        grams = np.split(totals, np.cumsum([part.size for part in parts[:-1]], dtype=int))
        return [gram.reshape(part.shape) for gram, part in zip(grams, parts, strict=True)]


def _batches(atom_bounds: Array) -> list[list[int]]:
    """The bounds of the atoms' columns, in runs of whole atoms with about `_BATCH` columns."""
    atoms = len(atom_bounds) - 1
    count = min(-(-atom_bounds[-1] // _BATCH), atoms)
    runs = np.array_split(np.arange(atoms), count)
    return [atom_bounds[run[0] : run[-1] + 2].tolist() for run in runs]


def _atom_blocks(basis: Discretisation, kpoint: Array, shift: float) -> dict[int, Array]:
    """A among the enrichments of each of this rank's atoms, by the atom's first column of Z."""
    pairs = basis.pairs
    phases = pairs.phases(kpoint).real if is_real(kpoint) else pairs.phases(kpoint)
    blocks = {}
    for first_function, rows in basis.rows.atoms.items():
        size = rows.stop - rows.start
        first_tile, first_lane = divmod(rows.start, TILE)
        tile_bounds = np.array([first_tile, -(-rows.stop // TILE)], np.int32)
        start, end = np.searchsorted(pairs.tiles, tile_bounds)
        columns = pairs.columns[start:end] - basis.rows.start - rows.start
        inside = (columns >= 0) & (columns < size)
        entries = start + np.flatnonzero(inside)
        values = basis.kinetic[entries] + shift * basis.overlap[entries]
        values = values * phases[pairs.shifts[entries], None]
        by_tile = np.zeros((size // TILE + 2, size, TILE), phases.dtype)
        np.add.at(by_tile, (pairs.tiles[entries] - first_tile, columns[inside]), values)
        by_row = by_tile.swapaxes(1, 2).reshape(-1, size)
        blocks[first_function - basis.space.polynomials] = by_row[first_lane : first_lane + size]
    return blocks


def _whitening(gram: Array) -> Array:
    """M with Mᴴ gram M = 1, in single precision; directions of next to no norm are damped."""
    try:
        return single(cholesky_whitening(gram + _LEAST_NORM * np.eye(len(gram))))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(gram)
        return single(vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_NORM)))
