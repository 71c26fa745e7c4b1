"""How much of a saved state a new run may take over."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from pufe_mpi.errors import InputError
from pufe_mpi.ground_state.solution import Snapshot
from pufe_mpi.inputs.calculation import resolved_tables, stored_kpoints, with_defaults
from pufe_mpi.inputs.schema import Table
from pufe_mpi.model.settings import Calculation, KPointRequest
from pufe_mpi.parallel import Comm
from pufe_mpi.storage.state import potential_table, read_contents

_SAME_PLACE = 1e-6  # bohr


def read_start(path: Path, calculation: Calculation, comm: Comm) -> Snapshot:
    """The saved snapshot, without its basis, bands and grid if the settings differ.

    Another structure is refused.
    """
    header, snapshot, _ = read_contents(path, comm)
    tables = resolved_tables(calculation)
    potentials = potential_table(calculation)
    difference = _difference(header["requested"]["structure"], tables["structure"])
    if not difference and any(
        header["potentials"][key]["charge"] != new["charge"] for key, new in potentials.items()
    ):
        difference = "valence charges"
    if difference:
        raise InputError(
            f"{path}: it belongs to another structure, with other {difference} than "
            f"{calculation.source}; choose another --output, or leave out --restart to start "
            "afresh"
        )
    same = _settings(with_defaults(header["requested"]), header["potentials"]) == _settings(
        tables, potentials
    )
    return snapshot if same else snapshot.as_guess()


def continued(path: Path, calculation: Calculation, comm: Comm) -> Calculation:
    """`calculation` as it goes on from `path`.

    A state that names no model.coulomb is of the first release: periodic whatever its pbc, and on a
    grid of its own.
    """
    defaults = calculation.implied.keys() & {"model.coulomb", "model.magnetization", "kpoints"}
    if not defaults or not comm.bcast(path.is_file()):
        return calculation
    stored = read_contents(path, comm)[0]["requested"]
    if "magnetization" not in stored["model"]:
        calculation = kept_free(calculation)
    if "coulomb" in stored["model"]:
        return calculation
    return kept_kpoints(kept_periodic(calculation), stored_kpoints(stored["kpoints"]))


def kept_kpoints(calculation: Calculation, kpoints: KPointRequest) -> Calculation:
    """`calculation` on these `kpoints`, in place of those that it has by default."""
    if "kpoints" not in calculation.implied:
        return calculation
    implied = {**calculation.implied, "kpoints": "those of the run that is continued"}
    return replace(calculation, model=replace(calculation.model, kpoints=kpoints), implied=implied)


def kept_free(calculation: Calculation) -> Calculation:
    """`calculation` without the total moment of its structure file, which older releases freed."""
    if "model.magnetization" not in calculation.implied:
        return calculation
    implied = {
        **calculation.implied,
        "model.magnetization": "free, as in the run that is continued",
    }
    return replace(
        calculation, model=replace(calculation.model, magnetization=None), implied=implied
    )


def kept_periodic(calculation: Calculation) -> Calculation:
    """`calculation` without the open boundaries that it has by default."""
    if "model.coulomb" not in calculation.implied:
        return calculation
    implied = {
        **calculation.implied,
        "model.coulomb": '"periodic", as in the run that is continued',
    }
    return replace(
        calculation, model=replace(calculation.model, coulomb="periodic"), implied=implied
    )


def _difference(saved: Table, new: Table) -> str | None:
    if saved["symbols"] != new["symbols"]:
        return "atoms"
    if np.abs(np.subtract(saved["cell"], new["cell"])).max() > _SAME_PLACE:
        return "lattice vectors"
    moves = np.subtract(saved["scaled_positions"], new["scaled_positions"])
    if np.abs((moves - np.round(moves)) @ new["cell"]).max() > _SAME_PLACE:
        return "positions"
    # The saved density would override new starting moments, and could hold the run in the old
    # magnetic order.
    return None if saved.get("magmoms") == new.get("magmoms") else "starting moments"


def _settings(tables: Table, potentials: Table) -> tuple[object, ...]:
    """All that has a say in the basis and the bands. Potentials count by their numbers."""
    return (
        tables["model"] | {"pseudopotentials": potentials},
        tables["kpoints"],
        tables["basis"],
        tables["solver"].get("bands"),
    )
