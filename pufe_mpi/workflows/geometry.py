"""A calculation at another geometry."""

from dataclasses import replace

from pufe_mpi.arrays import Array
from pufe_mpi.model.settings import Calculation


def with_geometry(
    calculation: Calculation, cell: Array, scaled_positions: Array | None = None
) -> Calculation:
    """The k-points keep their reciprocal coordinates.

    By default the atoms keep their scaled ones.
    """
    crystal = calculation.model.crystal
    scaled = crystal.scaled_positions if scaled_positions is None else scaled_positions
    model = replace(calculation.model, crystal=replace(crystal, cell=cell, scaled_positions=scaled))
    return replace(calculation, model=model)
