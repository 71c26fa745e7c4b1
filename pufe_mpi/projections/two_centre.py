"""The overlaps of the atoms' orbitals with each other, as two-centre integrals.

With f(q) = ∫ R(r) j_l(qr) r² dr for each orbital, and G the integral of three harmonics,

    <a at 0|b at d> = 8 Σ_LM i^(l_a - l_b - L) G(a, b, LM) Y_LM(d) ∫ f_a f_b j_L(qd) q² dq.

Each term is a shell in d, so the compiled kernels give its values and gradients.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import product

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels.angular import gaunt
from pufe_mpi.kernels.shells import PlacedShells, ShellTable
from pufe_mpi.kernels.spline import STEP, RadialSpline, knots
from pufe_mpi.matrices.pairs import is_real
from pufe_mpi.mesh.placement import Derivatives
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.lattice import atoms_near

Shells = tuple[RadialSpline, ...]
_HIGHEST_WAVENUMBER = 50.0  # 1/bohr
_NEGLECTED = 1e-8  # of an orbital's norm, at high wavenumbers
_STRIDE = 4  # knots between the points of a transform, either way


class Overlaps:
    """O(k) = Σ_R e^(ik·R) <χ|χ moved by R>, for the `shells` of each element.

    The orbitals are numbered by atom, shell and m. Only these `rows` of it are kept.
    """

    def __init__(
        self,
        crystal: Crystal,
        shells: Mapping[str, Sequence[RadialSpline]],
        rows: slice = slice(None),
    ) -> None:
        sizes = np.array(
            [sum(2 * shell.l + 1 for shell in shells[symbol]) for symbol in crystal.symbols]
        )
        starts = np.cumsum(sizes) - sizes
        self.size = int(sizes.sum())
        first, end, _ = rows.indices(self.size)
        touched = (starts < end) & (starts + sizes > first)
        # Matrices are made for the whole atoms that the rows touch.
        top = int(starts[touched].min(initial=first))
        self._height = max(int(sizes[touched].sum()), end - first)
        self._rows = slice(first - top, end - top)
        symbols = np.array(crystal.symbols)
        tables = _tables(tuple((symbol, tuple(own)) for symbol, own in shells.items()))
        self._bonds = [
            _Bonds(
                crystal,
                np.flatnonzero(own),
                np.flatnonzero(symbols == b),
                (starts - top, starts),
                *table,
            )
            for (a, b), table in tables.items()
            if (own := touched & (symbols == a)).any()
        ]

    def matrix(self, kpoint: Array) -> Array:
        matrix = np.zeros((self._height, self.size), complex)
        for bonds in self._bonds:
            matrix[bonds.entries] = np.add.reduceat(
                bonds.phases(kpoint) * bonds.values, bonds.firsts
            )
        return matrix[self._rows].real.copy() if is_real(kpoint) else matrix[self._rows]

    def add_derivatives(
        self, derivatives: Derivatives, pulls: Iterable[tuple[Array, Array]]
    ) -> None:
        """Add those of Σ Re(pull · O(k)), over the (k, pull)."""
        sensitivities = [np.zeros_like(bonds.values) for bonds in self._bonds]
        for kpoint, pull in pulls:
            padded = np.zeros((self._height, self.size), pull.dtype)
            padded[self._rows] = pull
            for bonds, sensitivity in zip(self._bonds, sensitivities, strict=True):
                sensitivity += (bonds.phases(kpoint) * padded[bonds.entries][bonds.pairs]).real
        for bonds, sensitivity in zip(self._bonds, sensitivities, strict=True):
            bonds.add_derivatives(derivatives, sensitivity)


class _Bonds:
    """From some atoms of one element to every image within reach of the `other` atoms.

    The `other` atoms are those of any one element. `values` (bonds, a, b) are `factors` (rows, a,
    b) times the rows of `table`. Bonds are sorted by their `pairs` of atoms; each pair has its
    `firsts` bond, and its `entries` in the matrix, whose rows and columns have these `starts`.
    """

    def __init__(
        self,
        crystal: Crystal,
        own: Array,
        other: Array,
        starts: tuple[Array, Array],
        table: ShellTable,
        factors: Array,
    ) -> None:
        scaled = crystal.scaled_positions
        first, second, vectors = atoms_near(
            crystal.cell, scaled[own], scaled[other], table.radii.max()
        )
        order = np.lexsort((second, first))
        self._atoms = (own[first[order]], other[second[order]])
        self._vectors = vectors[order].T.copy()
        offsets = np.subtract(*scaled[(self._atoms,)])
        self._shifts = np.rint(self._vectors.T @ np.linalg.inv(crystal.cell) + offsets)
        keys = (first * len(other) + second)[order]
        _, self.firsts, self.pairs = np.unique(keys, return_index=True, return_inverse=True)
        rows, columns = (
            start[atoms[self.firsts], None] + np.arange(size)
            for start, atoms, size in zip(starts, self._atoms, factors.shape[1:], strict=True)
        )
        self.entries = rows[:, :, None], columns[:, None]
        first_rows = np.cumsum(table.sizes) - table.sizes
        items = np.stack([0 * table.sizes, np.arange(len(table.sizes)), first_rows], 1)
        self._placed = PlacedShells(table, np.zeros((1, 3)), items, len(factors))
        self._factors = factors
        by_row = self._placed.values(self._vectors, np.ones(len(keys)))
        self.values = np.tensordot(by_row, self._factors, (0, 0))

    def phases(self, kpoint: Array) -> Array:
        return np.exp(2j * np.pi * (self._shifts @ kpoint))[:, None, None]

    def add_derivatives(self, derivatives: Derivatives, sensitivity: Array) -> None:
        gradients = self._placed.values_and_gradients(self._vectors, np.ones(len(self.pairs)))[1:]
        by_row = np.tensordot(self._factors, sensitivity, ((1, 2), (1, 2)))
        slopes = np.einsum("xrn,rn->nx", gradients, by_row)
        np.add.at(derivatives.positions, self._atoms[1], slopes)
        derivatives.add(self._atoms[0], slopes, slopes.T @ self._vectors.T)


@lru_cache(maxsize=2)
def _tables(
    shells: tuple[tuple[str, Shells], ...],
) -> dict[tuple[str, str], tuple[ShellTable, Array]]:
    """For each pair of elements, the shells in d and their factors."""
    every = [shell for _, own in shells for shell in own]
    longest = max(shell.radius for shell in every)
    highest = max(shell.l for shell in every)
    # The integrand has no waves longer than 4 radii, so the trapezoidal rule with this step is
    # exact.
    q = np.arange(0.5, _HIGHEST_WAVENUMBER * longest * 2 / np.pi) * np.pi / (2 * longest)
    r = knots(longest)[::_STRIDE]
    forward = _bessels(highest, np.outer(q, r))
    waves = {
        s: np.sqrt(1 / longest) * _STRIDE * STEP * q * (forward[s.l] @ (s(r) * r * r))
        for s in every
    }
    tail_norms = np.cumsum(np.max([wave**2 for wave in waves.values()], 0)[::-1])
    count = np.count_nonzero(tail_norms > _NEGLECTED)
    waves = {shell: wave[:count] for shell, wave in waves.items()}
    backward = _bessels(2 * highest, np.outer(knots(2 * longest + 1)[::_STRIDE], q[:count]))
    tables = {}
    for index, (symbol, own) in enumerate(shells):
        for other_symbol, other in shells[index:]:
            table, factors = _pair_table(own, other, waves, backward)
            parities = np.repeat((-1.0) ** (table.sizes // 2), table.sizes)[:, None, None]
            from_other_end = (parities * factors).swapaxes(1, 2)
            tables[other_symbol, symbol] = table, from_other_end
            tables[symbol, other_symbol] = table, factors
    return tables


def _pair_table(
    first: Shells, second: Shells, waves: Mapping[RadialSpline, Array], bessels: list[Array]
) -> tuple[ShellTable, Array]:
    """The shells in d between two elements' orbitals, and their factors (rows, a, b)."""
    splines = []
    factors = []
    rows = np.cumsum([0, *(2 * shell.l + 1 for shell in first)])
    columns = np.cumsum([0, *(2 * shell.l + 1 for shell in second)])
    for (i, a), (j, b) in product(enumerate(first), enumerate(second)):
        for l in range(abs(a.l - b.l), a.l + b.l + 1, 2):
            shrunk = RadialSpline(l, bessels[l] @ (waves[a] * waves[b]))
            radial = shrunk(knots(a.radius + b.radius) / _STRIDE)
            sign = (-1) ** ((a.l - b.l - l) // 2)
            splines.append(RadialSpline(l, 4 * np.pi * sign * (radial - radial[-1])))
            factor = np.zeros((2 * l + 1, rows[-1], columns[-1]))
            factor[:, rows[i] : rows[i + 1], columns[j] : columns[j + 1]] = gaunt(l, a.l, b.l)
            factors.append(factor)
    return ShellTable(splines), np.concatenate(factors)


def _bessels(highest: int, x: Array) -> list[Array]:
    """j_0(x) to j_highest(x) by recursion, and near 0 by their series.

    SciPy's take ten times as long.
    """
    near = x < 2
    inverse = 1 / np.where(near, 2, x)
    small = x[near]
    orders = [np.cos(x) * inverse, np.sin(x) * inverse]
    for l in range(highest):
        orders.append((2 * l + 1) * inverse * orders[-1] - orders[-2])
    for l, values in enumerate(orders[1:]):
        terms = np.cumprod([-(small**2) / (2 * n * (2 * n + 2 * l + 1)) for n in range(1, 12)], 0)
        values[near] = small**l / np.prod(np.arange(1, 2 * l + 2, 2)) * (1 + terms.sum(0))
    return orders[1:]
