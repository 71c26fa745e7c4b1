"""Whole processes of the product, timed, and the file that keeps what was measured."""

import os
import platform
import re
import sys
import tempfile
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from benchmarks import ROOT
from benchmarks.command import chosen, source_digest
from benchmarks.files import write_json
from benchmarks.inputs import Table, read_json, read_toml, with_potentials, write_input
from benchmarks.peers import espresso
from benchmarks.peers.dojo import Peer
from benchmarks.peers.job import RunError, launch

FOLDER = Path(__file__).parent
RANKS = 2
QUICK = {"basis": {"accuracy": 1e-3}}


def as_speed(ratio: float) -> str:
    """A lost race is bold."""
    text = f"{ratio:.0f}×" if ratio >= 9.95 else f"{ratio:#.2g}×"
    return f"**{text}**" if ratio < 1 else text


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return names[0] if names else platform.machine()


@dataclass(frozen=True)
class Track:
    """`changes` are KEY=VALUE overrides of our inputs. `only` names some of a section's cases."""

    peer: Peer
    changes: Sequence[str] = ()
    only: Sequence[str] = ()
    afresh: bool = False
    path: Path = FOLDER / "measured.json"
    source: str = field(default_factory=source_digest)

    @cached_property
    def machine(self) -> str:
        version = espresso.version(self.peer.program)
        return f"{_processor()} with {os.cpu_count()} cores, and Quantum ESPRESSO {version}"

    def dojo_case(self, name: str) -> Table:
        return with_potentials(read_toml(FOLDER / "cases" / f"{name}.toml"), self.peer.potentials)

    def saved(self) -> Table:
        """By section and case, all that was measured on such a machine."""
        saved = read_json(self.path) if self.path.exists() else {}
        return saved["sections"] if saved.get("machine") == self.machine else {}

    def measured(
        self, section: str, names: Collection[str], measure: Callable[[str], Table]
    ) -> dict[str, Table]:
        """Each case's figures, which are measured unless they are saved for this very code.

        A case that fails does not keep the later ones from being measured and saved.
        """
        is_trial = bool(self.only or self.changes)
        figures = {}
        failures = []
        for name in chosen(names, self.only):
            sections = self.saved()
            earlier = sections.get(section, {}).get(name, {})
            if earlier.get("source") == self.source and not (is_trial or self.afresh):
                figures[name] = earlier
                continue
            print(f"  {name}", flush=True)
            try:
                figures[name] = measure(name) | {"source": self.source}
            except RunError as error:
                failures.append(f"{name}: {error}")
                continue
            if not is_trial:
                sections.setdefault(section, {})[name] = figures[name]
                write_json(self.path, {"machine": self.machine, "sections": sections})
        if failures:
            raise RunError("\n".join(failures))
        return figures

    def run(
        self,
        case: Table,
        command: Sequence[str] = ("scf",),
        ranks: int = RANKS,
        statuses: Collection[int] = (0,),
    ) -> Table:
        """The result.json of a subcommand of pufe, if it writes one, with the whole `seconds`."""
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            path = write_input(case, folder / "case.toml")
            line = [sys.executable, "-m", "pufe_mpi", *command, str(path), "--output", name]
            line += [f"--set={change}" for change in self.changes]
            _, seconds = launch(line, ROOT, ranks, statuses=statuses)
            result = folder / "result.json"
            return (read_json(result) if result.exists() else {}) | {"seconds": round(seconds, 2)}

    def warm_up(self, case: Table) -> None:
        """Puts the atoms in the cache, where all but a user's first run find them."""
        self.run(case, ("scf", "--dry-run"))

    def run_warm(self, case: Table, ranks: int = RANKS) -> Table:
        self.warm_up(case)
        return self.run(case, ranks=ranks)
