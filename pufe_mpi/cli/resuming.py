"""The options and settings that pufe relax and pufe md take from the run that they go on from."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from pufe_mpi.cli.common import load_calculation, output_folder
from pufe_mpi.cli.older_runs import older_record
from pufe_mpi.errors import InputError
from pufe_mpi.ground_state.choices import Choices
from pufe_mpi.inputs.calculation import kpoint_table
from pufe_mpi.inputs.schema import Table
from pufe_mpi.model.settings import Calculation
from pufe_mpi.parallel import Comm, on_root, together
from pufe_mpi.requirements import require
from pufe_mpi.storage.run_record import Change, RunRecord
from pufe_mpi.structures.contents import warn
from pufe_mpi.workflows.trajectory import record_in, whole_frames

# Overrides that belong to one job, and not to the run.
_NOT_KEPT = (
    "output",
    "phonons",
    "solver.eigensolver",
    "solver.kpoint_groups",
    "solver.max_iterations",
)
# Any one of these replaces the others.
_SAMPLINGS = {"kpoints.grid", "kpoints.spacing", "kpoints.accuracy", "kpoints.points"}


class Resumption:
    """The command line, completed by the `stored` run if --restart finds one.

    `options` are those that have been settled, and `notes` are for the log.
    """

    def __init__(self, arguments: argparse.Namespace, name: str, comm: Comm) -> None:
        """`name` is that of the trajectory in the output folder."""
        together(comm, lambda: require("h5py"))
        self.arguments = arguments
        self.trajectory = output_folder(arguments) / name
        self.stored: RunRecord | None = None
        self._steps_done = 0
        if arguments.restart:
            self.stored, self._steps_done = on_root(comm, lambda: _stored_run(self.trajectory))
        self.options: Table = {}
        self.notes: list[str] = []
        self._taken: list[str] = []
        self._unknown: list[str] = []
        self._overrides = self._with_stored_overrides(arguments.set)
        completed = argparse.Namespace(**vars(arguments) | {"set": self._overrides})
        self.calculation = load_calculation(completed, comm)

    def option(self, name: str, default: Any, matters: bool = True) -> Any:
        """As it is given, or else as it is stored, or else the `default`, which may be a call.

        Nothing is said of it unless it `matters`, but it is kept for a later restart.
        """
        given = getattr(self.arguments, name)
        stored = self.stored.options if self.stored else {}
        before = stored.get(name)
        value = before if given is None else given
        if value is None:
            value = default() if callable(default) else default
        self.options[name] = value
        if not (self.stored and matters):
            return value
        if given is None and name not in stored:
            self._unknown.append(_flag(name, value))
        elif given is None:
            self._taken.append(_flag(name, value))
        elif before is not None and given != before:
            self.notes.append(f"changed: {_flag(name, given)}, after {_flag(name, before)}")
        return value

    def steps(self, default: int) -> int:
        """A stored number holds only until the run has reached it."""
        stored = self.stored.options.get("steps", 0) if self.stored else 0
        steps = self.arguments.steps
        if steps is None:
            steps = stored if stored > self._steps_done else default
        self.options["steps"] = steps
        return steps

    def checked_record(
        self, calculation: Calculation, choices: Choices, may_change: tuple[str, ...]
    ) -> RunRecord:
        """This run's record. Raises an InputError if the stored run has another model.

        `choices` are the stored run's. Keys that `may_change` are noted, as numerical ones are.
        """
        record = RunRecord.of(calculation, self.options, self._overrides)
        if self.stored is None:
            return record
        changes = _comparable(self.stored, calculation, choices).changes_to(record)
        refused = [each for each in changes if not (each.is_numerical or each.key in may_change)]
        if refused:
            raise InputError(_refusal(self.trajectory, refused))
        self.notes += [f"changed: {change}" for change in changes]
        if self._taken:
            self.notes.insert(0, f"as in the stored run: {' '.join(self._taken)}")
        self._warn_of_the_unknown(self.stored)
        if any(change.key.startswith("kpoints.") for change in changes):
            self.notes.append("the grid that was chosen is kept")
        return replace(record, kpoints=self.stored.kpoints)

    def _with_stored_overrides(self, given: list[str]) -> list[str]:
        replaced = set(map(_key, given))
        if replaced & _SAMPLINGS:
            replaced |= _SAMPLINGS
        kept = [
            override
            for override in (self.stored.overrides if self.stored else [])
            if _key(override) not in replaced and not _key(override).startswith(_NOT_KEPT)
        ]
        self._taken += [f"--set {override}" for override in kept]
        return kept + given

    def _warn_of_the_unknown(self, stored: RunRecord) -> None:
        if self._unknown:
            warn(
                f"{self.trajectory} is of an earlier release and lacks some options, so the run "
                f"goes on with {' '.join(self._unknown)}; give them if they were others"
            )
        if not stored.settings:
            warn(
                f"{self.trajectory} is of an earlier release and has no state.h5 or result.json "
                "of its own, so its model cannot be checked; give the same input and --set as then"
            )


def _stored_run(trajectory: Path) -> tuple[RunRecord | None, int]:
    """Also the number of its last step."""
    with whole_frames(trajectory) as frames:
        if not frames:
            return None, 0
        return record_in(frames[-1]) or older_record(trajectory.parent, frames), len(frames) - 1


def _comparable(stored: RunRecord, calculation: Calculation, choices: Choices) -> RunRecord:
    """A grid that was chosen may be left to be chosen, or be given as it is."""
    settings = dict(stored.settings)
    if choices.grid and calculation.model.kpoints.is_fixed:
        settings["kpoints"] = kpoint_table(choices.grid.kpoints)
    elif choices.grid and "accuracy" not in settings.get("kpoints", {}):
        settings.pop("kpoints", None)  # an older file has the choice in place of the request
    return replace(stored, settings=settings)


def _refusal(trajectory: Path, changes: list[Change]) -> str:
    return (
        f"{trajectory}: a restart cannot change {', '.join(map(str, changes))}; put the earlier "
        "settings back, in the input or with --set, or leave --restart out, to start afresh"
    )


def _key(override: str) -> str:
    return override.partition("=")[0].strip()


def _flag(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return f"--{name}" if value else f"--no-{name}"
    return f"--{name} {value:g}" if isinstance(value, float) else f"--{name} {value}"
