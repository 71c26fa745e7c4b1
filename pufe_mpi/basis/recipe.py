"""A full description of a discretisation, apart from where the atoms are."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pufe_mpi.kernels.spline import RadialSpline


@dataclass(frozen=True, eq=False)
class Shell:
    """An enrichment. In the paper's bases, the hats within `support_radius` multiply it."""

    spline: RadialSpline
    support_radius: float | None = None

    def is_like(self, other: "Shell") -> bool:
        same_kind = (self.spline.l, self.support_radius) == (other.spline.l, other.support_radius)
        return same_kind and np.array_equal(self.spline.samples, other.spline.samples)


@dataclass(frozen=True, eq=False)
class Recipe:
    """`shells` are by element."""

    mesh: tuple[int, int, int]
    order: int
    enrichment: str
    shells: Mapping[str, tuple[Shell, ...]]
    quadrature_tolerance: float
    poisson_order: int

    @property
    def splines(self) -> dict[str, list[RadialSpline]]:
        return {symbol: [shell.spline for shell in own] for symbol, own in self.shells.items()}

    def has_functions_of(self, other: "Recipe") -> bool:
        """Whether the two differ at most in their integrals."""
        if (self.mesh, self.order, self.enrichment) != (other.mesh, other.order, other.enrichment):
            return False
        return self.shells.keys() == other.shells.keys() and all(
            len(own) == len(other.shells[symbol])
            and all(map(Shell.is_like, own, other.shells[symbol]))
            for symbol, own in self.shells.items()
        )
