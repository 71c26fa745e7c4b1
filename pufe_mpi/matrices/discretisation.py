"""The basis on the ranks: its elements, the overlap and kinetic matrices, and the maps between
matrices and fields."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.element import Element
from pufe_mpi.basis.images import Images
from pufe_mpi.basis.space import Space
from pufe_mpi.kernels.shells import GRADIENTS, VALUES
from pufe_mpi.matrices.pairs import PairList
from pufe_mpi.matrices.rows import TILE, Rows
from pufe_mpi.matrices.tiles import Tiles
from pufe_mpi.mesh.grid import Grid
from pufe_mpi.mesh.orbits import Orbits
from pufe_mpi.mesh.placement import Derivatives
from pufe_mpi.parallel import Teams, summed

# With S scaled to a unit diagonal, these on the diagonals send any null vector of S to 1000 Ha, out
# of harm's way.
_OVERLAP_FLOOR, _KINETIC_FLOOR = 1e-13, 1e-10
# A rank keeps at most so many bytes of tabulated enrichments; the rest are tabulated whenever they
# are needed.
KEPT_BYTES = {VALUES: 3e8, GRADIENTS: 9e8}


class Discretisation:
    """Matrices are pair values for the basis functions times `scale` (by row), which gives each
    unit norm.

    If `rough`, single precision serves where its error is far below 1e-7 Ha/atom. Elements in
    `orbits` take their integrals from one another; densities and derivatives are then right only
    once they are symmetrised.
    """

    def __init__(
        self,
        space: Space,
        grid: Grid,
        teams: Teams,
        gamma_only: bool,
        rough: bool = False,
        orbits: Orbits | None = None,
        kept_values: float = KEPT_BYTES[VALUES],
    ) -> None:
        self.space = space
        self.grid = grid
        self.teams = teams
        self.rough = rough and not space.recipe.has_hats
        self._last: tuple[Array, Array] | None = None
        self.rows = rows = Rows(space, teams.group)
        self.elements = [
            Element(space, number, rules, rough)
            for number, rules in zip(grid.elements, grid.rules, strict=True)
        ]
        orbits = orbits or Orbits()
        self.images = Images(self.elements, grid.elements, orbits)
        self.inversion = orbits.inversion  # which every matrix then has exactly
        self._keep(VALUES, kept_values)
        self.functions = [(rows.of[e.functions.numbers], e.functions.shifts) for e in self.elements]
        blocks = [
            (own, own, element.pattern())
            for own, element in zip(self.functions, self.elements, strict=True)
        ]
        self.pairs = pairs = PairList(teams, rows, space.size, blocks, gamma_only)
        self.tiles = Tiles(pairs, rows)
        norms2 = np.zeros(space.size)
        self.overlap, self.kinetic = pairs.assemble(2, self._fixed_matrices(norms2))
        self.scale = 1 / np.sqrt(summed(teams.world, norms2) + 1e-30)
        pairs.scales = self.scale, self.scale
        lanes = pairs.columns - rows.start - TILE * pairs.tiles
        same = (lanes >= 0) & (lanes < TILE) & (pairs.columns < rows.stop)
        diagonal = np.flatnonzero(same & (pairs.shifts == len(pairs.lattice_vectors) // 2))
        for matrix, floor in ((self.overlap, _OVERLAP_FLOOR), (self.kinetic, _KINETIC_FLOOR)):
            pairs.rescale(matrix, rows.by_tile(self.scale[rows.start : rows.stop]), self.scale)
            matrix[diagonal, lanes[diagonal]] += floor

    def _fixed_matrices(self, norms2: Array) -> Iterator[Sequence[Array]]:
        matrices = self.images.matrices(
            lambda index: list(self.elements[index].overlap_and_kinetic())
        )
        for both, (rows, _) in zip(matrices, self.functions, strict=True):
            np.add.at(norms2, rows, np.diag(both[0]))
            yield both

    def _keep(self, kind: int, room: float) -> None:
        kept = 0
        for index in self.images.sources if self.rough else ():
            enrichments = self.elements[index].enrichments
            if (kept := kept + enrichments.bytes_of(kind)) < room:
                enrichments.keep(kind)

    def hamiltonian_matrices(self, potentials: Array, slope_weights: Array | None = None) -> Array:
        """By component, ∫ φ_i V φ_j + ½ ∫ a ∇φ_i · ∇φ_j for fields (components, points), and in the
        first also T.

        If rough, only the change since the last call is integrated, in single precision, and added
        to its result.
        """
        count = len(potentials)
        fields = potentials if slope_weights is None else np.vstack([potentials, slope_weights])
        last = (
            self._last
            if self._last and (len(self._last[0]), len(self._last[1])) == (len(fields), count)
            else None
        )
        cubes = list(self.grid.cubes(fields - last[0] if last else fields))
        if slope_weights is not None:
            self._keep(GRADIENTS, KEPT_BYTES[GRADIENTS])

        def integrate(index: int) -> list[Array]:
            element = self.elements[index]
            (values, weights) = np.split(self.images.mean(cubes, index), [count])
            matrices = element.potential_matrices(values, bool(last))
            if len(weights):
                matrices += element.slope_matrices(weights, bool(last))
            return list(matrices)

        matrices = self.pairs.assemble(
            count, self.images.matrices(integrate), last[1] if last else None
        )
        if not last:
            matrices[0] += self.kinetic
        self._last = (fields, matrices) if self.rough else None
        return matrices

    def forget_hamiltonian(self) -> None:
        """Free the memory of the last `hamiltonian_matrices`."""
        self._last = None

    def densities(self, density_matrices: Array) -> Array:
        """n on the grid (components, points), from this group's part of the density matrices."""
        return self._fields(Element.densities, density_matrices)

    def taus(self, density_matrices: Array) -> Array:
        """τ, likewise."""
        return self._fields(Element.taus, density_matrices)

    def _fields(self, evaluate: Callable[[Element, Array], Array], matrices: Array) -> Array:
        cubes = list(self.grid.cubes(fields := np.empty((len(matrices), self.grid.size))))
        for index, own in self.images.gathered(
            zip(*map(self.pairs.distribute, matrices), strict=True)
        ):
            self.images.spread(cubes, index, evaluate(self.elements[index], own))
        return fields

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
        """Add the Pulay terms: those of D_0 · T + Σ_c (D_c · V_c + ∫ a_c τ_c) - W · S, with V and a
        held fixed.

        `matrices` are the density matrix's Pauli components D_c; `weighted` is W, with each level's
        energy as a factor.
        """
        by_element = [self.pairs.distribute(matrix) for matrix in (weighted, *matrices)]
        cubes = list(
            self.grid.cubes(
                potentials if slope_weights is None else np.vstack([potentials, slope_weights])
            )
        )
        for index, own in self.images.gathered(zip(*by_element, strict=True)):
            potential, weights = np.split(self.images.mean(cubes, index), [len(potentials)])
            self.elements[index].add_derivatives(derivatives, own[1:], potential, own[0], weights)
        derivatives.strain += np.eye(3) * (
            np.vdot(matrices[0], self.kinetic) - np.vdot(weighted, self.overlap)
        )
