"""Element matrices and densities. All are real and the same for every k-point."""

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.space import Space
from pufe_mpi.kernels.element import ElementPoints
from pufe_mpi.mesh.grid import Rules, outer
from pufe_mpi.mesh.placement import Derivatives
from pufe_mpi.mesh.shapes import shapes_1d
from pufe_mpi.precision import Precision


class Element:
    """One element's functions on its quadrature points.

    Matrices are over `functions`, polynomials first. Matrices and fields come in stacks.
    `in_single` says that the enrichments' part of densities and derivatives is in single precision.
    """

    def __init__(
        self, space: Space, number: int, rules: Rules, precision: Precision = Precision.DOUBLE
    ) -> None:
        self.in_single = precision >= Precision.SINGLE_INTEGRALS
        self.mesh = space.mesh
        self.shapes = space.shapes
        self.functions = space.on(number)
        self.polynomials = len(self.shapes)
        self.size = len(self.functions.numbers)
        self.origin = self.mesh.origins[number]
        self.rules = rules
        self.roots = [np.sqrt(rule.weights * np.cbrt(self.mesh.element_volume)) for rule in rules]
        self.tables = [
            root[:, None] * shapes_1d(self.shapes.order, rule.nodes)
            for root, rule in zip(self.roots, rules, strict=True)
        ]
        frame = self.origin @ self.mesh.edges, self.mesh.edges, self.mesh.dual
        self.points = ElementPoints(
            [rule.nodes for rule in rules], self.roots, self.tables, frame, self.polynomials
        )
        self.atoms = self.functions.placement.sites.atoms
        self.enrichments = self.functions.tabulate(self.points)

    def pattern(self) -> Array:
        """Which pairs of functions may share a point."""
        pattern = np.ones((self.size, self.size), bool)
        pattern[self.polynomials :, self.polynomials :] = self.functions.meeting(self.enrichments)
        return pattern

    def overlap_and_kinetic(self) -> Array:
        """∫ φ_a φ_b and ½ ∫ ∇φ_a · ∇φ_b."""
        return self.enrichments.matrices(self._constants(1.0, 0.5), 1, False)

    def potential_matrices(
        self, potentials: Array, precision: Precision = Precision.DOUBLE
    ) -> Array:
        """∫ φ_a V φ_b, for V on the points (nx, ny, nz)."""
        in_single = precision >= Precision.SINGLE_INTEGRALS
        return self.enrichments.matrices(potentials, len(potentials), in_single)

    def slope_matrices(self, weights: Array, precision: Precision = Precision.DOUBLE) -> Array:
        """½ ∫ a ∇φ_a · ∇φ_b, likewise."""
        return self.enrichments.matrices(weights / 2, 0, precision >= Precision.SINGLE_INTEGRALS)

    def densities(self, matrices: Array) -> Array:
        """Σ D_ab φ_a φ_b on the points, for symmetric D."""
        return self.enrichments.fields(matrices, len(matrices), self.in_single) / self._weights()

    def taus(self, matrices: Array) -> Array:
        """½ Σ D_ab ∇φ_a · ∇φ_b, likewise."""
        return self.enrichments.fields(matrices, 0, self.in_single) / (2 * self._weights())

    def add_derivatives(
        self,
        derivatives: Derivatives,
        matrices: Array,
        potentials: Array,
        weighted: Array,
        slope_weights: Array,
    ) -> None:
        """Add the Pulay terms: those of D_0 · T + Σ_c D_c · (V_c + A_c) - W · S.

        Fields and weights are held fixed. `matrices` are D, `weighted` is W, and A are the
        `slope_matrices` of `slope_weights`, if there are any.
        """
        slopes = slope_weights / 2 if len(slope_weights) else self._constants(0.0)
        slopes[0] += 0.5
        stacked = np.concatenate([[weighted], matrices, matrices[: len(slopes)]])
        weights = np.concatenate([self._constants(-1.0), potentials, slopes])
        derivatives.add(
            self.atoms,
            *self.enrichments.derivatives(stacked, weights, 1 + len(matrices), self.in_single),
        )

    def _constants(self, *values: float) -> Array:
        return np.multiply.outer(values, np.ones(self.points.shape))

    def _weights(self) -> Array:
        return outer(*(root**2 for root in self.roots)).reshape(self.points.shape)
