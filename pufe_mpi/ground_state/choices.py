"""What a run has chosen where its input left it free, and why."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pufe_mpi.arrays import Array
from pufe_mpi.model.box import Box
from pufe_mpi.model.grid_ladder import GridChoice
from pufe_mpi.model.settings import BasisSettings, Calculation


@dataclass(frozen=True, eq=False)
class Choices:
    """A trajectory, a series and a restart all go on from these. None is yet to be chosen.

    The mesh divides the reduced cell `matrix @ cell`, where with open boundaries the cell is `box`.
    `basis` is resolved in full, and answers the settings that were `asked`. `grid` stands for
    kpoints.accuracy. `reasons` are by the name of the choice.
    """

    matrix: Array | None = None
    box: Box | None = None
    basis: BasisSettings | None = None
    asked: BasisSettings | None = None
    grid: GridChoice | None = None
    bands: int | None = None
    is_basis_settled: bool | None = None  # refinement has been given up
    wavenumber: float | None = None  # the least of the symmetriser's series, in 1/bohr
    is_symmetry_broken: bool | None = None
    reasons: Mapping[str, str] = field(default_factory=dict)

    def revised(self, reasons: Mapping[str, str], **changes: Any) -> "Choices":
        return replace(self, reasons={**self.reasons, **reasons}, **changes)

    def without(self, *names: str) -> "Choices":
        """With these left to be chosen again."""
        if "basis" in names:
            names = (*names, "is_basis_settled")
        if "is_symmetry_broken" in names:
            names = (*names, "symmetry")
        reasons = {name: reason for name, reason in self.reasons.items() if name not in names}
        return replace(self, reasons=reasons, **dict[str, Any].fromkeys(vars(self).keys() & names))

    def with_grid_of(self, other: "Choices") -> "Choices":
        reasons = {name: reason for name, reason in other.reasons.items() if name == "grid"}
        return self.without("grid").revised(reasons, grid=other.grid)

    @property
    def has_final_grid(self) -> bool:
        return self.grid is not None and self.grid.error is not None

    def on_grid(self, calculation: Calculation) -> Calculation:
        """`calculation` on the chosen k-points, unless it has its own, and with their symmetry."""
        kpoints = calculation.model.kpoints
        if self.grid and self.has_final_grid and not kpoints.is_fixed:
            kpoints = self.grid.kpoints
        if self.is_symmetry_broken:
            kpoints = replace(kpoints, symmetry=False)
        return replace(calculation, model=replace(calculation.model, kpoints=kpoints))

    def spelt_out(self, calculation: Calculation) -> Calculation:
        """`calculation` with the k-points and the basis as its own, for a series to keep."""
        assert self.basis
        return replace(self.on_grid(calculation), basis=replace(self.basis, refine=False))
