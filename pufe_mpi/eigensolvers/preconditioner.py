"""Inverses of A = T + σ S that need no factorisation of the whole matrix.

The polynomials' block P of A repeats from node to node, so a Fourier transform over the nodes inverts it exactly.
What makes S ill-conditioned is that the polynomials nearly hold each enrichment. With Z the remainders, what is left
of the enrichments without the polynomials, A⁻¹ = P⁻¹ + Z (Zᴴ A Z)⁻¹ Zᴴ.
"""

from contextlib import ExitStack
from functools import cached_property
from itertools import chain

import numpy as np

from pufe_mpi.arrays import Array, is_single, single
from pufe_mpi.eigensolvers.eigenproblem import Precondition
from pufe_mpi.matrices.columns import ColumnTiles, SparseColumns
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.matrices.pairs import is_real
from pufe_mpi.matrices.petsc import Factorisation
from pufe_mpi.matrices.tiles import DenseColumns
from pufe_mpi.mesh.grid import along
from pufe_mpi.mesh.symbol import screened_kinetic, stencil, symbol
from pufe_mpi.parallel import exchange, summed

SHIFT = 1.0  # σ in Ha: a typical kinetic energy of the orbitals
MOST_REMAINDERS = 300  # beyond this many enrichments, it costs less to take them atom by atom
_MOST_DENSE = 1700  # functions, for a dense factorisation
_LEAST_NORM = 1e-7  # P is integrated exactly and the rest by quadrature, so smaller remainders mean nothing


class Preconditioners:
    """Makes the inverse for each k-point. `resources` is left whatever must be destroyed."""

    def __init__(self, basis: Discretisation, resources: ExitStack) -> None:
        self.basis, self._resources, space, rows = basis, resources, basis.space, basis.rows
        self.couplings = stencil(
            space.shapes, space.mesh.element_volume * screened_kinetic(space.shapes, space.mesh.dual, SHIFT)
        )
        self.polynomial = np.flatnonzero(rows.own_numbers < space.polynomials)
        self.enriched = rows.of[space.polynomials :]

    @property
    def by_atom(self) -> bool:
        """Whether the cell is a large one, with tied enrichments."""
        return not self.basis.space.recipe.has_hats and len(self.enriched) > MOST_REMAINDERS

    def at(self, kpoint: Array) -> Precondition:
        basis = self.basis
        if self.by_atom:
            return _ByAtom(self, kpoint)
        if not basis.space.recipe.has_hats:
            return _WithRemainders(self, kpoint, self._enriched_columns.matrix(self._shifted, kpoint))
        matrix = basis.tiles.matrix(basis.kinetic + SHIFT * basis.overlap, kpoint)
        # Hats times orbitals are nearly dependent across atoms too.
        if basis.rows.comm.size > 1 or basis.rows.size > _MOST_DENSE:
            return Factorisation(basis.tiles, {(0, 0): matrix}, self._resources)
        from scipy import linalg

        factor = linalg.cho_factor(basis.tiles.dense(matrix), check_finite=False)
        return lambda residuals: np.ascontiguousarray(linalg.cho_solve(factor, residuals, check_finite=False))

    @cached_property
    def _shifted(self) -> Array:
        return self.basis.kinetic + SHIFT * self.basis.overlap

    @cached_property
    def _enriched_columns(self) -> DenseColumns:
        return DenseColumns(self.basis.pairs, self.basis.rows, self.enriched, self.basis.rows.size)

    @cached_property
    def mixed_tiles(self) -> ColumnTiles:
        """Of the enriched columns, in the tiles that have a polynomial row."""
        space, rows, pairs = self.basis.space, self.basis.rows, self.basis.pairs
        columns = np.maximum(rows.numbers - space.polynomials, -1).astype(np.int32)[pairs.columns]
        columns[~rows.by_tile(rows.own_numbers < space.polynomials).any(1)[pairs.tiles]] = -1
        return ColumnTiles(pairs, rows, columns, space.atom_starts - space.polynomials)


