"""The Birch-Murnaghan equation of state, which is a polynomial in x = V^(-2/3)."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from pufe_mpi.arrays import Array

LEAST_POINTS = 4
_FOURTH_ORDER_POINTS = 7  # with fewer, the fourth order follows the noise


@dataclass(frozen=True)
class Equilibrium:
    """V0, E0, B0 = V E'' and B0' = dB/dP, in the units of the data."""

    volume: float
    energy: float
    bulk_modulus: float
    bulk_modulus_derivative: float


@dataclass(frozen=True, eq=False)
class BirchMurnaghan:
    polynomial: Polynomial

    @classmethod
    def fit(cls, volumes: Array, energies: Array, order: int | None = None) -> "BirchMurnaghan":
        """By linear least squares: to fourth order, or to third with few points."""
        order = order or (4 if len(volumes) >= _FOURTH_ORDER_POINTS else 3)
        return cls(Polynomial.fit(volumes ** (-2 / 3), energies, order))

    def energy(self, volumes: Array) -> Array:
        return self.polynomial(volumes ** (-2 / 3))

    def pressure(self, volumes: Array) -> Array:
        """-dE/dV."""
        return 2 / 3 * volumes ** (-5 / 3) * self.polynomial.deriv()(volumes ** (-2 / 3))

    def equilibrium(self) -> Equilibrium | None:
        """The lowest point of the fitted range, or None if that is one of its ends."""
        energy = self.polynomial
        low, high = energy.domain
        stationary = [x.real for x in energy.deriv().roots() if not x.imag and low < x.real < high]
        candidates = np.array([low, high, *stationary])
        lowest = int(energy(candidates).argmin())
        if lowest < 2:
            return None
        x = float(candidates[lowest])
        second = float(energy.deriv(2)(x))
        third = float(energy.deriv(3)(x))
        return Equilibrium(
            volume=x**-1.5,
            energy=float(energy(x)),
            bulk_modulus=4 / 9 * x**3.5 * second,
            bulk_modulus_derivative=4 + 2 / 3 * x * third / second,
        )
