"""The basis on the ranks: its fixed matrices, and the maps between fields and matrices."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pufe_mpi.arrays import Array, KeptArrays
from pufe_mpi.basis.element import Element
from pufe_mpi.basis.space import Space
from pufe_mpi.basis.walk import ElementWalk
from pufe_mpi.kernels.shells import GRADIENTS, VALUES
from pufe_mpi.matrices.pairs import PairList
from pufe_mpi.matrices.rows import TILE, Rows
from pufe_mpi.matrices.tiles import Tiles
from pufe_mpi.mesh.grid import Grid
from pufe_mpi.mesh.placement import Derivatives
from pufe_mpi.parallel import Teams, summed
from pufe_mpi.precision import Precision

# Added to the diagonals. With S scaled to a unit diagonal, they send its null vectors to 1000 Ha.
_OVERLAP_FLOOR = 1e-13
_KINETIC_FLOOR = 1e-10


class KeptBytes(NamedTuple):
    """A rank keeps at most so much of the tabulated enrichments, and tabulates the rest each time.

    Only a meta-GGA keeps gradients.
    """

    values: float = 3e8
    gradients: float = 9e8


MOST_KEPT = KeptBytes()


class Discretisation:
    """Matrices are pair values, of the functions times a `scale` (by row) that gives unit norms.

    `functions` are each own element's rows, with their lattice vectors. `fourier_factors` holds
    what preconditioners have made of the mesh alone, also for other places of the atoms.
    """

    def __init__(
        self,
        space: Space,
        grid: Grid,
        teams: Teams,
        gamma_only: bool,
        precision: Precision = Precision.DOUBLE,
        rows: Rows | None = None,
        walk: Callable[[Sequence[Element]], ElementWalk] = ElementWalk,
        kept_bytes: KeptBytes = MOST_KEPT,
        fourier_factors: KeptArrays | None = None,
    ) -> None:
        self.space = space
        self.grid = grid
        self.teams = teams
        self.precision = precision
        self.fourier_factors = fourier_factors or KeptArrays()
        self.rows = rows or Rows(space, teams.group)
        self.elements = [
            Element(space, number, rules, precision)
            for number, rules in zip(grid.elements, grid.rules, strict=True)
        ]
        self.walk = walk(self.elements)
        self._kept_bytes = kept_bytes
        self._keep(VALUES, kept_bytes.values)
        self.functions = [
            (self.rows.of[element.functions.numbers], element.functions.shifts)
            for element in self.elements
        ]
        blocks = [
            (functions, functions, element.pattern())
            for functions, element in zip(self.functions, self.elements, strict=True)
        ]
        self.pairs = PairList(teams, self.rows, space.size, blocks, gamma_only)
        self.tiles = Tiles(self.pairs, self.rows)
        norms2 = np.zeros(space.size)
        self.overlap, self.kinetic = self.pairs.assemble(2, self._overlap_and_kinetic(norms2))
        self.scale = 1 / np.sqrt(summed(teams.world, norms2) + 1e-30)
        self._normalise()

    def _overlap_and_kinetic(self, norms2: Array) -> Iterator[Sequence[Array]]:
        """Of each element. The squares of the functions' norms are added to `norms2`."""
        matrices = self.walk.matrices(lambda i: list(self.elements[i].overlap_and_kinetic()))
        for both, (rows, _) in zip(matrices, self.functions, strict=True):
            np.add.at(norms2, rows, np.diag(both[0]))
            yield both

    def _normalise(self) -> None:
        pairs, rows = self.pairs, self.rows
        pairs.scales = self.scale, self.scale
        lanes = pairs.columns - rows.start - TILE * pairs.tiles
        in_tile = (lanes >= 0) & (lanes < TILE) & (pairs.columns < rows.stop)
        in_cell = pairs.shifts == len(pairs.lattice_vectors) // 2
        diagonal = np.flatnonzero(in_tile & in_cell)
        for matrix, floor in ((self.overlap, _OVERLAP_FLOOR), (self.kinetic, _KINETIC_FLOOR)):
            pairs.rescale(matrix, rows.by_tile(self.scale[rows.start : rows.stop]), self.scale)
            matrix[diagonal, lanes[diagonal]] += floor

    def _keep(self, kind: int, room: float) -> None:
        """Have elements keep their tabulated enrichments, which are in single precision."""
        if self.precision < Precision.SINGLE_INTEGRALS:
            return
        for index in self.walk.sources:
            enrichments = self.elements[index].enrichments
            room -= enrichments.bytes_of(kind)
            if room > 0:
                enrichments.keep(kind)

    def field_matrices(
        self,
        potentials: Array,
        slope_weights: Array | None = None,
        precision: Precision = Precision.DOUBLE,
        onto: Array | None = None,
    ) -> Array:
        """By component, ∫ φ_i V φ_j + ½ ∫ a ∇φ_i · ∇φ_j, for fields V and a (components, points).

        If matrices are given to add them `onto`, those are overwritten.
        """
        potential_cubes = list(self.grid.cubes(potentials))
        slope_cubes = []
        if slope_weights is not None:
            slope_cubes = list(self.grid.cubes(slope_weights))
            self._keep(GRADIENTS, self._kept_bytes.gradients)

        def integrate(index: int) -> list[Array]:
            element = self.elements[index]
            potential = self.walk.field_on(potential_cubes, index)
            matrices = element.potential_matrices(potential, precision)
            if slope_cubes:
                weights = self.walk.field_on(slope_cubes, index)
                matrices += element.slope_matrices(weights, precision)
            return list(matrices)

        return self.pairs.assemble(len(potentials), self.walk.matrices(integrate), onto)

    def densities(self, density_matrices: Array) -> Array:
        """n on the grid (components, points), from this group's part of the density matrices."""
        return self._fields(Element.densities, density_matrices)

    def taus(self, density_matrices: Array) -> Array:
        """τ, likewise."""
        return self._fields(Element.taus, density_matrices)

    def _fields(self, evaluate: Callable[[Element, Array], Array], matrices: Array) -> Array:
        fields = np.empty((len(matrices), self.grid.size))
        cubes = list(self.grid.cubes(fields))
        for index, own in self._by_source(list(matrices)):
            self.walk.spread(cubes, index, evaluate(self.elements[index], own))
        return fields

    def _by_source(self, matrices: Sequence[Array]) -> Iterator[tuple[int, Array]]:
        by_element = [self.pairs.distribute(matrix) for matrix in matrices]
        return self.walk.gathered(zip(*by_element, strict=True))

    def trace(self, density_matrix: Array, matrix: Array) -> float:
        return float(self.teams.world.allreduce(np.vdot(density_matrix, matrix)))

    def add_derivatives(
        self,
        derivatives: Derivatives,
        matrices: Array,
        potentials: Array,
        weighted: Array,
        slope_weights: Array | None,
    ) -> None:
        """Add the Pulay terms: those of D_0 · T + Σ_c (D_c · V_c + ∫ a_c τ_c) - W · S.

        V and a are held fixed. `matrices` are the density matrix's Pauli components D_c, and
        `weighted` is W, which has each level's energy as a factor.
        """
        fields = potentials if slope_weights is None else np.vstack([potentials, slope_weights])
        cubes = list(self.grid.cubes(fields))
        for index, own in self._by_source([weighted, *matrices]):
            potential, weights = np.split(self.walk.field_on(cubes, index), [len(potentials)])
            self.elements[index].add_derivatives(derivatives, own[1:], potential, own[0], weights)
        by_volume = np.vdot(matrices[0], self.kinetic) - np.vdot(weighted, self.overlap)
        derivatives.strain += by_volume * np.eye(3)