class _PolynomialInverse:
    """P⁻¹, on this rank's polynomial rows. Each rank takes whole vectors, and transforms them."""

    def __init__(self, maker: Preconditioners, kpoint: Array) -> None:
        self._rows, self._mesh = maker.basis.rows, maker.basis.space.mesh
        self.symbols = symbol(maker.couplings, 2 * np.pi * (kpoint + self._mesh.origins) / self._mesh.shape)
        waves = [
            np.exp(-2j * np.pi / n * np.outer(k + np.arange(n), range(n))) / np.sqrt(n)
            for k, n in zip(kpoint, self._mesh.shape, strict=True)
        ]
        unscale = 1 / maker.basis.scale[self._rows.start + maker.polynomial, None]
        self._kpoint = kpoint
        self._factors = [unscale, np.linalg.inv(self.symbols), *waves]
        self._rough_factors = list(map(single, self._factors))

    def __call__(self, loads: Array) -> Array:
        mesh, slots, comm, (rows, count) = self._mesh, self.symbols.shape[1], self._rows.comm, loads.shape
        unscale, inverses, *waves = self._rough_factors if is_single(loads) else self._factors
        paired = 1 if np.iscomplexobj(loads) else 2  # two real vectors make a complex one
        width = max(-(-count // (paired * comm.size)), 1)
        padded = np.empty((rows, comm.size * width * paired), loads.dtype)
        padded[:, :count], padded[:, count:] = loads, 0
        by_rank = np.multiply(padded.reshape(rows, comm.size, width * paired).swapaxes(0, 1), unscale, order="C")
        counts = np.full(comm.size, rows), slots * np.diff(self._rows.element_bounds)
        nodes = exchange(comm, by_rank.reshape(-1, width * paired), *counts).view(inverses.dtype)
        if comm.rank * width * paired < count:
            nodes = self._transform(nodes.reshape(mesh.size, -1).take(mesh.places_on_curve, 0), waves)
            nodes = inverses @ nodes.reshape(mesh.size, slots, width)
            nodes = self._transform(nodes, [wave.conj().T for wave in waves]).take(mesh.curve, 0).reshape(-1, width)
        by_rank = exchange(comm, nodes.view(loads.dtype), *counts[::-1]).reshape(by_rank.shape)
        np.multiply(by_rank.swapaxes(0, 1), unscale[:, None], out=padded.reshape(rows, comm.size, width * paired))
        return padded[:, :count]

    def root(self) -> Precondition:
        """G, for loads on all the unscaled polynomials by number: bᴴ P⁻¹ b = |G b|². Real loads need half the waves."""
        (first, *others), shape, slots = self._factors[2:], self._mesh.shape, self.symbols.shape[1]
        roots = np.linalg.inv(np.linalg.cholesky(self.symbols)).reshape(shape[0], -1, slots, slots)
        if is_real(self._kpoint):
            waves = np.arange(shape[0])
            weights = 1 + np.sign((-waves - round(2 * self._kpoint[0])) % shape[0] - waves)
            first, roots = (np.sqrt(weights)[:, None] * first)[weights > 0], roots[weights > 0]

        def apply(loads: Array) -> Array:
            nodes = self._transform(loads, [first, *others]).reshape(*roots.shape[:3], -1)
            return (roots @ nodes).reshape(-1, loads.shape[1])

        return apply

    def _transform(self, nodes: Array, waves: list[Array]) -> Array:
        nx, ny, nz = self._mesh.shape
        lines = along(waves[1], along(waves[0], nodes.reshape(nx, ny, -1), 0), 1)
        return (waves[2] @ lines.reshape(len(lines) * ny, nz, -1)).reshape(len(lines) * ny * nz, -1)


def _orthonormalising(gram: Array) -> Array:
    """A matrix M with Mᴴ gram M = 1, but for directions of next to no norm."""
    try:
        return np.linalg.inv(np.linalg.cholesky(gram + _LEAST_NORM * np.eye(len(gram)))).conj().T
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(gram)
        return vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_NORM))


