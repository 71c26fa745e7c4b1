"""A run's choices as a table of JSON, which is the same in state.h5, result.json and a frame."""

from dataclasses import asdict

import numpy as np

from pufe_mpi.ground_state.choices import Choices
from pufe_mpi.inputs.calculation import kpoint_table, stored_kpoints
from pufe_mpi.inputs.schema import Table, read_tables
from pufe_mpi.model.box import Box
from pufe_mpi.model.grid_ladder import GridChoice
from pufe_mpi.model.settings import BasisSettings
from pufe_mpi.reading.keys import given
from pufe_mpi.reading.values import plain

_PLAIN = ("bands", "is_basis_settled", "wavenumber", "is_symmetry_broken")


def choices_table(choices: Choices) -> Table:
    grid = choices.grid
    table = {
        "matrix": choices.matrix,
        "box": choices.box and asdict(choices.box),
        "basis": choices.basis and given(choices.basis),
        "asked": choices.asked and given(choices.asked),
        "grid": grid and {"kpoints": kpoint_table(grid.kpoints), "error": grid.error},
        **{name: getattr(choices, name) for name in _PLAIN},
        "reasons": dict(choices.reasons),
    }
    return plain({name: value for name, value in table.items() if value is not None})


def stored_choices(table: Table) -> Choices:
    """The inverse. Whatever the table lacks is yet to be chosen."""
    grid = table.get("grid")
    return Choices(
        np.array(table["matrix"]) if "matrix" in table else None,
        _box(**table["box"]) if table.get("box") else None,
        _basis(table["basis"]) if "basis" in table else None,
        _basis(table["asked"]) if "asked" in table else None,
        GridChoice(stored_kpoints(grid["kpoints"]), grid.get("error")) if grid else None,
        reasons=table.get("reasons", {}),
        **{name: table.get(name) for name in _PLAIN},
    )


def implied_table(resolved: Table, figures: Table) -> Table:
    """For files that have no such table: from their `resolved` input, and their other `figures`."""
    table = {"basis": resolved["basis"], "bands": resolved["solver"].get("bands")}
    if "kpoint_error_estimate" in figures:
        table["grid"] = {"kpoints": resolved["kpoints"], "error": figures["kpoint_error_estimate"]}
    return table


def choices_of(result: Table) -> Choices:
    """Those of a result.json."""
    return stored_choices(result.get("choices") or implied_table(result["input"], result))


def _basis(table: Table) -> BasisSettings:
    return BasisSettings(**read_tables({"basis": table})["basis"])


def _box(periodic: list, axes: list, lower: list, lengths: list, margin: float) -> Box:
    return Box(np.array(periodic), np.array(axes), np.array(lower), np.array(lengths), margin)
