"""Our whole process against Quantum ESPRESSO's, on two ranks. The measurements go into
data/measured/races.json."""

import json
import os
import platform
import re
import sys
import tempfile
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.everyday import differences
from benchmarks.everyday.checks import energy_error, largest_error
from benchmarks.everyday.crystals import DATA, read_table, write_input
from benchmarks.everyday.planewaves import Peer
from benchmarks.everyday.validate import MEASURED
from benchmarks.peers.espresso import Options
from benchmarks.peers.job import Job, Table, launch, write_json
from benchmarks.performance.processes import RANKS, ROOT

_SAVED = MEASURED / "races.json"
ROWS = read_table("races")
PAIRS = {f"pair-{name}": name for name in differences.CHECKS.rows}
_PEER_TOLERANCE = 1e-8  # Ha/atom: about where its users stop for forces and stress
_FRONTIER_ACCURACIES = ("1e-3", "3e-4", "1e-4", "default")
_BELOW_RECOMMENDED = 0.75  # the frontier starts at this part of the lowest recommended cutoff


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores"


@dataclass(frozen=True)
class Track:
    """`changes` override keys of our input. Each time is the median of `repeats` runs, taken by
    turns."""

    dojo: Peer
    sssp: Peer | None
    changes: tuple[str, ...]
    repeats: int

    def ours(self, case: Table, accuracy: str, *changes: str) -> Table:
        changes = (
            *self.changes,
            *changes,
            *[f"basis.accuracy={accuracy}"] * (accuracy != "default"),
        )
        with tempfile.TemporaryDirectory() as folder:
            path = write_input(case, self.dojo.potentials, Path(folder) / "case.toml")
            words = [str(path), "--output", folder, *(f"--set={change}" for change in changes)]
            seconds = launch([sys.executable, "drivers/scf.py", *words], ROOT, RANKS)[1]
            return json.loads((Path(folder) / "result.json").read_text()) | {"seconds": seconds}

    def theirs(
        self,
        peer: Peer,
        case: Table,
        cutoff: float,
        density: float | None = None,
        electrons: str = "",
    ) -> Table:
        options = Options(tolerance=_PEER_TOLERANCE, density_cutoff=density, electrons=electrons)
        return peer.run(Job(case, cutoff, None, RANKS, tight=False), options) | {"cutoff": cutoff}

    def warm_up(self, case: Table, accuracies: tuple[str, ...]) -> None:
        """Solves the atoms, which the timed runs then find in the cache as all but a user's first
        run do."""
        grid = [min(2, count) for count in case["kpoints"]["grid"]]
        for accuracy in accuracies:
            self.ours(case, accuracy, f"kpoints.grid={grid}")

    def timed(self, runners: dict[str, Callable[[], Table]]) -> dict[str, Table]:
        rounds = [{label: run() for label, run in runners.items()} for _ in range(self.repeats)]
        return {
            label: result
            | {"seconds": round(median(results[label]["seconds"] for results in rounds), 2)}
            for label, result in rounds[0].items()
        }

    def race(self, name: str) -> Table:
        """Each side's seconds, and its errors if the case has a reference with the same
        potentials."""
        row, case = (
            ROWS[name],
            tomllib.loads((DATA / "cases" / f"{name}.toml").read_text(encoding="utf-8")),
        )
        accuracies, electrons = ("default", "1e-3"), row.get("electrons", "")
        self.warm_up(case, accuracies)
        runners = {accuracy: partial(self.ours, case, accuracy) for accuracy in accuracies}
        runners["dojo"] = partial(self.theirs, self.dojo, case, row["cutoff"], None, electrons)
        if self.sssp:
            runners["sssp"] = partial(self.theirs, self.sssp, case, *row["sssp"], electrons)
        measured = {}
        for label, result in self.timed(runners).items():
            measured[label] = {
                key: result[key]
                for key in ("seconds", "version", "cutoff", "dofs")
                if key in result
            }
            if label != "sssp" and (reference := row.get("reference")):
                errors = {
                    key: largest_error(key, result, reference) for key in ("forces", "stress")
                }
                errors["free_energy"] = energy_error(case, result, reference)
                measured[label] |= {
                    f"{key}_error": float(f"{error:.2e}") for key, error in errors.items()
                }
        return measured

    def frontier(self, name: str) -> Table:
        """The seconds for both phases of a pair, and the error of their difference in meV/atom, at
        each setting."""
        row = differences.CHECKS.rows[name]
        cases, cutoffs = differences.cases(name, row), row["recommended"]
        phases = {}
        for phase, case in cases.items():
            self.warm_up(case, _FRONTIER_ACCURACIES)
            runners = {
                accuracy: partial(self.ours, case, accuracy) for accuracy in _FRONTIER_ACCURACIES
            }
            for cutoff in (round(_BELOW_RECOMMENDED * cutoffs[0]), *cutoffs):
                runners[f"{cutoff} Ha"] = partial(self.theirs, self.dojo, case, cutoff)
            phases[phase] = self.timed(runners)
        exact, measured = differences.difference(cases, differences.CHECKS.references()), {}
        for label in runners:
            results = {phase: runs[label] for phase, runs in phases.items()}
            seconds = sum(result["seconds"] for result in results.values())
            error = differences.difference(cases, results) - exact
            measured[label] = {"seconds": round(seconds, 2), "error": round(error, 3)}
        return measured


def read_saved() -> Table:
    fresh = {"processor": _processor(), "ranks": RANKS, "races": {}, "pairs": {}}
    return json.loads(_SAVED.read_text()) if _SAVED.exists() else fresh


def _line(name: str, measured: Table) -> str:
    errors = {
        label: f" ({run['error']:+.2f} meV/atom)"
        for label, run in measured.items()
        if "error" in run
    }
    runs = (
        f"{label}: {run['seconds']:.1f} s{errors.get(label, '')}" for label, run in measured.items()
    )
    return f"{name:10} {', '.join(runs)}"


def measure(names: list[str], track: Track) -> None:
    """Unless our input is changed, saves after each case, beside what was measured before on such a
    processor."""
    saved = read_saved()
    if saved["processor"] != _processor():
        saved |= {"processor": _processor(), "races": {}, "pairs": {}}
    for name in names:
        if name in PAIRS:
            measured = saved["pairs"][PAIRS[name]] = track.frontier(PAIRS[name])
        else:
            measured = saved["races"][name] = track.race(name)
        print(_line(name, measured), flush=True)
        if not track.changes:
            MEASURED.mkdir(exist_ok=True)
            write_json(_SAVED, saved)
