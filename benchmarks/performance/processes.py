"""Whole processes, of the product and of its peer."""

import json
import sys
import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from benchmarks.peer import run_job
from benchmarks.peers.job import Job, Table, launch, read_case

ROOT = Path(__file__).parents[2]
_QUICK = "basis.accuracy=1e-3"
RANKS = 2


@dataclass(frozen=True)
class Case:
    """An input of benchmarks/cases or of the survey. Runs gain `seconds`, and `error` in
    Ha/atom."""

    name: str

    @cached_property
    def path(self) -> Path:
        return next((ROOT / "benchmarks").glob(f"**/cases/{self.name}.toml"))

    @cached_property
    def reference(self) -> Table:
        return json.loads(self.path.with_suffix(".json").read_text())

    @cached_property
    def atoms(self) -> int:
        return len(read_case(self.path)["structure"]["symbols"])

    def ours(self, *changes: str, ranks: int = RANKS) -> Table:
        changes = (_QUICK, *changes)
        with tempfile.TemporaryDirectory() as folder:
            words = [str(self.path), "--output", folder, *(f"--set={change}" for change in changes)]
            seconds = launch([sys.executable, "drivers/scf.py", *words], ROOT, ranks)[1]
            return self._judged(
                json.loads((Path(folder) / "result.json").read_text()) | {"seconds": seconds}
            )

    def theirs(self, cutoff: float | None = None, grid: list[int] | None = None) -> Table:
        """Quantum ESPRESSO, by default at the lowest cutoff that is within 1e-3 Ha/atom."""
        peer = self.reference["planewave"]
        cutoff, bands = cutoff or peer["cutoff_for_1e-3"], peer.get("bands_for_1e-3", peer["bands"])
        case = read_case(self.path)
        if grid:
            case["kpoints"]["grid"] = grid
        return self._judged(run_job(Job(case, cutoff, bands, RANKS, tight=False), "qe")) | {
            "cutoff": cutoff
        }

    def counted(self, ranks: int, steps: int) -> list[Table]:
        """Each rank's figures from benchmarks.performance.count."""
        command = [
            sys.executable,
            "-m",
            "benchmarks.performance.count",
            str(self.path),
            str(steps),
            _QUICK,
        ]
        return json.loads(launch(command, ROOT, ranks)[0])

    def _judged(self, result: Table) -> Table:
        return result | {
            "error": (result["free_energy"] - self.reference["free_energy"]) / self.atoms
        }
