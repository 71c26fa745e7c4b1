"""What a set of checks is made of."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from benchmarks.inputs import Table, read_json, read_toml

_DATA = Path(__file__).parent / "data"

ByRun = dict[str, Table]  # cases, results or references, by the run's name


@dataclass(frozen=True)
class Verdict:
    """`figures` are by column of the table. `shortfalls` name the requirements that are not met."""

    figures: dict[str, float]
    shortfalls: list[str]


@dataclass(frozen=True)
class Checks:
    """Each row of data/`name`.toml is a check, and data/`name`.json has its runs' references."""

    name: str
    cases_of_row: Callable[[str, Table], ByRun]  # from a row's name and the row
    judge: Callable[[ByRun, ByRun, ByRun], Verdict]  # from a row's cases, results and references
    columns: dict[str, str]  # the format of each figure
    requests: tuple[str, ...] = ("default",)  # the accuracies that are checked
    peer_tolerance: float = 1e-9  # Ha/atom, where a reference's SCF loop stops

    @cached_property
    def rows(self) -> Table:
        return read_toml(_DATA / f"{self.name}.toml")

    @cached_property
    def halves(self) -> dict[str, list[str]]:
        """The names of the rows in each `half`, if the rows have one."""
        halves: dict[str, list[str]] = {}
        for name, row in self.rows.items():
            if "half" in row:
                halves.setdefault(row["half"], []).append(name)
        return halves

    @property
    def reference_path(self) -> Path:
        return _DATA / f"{self.name}.json"

    def references(self) -> ByRun:
        return read_json(self.reference_path)["runs"]

    def cases(self, names: Iterable[str]) -> ByRun:
        """The runs of these rows."""
        cases: ByRun = {}
        for name in names:
            cases |= self.cases_of_row(name, self.rows[name])
        return cases

    def verdicts(self, results: ByRun) -> dict[str, Verdict]:
        """Of the rows whose runs are all among the results."""
        references = self.references()
        verdicts = {}
        for name in self.rows:
            cases = self.cases([name])
            if not cases.keys() <= results.keys():
                continue
            if any("failure" in results[run] for run in cases):
                verdicts[name] = Verdict({}, ["run"])
            else:
                verdicts[name] = self.judge(cases, results, references)
        return verdicts


def unmet(**requirements: bool) -> list[str]:
    return [name for name, met in requirements.items() if not met]