class _WithRemainders:
    """The exact inverse, from the enriched `columns` of A (own rows, enrichments). Single precision does for Z."""

    def __init__(self, maker: Preconditioners, kpoint: Array, columns: Array) -> None:
        rows, self._polynomial = maker.basis.rows, maker.polynomial
        self._comm, self._inverse = rows.comm, _PolynomialInverse(maker, kpoint)
        remainders = (maker.enriched == np.arange(rows.start, rows.stop)[:, None]).astype(columns.dtype)
        remainders[self._polynomial] = -self._inverse(columns[self._polynomial])
        gram = summed(rows.comm, columns.conj().T @ remainders)
        self._remainders, self._mix = single(remainders), single(_orthonormalising(gram))

    def __call__(self, residuals: Array) -> Array:
        remainders, mix, rough = self._remainders, self._mix, single(residuals)
        amplitudes = mix @ (mix.T @ summed(self._comm, remainders.T @ rough.view(remainders.dtype).conj())).conj()
        corrections = (remainders @ amplitudes).view(rough.dtype).astype(residuals.dtype, copy=False)
        corrections[self._polynomial] += self._inverse(residuals[self._polynomial])
        return corrections


class _ByAtom:
    """The remainders of different atoms count as orthogonal, and none is stored: Z = [-P⁻¹ B; 1], where B is the sparse
    block of A between polynomials and enrichments."""

    def __init__(self, maker: Preconditioners, kpoint: Array) -> None:
        basis, tiles, self._polynomial = maker.basis, maker.mixed_tiles, maker.polynomial
        space, rows, shifted = basis.space, basis.rows, basis.kinetic + SHIFT * basis.overlap
        self._inverse, self._enriched = (
            _PolynomialInverse(maker, kpoint),
            np.flatnonzero(rows.own_numbers >= space.polynomials),
        )
        self._places = np.searchsorted(tiles.held, rows.own_numbers[self._enriched] - space.polynomials)
        planes = (
            tiles.planes(shifted, kpoint) * -rows.by_tile(1.0 * (rows.own_numbers < space.polynomials))[tiles.tiles]
        )
        self._mixed = SparseColumns(tiles, planes)
        mixes = dict(chain(*rows.comm.allgather(self._own_mixes(basis, basis.tiles.matrix(shifted, kpoint)))))
        self._mixes = [(place, mixes[c]) for place, c in enumerate(tiles.held.tolist()) if c in mixes]

    def __call__(self, residuals: Array) -> Array:
        polynomial, corrections = self._polynomial, np.empty_like(residuals)
        corrections[polynomial], corrections[self._enriched] = self._inverse(residuals.take(polynomial, 0)), 0
        amplitudes = self._mixed.adjoint(corrections)
        amplitudes[self._places] += residuals[self._enriched]
        amplitudes = self._mixed.total(amplitudes)
        for first, mix in self._mixes:
            own = amplitudes[first : first + len(mix)]
            own[:] = mix @ (mix.conj().T @ own)
        corrections[:] = residuals
        self._mixed.add(corrections, amplitudes)
        corrections[polynomial] = self._inverse(corrections.take(polynomial, 0))
        corrections[self._enriched] = amplitudes[self._places]
        return corrections

    def _own_mixes(self, basis: Discretisation, matrix: Array) -> list[tuple[int, Array]]:
        """For each own atom, its first enrichment, and the mix that makes its remainders A-orthonormal."""
        space, extended, root, mixes = basis.space, basis.tiles.halo.extended_rows, self._inverse.root(), []
        near = np.flatnonzero(basis.rows.numbers[extended] < space.polynomials)
        numbers, unscale = basis.rows.numbers[extended[near]], 1 / basis.scale[extended[near], None]
        for first, own in basis.rows.atoms.items():
            coupling = basis.tiles.dense_rows(matrix, own.start, own.stop)
            loads = np.zeros((space.polynomials, len(coupling)), coupling.dtype)
            loads[numbers] = unscale * coupling.take(near, 1).conj().T
            held = (waves := root(loads)).conj().T @ waves
            gram = coupling[:, own] - (held if np.iscomplexobj(loads) else held.real)
            mixes.append((first - space.polynomials, single(_orthonormalising(gram))))
        return mixes
