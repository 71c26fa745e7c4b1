"""The Coulomb interaction of δn, the density less the reference densities, for each boundary."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.coulomb.poisson import PoissonSpace


@dataclass(frozen=True, eq=False)
class CoulombField:
    """½ (δn|δn), and δn's potential on the grid.

    `coefficients` are the potential as the kernel keeps it, before `zero` is taken off.
    """

    energy: float
    potential: Array
    coefficients: Array
    zero: float = 0.0


class CoulombKernel:
    """In a periodic space the potential has zero mean, and in an isolated one it vanishes far away.

    `tolerance` is in the energy, in Ha.
    """

    def __init__(self, poisson: PoissonSpace, tolerance: float) -> None:
        self._poisson = poisson
        self._tolerance = tolerance
        self._last: Array | None = None

    def solve(self, density: Array) -> CoulombField:
        """For δn on the grid."""
        return self._field(self._poisson.analyse(density))

    def _field(self, source: Array) -> CoulombField:
        poisson = self._poisson
        potential = poisson.solve(source, self._tolerance, self._last)
        self._last = potential
        return CoulombField(
            poisson.energy(source, potential), poisson.synthesise(potential), potential
        )

    def sample(self, field: CoulombField, coordinates: Sequence[Array]) -> Array:
        """The potential on a product of mesh coordinates, also past open faces; on every rank."""
        return self._poisson.sample(field.coefficients, *coordinates) - field.zero

    def strain_derivative(self, field: CoulombField) -> Array:
        """∂energy/∂strain (3, 3) along the periodic axes, at fixed δn; on every rank."""
        maxwell = self._poisson.field_tensor(field.coefficients) / (4 * np.pi)
        return maxwell + field.energy * np.eye(3)


class SlabKernel(CoulombKernel):
    """The two vacuum levels average to zero.

    Any charge that the quadrature leaves is cancelled on the open faces.
    """

    def solve(self, density: Array) -> CoulombField:
        poisson = self._poisson
        faces = self._poisson.face_charge()
        field = self._field(poisson.analyse(density) - poisson.grid.integrate(density) * faces)
        zero = poisson.dot(faces, field.coefficients)
        return replace(field, potential=field.potential - zero, zero=zero)
