"""A full description of a discretisation, apart from where the atoms are."""

from collections.abc import Mapping
from dataclasses import dataclass

from pufe_mpi.kernels.spline import RadialSpline


@dataclass(frozen=True, eq=False)
class Shell:
    """An enrichment. The hats of the nodes within `support_radius` multiply it; if None, the sum of
    all hats does."""

    spline: RadialSpline
    support_radius: float | None = None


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
    def has_hats(self) -> bool:
        return any(
            shell.support_radius is not None for shells in self.shells.values() for shell in shells
        )
