"""Atom-centred functions p, and their overlaps F_ip = ∫ φ_i p with the basis."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.residual import BlochColumns
from pufe_mpi.basis.shell_integrals import ShellIntegrals
from pufe_mpi.basis.walk import ElementWalk
from pufe_mpi.kernels.spline import RadialSpline
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.matrices.columns import Columns, ColumnTiles, SparseColumns, WholeColumns
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.matrices.pairs import PairList
from pufe_mpi.matrices.rows import TILE
from pufe_mpi.matrices.tiles import DenseColumns
from pufe_mpi.mesh.placement import Derivatives, ShellSet

# Adds a sum of projectors, times the roots of the weights, to the cubes (columns, nx, ny, nz) of an
# own element.
Expansion = Callable[[int, Array], None]
_FULLEST_SPARSE = 0.4  # the share of F that its tiles may fill; above it, dense products are faster


class Projectors(Protocol):
    """The columns F(k) of a low-rank operator."""

    size: int

    def prepare(self) -> None:
        """Do the integrals, on all ranks at once.

        Afterwards each group may ask for its own k-points.
        """

    def matrix(self, kpoint: Array) -> Array:
        """F(k), (own rows, size); real where k and -k are the same point."""

    def columns(self, kpoint: Array) -> Columns:
        """F(k) in the form that is fastest to apply. All ranks of a group ask at once."""

    def add_derivatives(
        self, derivatives: Derivatives, pulls: Iterable[tuple[Array, Array, Array]]
    ) -> None:
        """Add the derivatives of Σ Re tr(xᴴ F(k) a), over the (k, x, a) of all groups.

        a is on the held columns.
        """

    def expansion(self, amplitudes: BlochColumns) -> Expansion:
        """Of Σ_p amplitude_p p. All ranks ask at once."""


class AtomicProjectors:
    """The projectors of atoms that each carry the `shells` of their element.

    They are numbered by atom, shell and m. Nothing is integrated until it is needed. `tails` says
    that the shells end in long, smooth tails, as orbitals do.
    """

    def __init__(
        self, system: System, shells: Mapping[str, Sequence[RadialSpline]], tails: bool = False
    ) -> None:
        self._system = system
        self.shells = ShellSet(system.grid.mesh, system.crystal, shells)
        self.size = self.shells.size
        self._tails = tails
        self._placements = [self.shells.on(number) for number in system.grid.elements]
        self._functions = [self.shells.functions(placement) for placement in self._placements]

    @property
    def basis(self) -> Discretisation:
        return self._system.basis

    @cached_property
    def _integrals(self) -> list[ShellIntegrals]:
        return [
            ShellIntegrals(*each, self._tails)
            for each in zip(self.basis.elements, self._placements, strict=True)
        ]

    @cached_property
    def _pairs(self) -> PairList:
        basis = self.basis
        blocks = [
            (rows, columns, np.ones((len(rows[0]), len(columns[0])), bool))
            for rows, columns in zip(basis.functions, self._functions, strict=True)
        ]
        pairs = PairList(basis.teams, basis.rows, self.size, blocks, basis.pairs.gamma_only)
        pairs.scales = basis.scale, np.ones(self.size)
        return pairs

    @cached_property
    def _columns(self) -> DenseColumns:
        return DenseColumns(self._pairs, self.basis.rows, np.arange(self.size), self.size)

    @cached_property
    def _tiles(self) -> ColumnTiles | None:
        rows = self.basis.rows
        if self._tails:
            return None
        tiles = ColumnTiles(self._pairs, rows, self._pairs.columns, self.shells.atom_starts)
        filled = rows.comm.allreduce(TILE * len(tiles.places))
        return tiles if filled < _FULLEST_SPARSE * rows.size * self.size else None

    @cached_property
    def values(self) -> Array:
        """The pair values of F."""
        matrices = self._walk.matrices(lambda index: [self._integrals[index].matrix()])
        return self._pairs.assemble(1, matrices)[0]

    @cached_property
    def _walk(self) -> ElementWalk:
        return self.basis.walk.with_columns(self._placements)

    def prepare(self) -> None:
        _ = self.values, self._tiles

    def matrix(self, kpoint: Array) -> Array:
        return self._columns.matrix(self.values, kpoint)

    def overlaps_with(self, columns: Array) -> Callable[[Array], Array]:
        """F(k)ᴴ `columns` (k, size, m), as a function of many k-points at once.

        It needs a group of one rank.
        """
        pairs = self._pairs
        by_tile = self.basis.rows.by_tile(columns)
        shifts, which = np.unique(pairs.shifts, return_inverse=True)
        parts = np.empty((len(shifts), self.size, columns.shape[1]), complex)
        for index, part in enumerate(parts):
            own = which == index
            block = np.zeros((self.size, len(by_tile), TILE))
            block[pairs.columns[own], pairs.tiles[own]] = self.values[own]
            part[:] = block.reshape(self.size, -1) @ by_tile.reshape(-1, columns.shape[1])
        return lambda kpoints: np.tensordot(
            np.exp(-2j * np.pi * kpoints @ pairs.lattice_vectors[shifts].T), parts, 1
        )

    def columns(self, kpoint: Array) -> Columns:
        if self._tiles:
            return SparseColumns(self._tiles, self._tiles.planes(self.values, kpoint))
        return WholeColumns(self.matrix(kpoint), self.basis.rows.comm)

    def expansion(self, amplitudes: BlochColumns) -> Expansion:
        return lambda index, cubes: self._integrals[index].expand(
            amplitudes.on(*self._functions[index]), cubes
        )

    def add_derivatives(
        self, derivatives: Derivatives, pulls: Iterable[tuple[Array, Array, Array]]
    ) -> None:
        sensitivity = np.zeros((self._pairs.size, TILE))
        for kpoint, vectors, amplitudes in pulls:
            if self._tiles:
                self._tiles.add_outer(sensitivity, kpoint, vectors, amplitudes)
            else:
                self._columns.unfold(sensitivity, kpoint, vectors.conj() @ amplitudes.T)
        matrices = zip(self._pairs.distribute(sensitivity), strict=True)
        for index, (matrix,) in self._walk.gathered(matrices):
            self._integrals[index].add_derivatives(derivatives, matrix)
        derivatives.strain += np.eye(3) * np.vdot(sensitivity, self.values)
