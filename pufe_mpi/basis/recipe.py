"""A full description of a discretisation, apart from where the atoms are."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from pufe_mpi.kernels.spline import RadialSpline


@dataclass(frozen=True, eq=False)
class Shell:
    """An enrichment. The hats of the nodes within `support_radius` multiply it; if None, the sum of all hats does."""

    spline: RadialSpline
    support_radius: float | None = None


@dataclass(frozen=True, eq=False)
class Recipe:
    """`shells` and `reserve` are by element; the reserve serves only the error estimate."""

    mesh: tuple[int, int, int]
    order: int
    enrichment: str
    shells: Mapping[str, tuple[Shell, ...]]
    reserve: Mapping[str, tuple[Shell, ...]]
    quadrature_tolerance: float
    poisson_order: int

    @property
    def has_hats(self) -> bool:
        return any(shell.support_radius is not None for shells in self.shells.values() for shell in shells)

    def richer(self) -> "Recipe":
        """A space that contains this one: the next order, and the reserve."""
        shells = {symbol: own + self.reserve.get(symbol, ()) for symbol, own in self.shells.items()}
        return replace(self, order=self.order + 1, shells=shells, reserve={})
