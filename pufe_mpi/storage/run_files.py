"""A run's result.json and state.h5, among those that earlier runs left in its folder."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.ground_state.solution import Snapshot
from pufe_mpi.model.settings import Calculation
from pufe_mpi.parallel import Comm, on_root
from pufe_mpi.storage.folder import previous_path
from pufe_mpi.storage.orbitals import read_orbitals, write_orbitals
from pufe_mpi.storage.restart import read_start
from pufe_mpi.storage.result import read_result, write_json
from pufe_mpi.storage.state import Summary, is_unfinished, write_state


class RunFiles:
    """Only a converged file overwrites a converged one.

    An unfinished one first moves it to NAME.previous.SUFFIX. Every method is collective.
    """

    def __init__(self, folder: Path, calculation: Calculation, comm: Comm) -> None:
        self.result = folder / "result.json"
        self.state = folder / "state.h5"
        self.orbitals = folder / "orbitals.h5"
        self.calculation = calculation
        self.comm = comm
        on_root(comm, self._check_names)

    def _check_names(self) -> None:
        for path in (self.result, self.state):
            if path.is_dir():
                raise InputError(
                    f"{path}: a folder has this file's name; move it, or choose another --output"
                )

    def read_start(self) -> tuple[Snapshot | None, str]:
        """What --restart starts from, and a line that says so."""
        if not self.comm.bcast(os.path.lexists(self.state)):
            return None, f"there is no {self.state}, so the run starts afresh"
        start = read_start(self.state, self.calculation, self.comm)
        if not start.choices.basis:
            return start, f"from {self.state}, as a guess: it has other settings"
        if not (self.calculation.output.orbitals and self.comm.bcast(self.orbitals.is_file())):
            return start, f"from {self.state}"
        orbitals = read_orbitals(self.orbitals, self.comm)
        if orbitals.space.crystal.symbols != self.calculation.model.crystal.symbols:
            return start, f"from {self.state}, since {self.orbitals} is of other atoms"
        return replace(start, orbitals=orbitals), f"from {self.state} and {self.orbitals}"

    def write_state(self, snapshot: Snapshot, summary: Summary) -> None:
        keep = not summary.converged and on_root(
            self.comm, lambda: self.state.exists() and not is_unfinished(self.state)
        )
        write_state(self.state, self.calculation, snapshot, summary, self.comm, keep)
        if self.calculation.output.orbitals and snapshot.orbitals:
            write_orbitals(self.orbitals, snapshot.orbitals, self.comm)

    def write_result(self, table: Mapping[str, Any]) -> None:
        on_root(self.comm, lambda: self._write_result(table))

    def _write_result(self, table: Mapping[str, Any]) -> None:
        keep = not table["converged"] and self.result.exists() and not self._result_is_unfinished()
        write_json(self.result, table, keep)
        if keep:
            message = (
                "this run has not converged, so the earlier result is kept as "
                f"{previous_path(self.result)}"
            )
            warnings.warn(message, PufeWarning, stacklevel=1)

    def _result_is_unfinished(self) -> bool:
        try:
            return read_result(self.result).get("converged") is False
        except InputError:
            return False
