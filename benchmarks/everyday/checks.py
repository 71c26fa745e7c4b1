"""What a set of checks is made of, and the errors that the sets share."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from benchmarks.everyday.crystals import DATA, read_table
from benchmarks.peers.job import Table
from pufe_mpi.storage.folder import write_atomically

Runs = dict[str, Table]  # by the run's name: inputs, results or references


@dataclass(frozen=True)
class Verdict:
    """`figures` are by column of the summary; `shortfalls` name the requirements that are not
    met."""

    figures: dict[str, float]
    shortfalls: list[str]


@dataclass(frozen=True)
class Checks:
    """A row of data/`name`.toml is one check. data/`name`.json has the planewave result of each of
    its runs."""

    name: str
    requirement: str
    cases: Callable[[str, Table], Runs]  # from a row's name and the row
    # from a row, and its cases, results and references
    judge: Callable[[Table, Runs, Runs, Runs], Verdict]
    columns: dict[str, str]  # the format of each figure
    peer_tolerance: float = 1e-9  # Ha/atom, where a reference's SCF loop stops

    @cached_property
    def rows(self) -> Table:
        return read_table(self.name)

    @cached_property
    def halves(self) -> dict[str, list[str]]:
        """The names of the rows in each `half`, if the rows have one."""
        labels = dict.fromkeys(row["half"] for row in self.rows.values() if "half" in row)
        return {
            label: [name for name, row in self.rows.items() if row["half"] == label]
            for label in labels
        }

    def runs(self, names: Iterable[str]) -> Runs:
        """The cases of these rows."""
        return {
            run: case for name in names for run, case in self.cases(name, self.rows[name]).items()
        }

    def verdicts(self, results: Runs) -> dict[str, Verdict]:
        """Of the rows whose runs are all among the results."""
        references, verdicts = self.references(), {}
        for name, row in self.rows.items():
            cases = self.cases(name, row)
            if cases.keys() <= results.keys():
                failed = any("failure" in results[run] for run in cases)
                verdicts[name] = (
                    Verdict({}, ["run"]) if failed else self.judge(row, cases, results, references)
                )
        return verdicts

    def references(self) -> Runs:
        return read_runs(DATA / f"{self.name}.json")


def read_runs(path: Path) -> Runs:
    return json.loads(path.read_text(encoding="utf-8"))["runs"] if path.exists() else {}


def write_runs(path: Path, about: Table, runs: Runs) -> None:
    """JSON with one line a run."""
    head = "".join(f' "{key}": {json.dumps(value)},\n' for key, value in about.items())
    lines = ",\n".join(f'  "{name}": {json.dumps(run)}' for name, run in runs.items())
    write_atomically(path, f'{{\n{head} "runs": {{\n{lines}\n }}\n}}\n')


def count_atoms(case: Table) -> int:
    return len(case["structure"]["symbols"])


def energy_error(case: Table, result: Table, reference: Table) -> float:
    """Of the free energy, in Ha/atom."""
    return (result["free_energy"] - reference["free_energy"]) / count_atoms(case)


def largest_error(key: str, result: Table, reference: Table) -> float:
    """The largest among the components of the forces or the stress, with its sign."""
    errors = np.subtract(result[key], reference[key]).ravel()
    return float(errors[np.abs(errors).argmax()])


def unmet(**requirements: bool) -> list[str]:
    return [name for name, met in requirements.items() if not met]
