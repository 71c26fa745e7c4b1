"""Our side: single-rank solves in a pool of processes, whose results are kept."""

import hashlib
import json
import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass, field
from pathlib import Path

import pufe_mpi
from benchmarks.everyday.checks import Runs
from benchmarks.everyday.crystals import write_input
from benchmarks.peers.job import Table
from pufe_mpi.startup import shorten_mpi_start
from pufe_mpi.storage.folder import write_atomically

BUILD = Path(__file__).parents[2] / "build" / "everyday"
_KEPT = ("free_energy", "error_estimate", "dofs", "iterations", "forces", "stress")


def source_digest() -> str:
    """Changes with the product's code."""
    paths = sorted(
        path
        for path in Path(pufe_mpi.__file__).parent.rglob("*")
        if path.suffix in (".py", ".c", ".h")
    )
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


@dataclass(frozen=True)
class Solver:
    """`changes` are KEY=VALUE overrides of every case."""

    potentials: Path
    changes: tuple[str, ...]
    source: str = field(default_factory=source_digest)

    def path(self, name: str, case: Table) -> Path:
        """Where the result is kept. It depends on the input and on the code."""
        settings = json.dumps([case, str(self.potentials.resolve()), self.changes, self.source])
        return BUILD / "runs" / f"{name}-{hashlib.sha256(settings.encode()).hexdigest()[:12]}.json"

    def solve(self, name: str, case: Table) -> Table:
        """What the checks need of result.json, with the CPU's `seconds`; or `failure`, which is not
        kept."""
        start = time.process_time()
        with (
            tempfile.TemporaryDirectory() as folder,
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always", pufe_mpi.PufeWarning)
            try:
                path = write_input(case, self.potentials, Path(folder) / f"{name}.toml")
                full = pufe_mpi.solve(pufe_mpi.read_input(path, self.changes))
            except Exception as error:  # one crystal's failure must not end the set
                return {"failure": f"{type(error).__name__}: {error}"}
        result = {key: full[key] for key in _KEPT if key in full} | {
            "accuracy": full["input"]["basis"]["accuracy"],
            "warnings": [str(warning.message) for warning in caught],
            "seconds": round(time.process_time() - start, 1),
            "source": self.source,
        }
        write_atomically(self.path(name, case), json.dumps(result))
        return result

    def results(self, cases: Runs, jobs: int, afresh: bool) -> Iterator[tuple[str, Table]]:
        """Those that were `kept`, and then the others as they finish."""
        (BUILD / "runs").mkdir(parents=True, exist_ok=True)
        missing = {}
        for name, case in cases.items():
            path = self.path(name, case)
            if afresh:
                path.unlink(missing_ok=True)
            if path.exists():
                yield name, json.loads(path.read_text()) | {"kept": True}
            else:
                missing[name] = case
        pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), shorten_mpi_start)
        try:
            names = {pool.submit(self.solve, name, case): name for name, case in missing.items()}
            for future in as_completed(names):
                yield names[future], future.result()
        finally:
            pool.shutdown(cancel_futures=True)
