"""Results that are saved as they end, so that a series can be resumed or shared among jobs."""

import json
import os
import uuid
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from pufe_mpi.errors import ConvergenceError, PufeWarning
from pufe_mpi.ground_state.solution import Snapshot, Solution
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.inputs.schema import Table
from pufe_mpi.model.settings import Calculation
from pufe_mpi.parallel import on_root
from pufe_mpi.storage.digest import digest
from pufe_mpi.storage.folder import discard, writing
from pufe_mpi.storage.result import result_table, write_json


class Points:
    """A folder of results, each named by a digest of all that can change it.

    `report` hears of each point's label and result, and of whether it was found in the folder.
    """

    def __init__(
        self, folder: Path, solver: GroundStateSolver, report: Callable[[str, Table, bool], None]
    ) -> None:
        self.folder = folder
        self.solver = solver
        self.report = report
        self._last: Snapshot | None = None

    def result(self, label: str, calculation: Calculation) -> Table:
        """The saved result, computed first if need be.

        Of jobs that compute it at once, all get the first one's.
        """
        result = self.saved(calculation)
        saved = result is not None
        if result is None:
            # Only the density carries over, so that a point is the same in whatever order the
            # series is computed.
            solver = GroundStateSolver(self.solver.comm, self.solver.observer)
            solution = converged(label, solver.solve(calculation, self._last))
            self._last = replace(solution.snapshot.as_guess(), orbitals=None)
            result = self.save(calculation, solution)
        self.announce(label, result, saved)
        return result

    def path(self, calculation: Calculation) -> Path:
        return self.folder / f"{digest(calculation)}.json"

    def saved(self, calculation: Calculation) -> Table | None:
        return on_root(self.solver.comm, lambda: _read(self.path(calculation)))

    def save(self, calculation: Calculation, solution: Solution) -> Table:
        table = result_table(solution, self.solver.comm)
        return on_root(self.solver.comm, lambda: _publish(self.path(calculation), table))

    def announce(self, label: str, result: Table, saved: bool) -> None:
        for message in result["warnings"]:
            # The cure for a missed accuracy names keys that a series may have set itself.
            fact = message.partition("; ")[0] if message.startswith("the accuracy") else message
            warnings.warn(f"{label}: {fact}", PufeWarning, stacklevel=3)
        self.report(label, result, saved)


def converged(label: str, solution: Solution) -> Solution:
    if not solution.converged:
        raise ConvergenceError(
            f"{label}: the SCF loop had not converged after {solution.iterations} steps; "
            f"{solution.cures}"
        )
    return solution


def _publish(path: Path, table: Table) -> Table:
    """Save `table` unless another job has been quicker, and return what stands."""
    draft = path.with_name(f".{uuid.uuid4().hex}")
    write_json(draft, table)
    try:
        os.link(draft, path)
    except OSError:  # the file is there, or the file system has no links
        if _read(path) is None:
            with writing(path):
                draft.replace(path)
    discard(draft)
    return _read(path) or table


def _read(path: Path) -> Table | None:
    try:
        return json.loads(path.read_text())
    except (OSError, ValueError):
        return None
