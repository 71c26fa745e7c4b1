"""Runs of the product on one rank, through its public names and commands. Each is kept."""

import hashlib
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pufe_mpi
from benchmarks import ROOT
from benchmarks.command import chosen, source_digest
from benchmarks.files import write_text
from benchmarks.inputs import Table, read_json, write_input
from benchmarks.peers.job import RunError


def section_folder(name: str) -> Path:
    """Where a section's runs are kept, for the product's code as it is."""
    return ROOT / "build" / "validation" / source_digest() / name


@dataclass(frozen=True)
class Runs:
    """`changes` are KEY=VALUE overrides of every input. `only` names some of a section's cases."""

    folder: Path
    potentials: Path
    changes: Sequence[str] = ()
    only: Sequence[str] = ()
    jobs: int = 1

    def chosen(self, names: Collection[str]) -> list[str]:
        return chosen(names, self.only)

    def place(self, inputs: Any) -> Path:
        """Where what follows from these inputs is kept."""
        text = json.dumps([inputs, list(self.changes)], sort_keys=True)
        return self.folder / hashlib.sha256(text.encode()).hexdigest()[:16]

    def kept(self, label: str, inputs: Any, compute: Callable[[], Table]) -> Table:
        """What `compute` gives, or has given before for the same `inputs`."""
        path = self.place(inputs).with_suffix(".json")
        if not path.exists():
            print(f"  {label}", flush=True)
            write_text(path, json.dumps(compute()))
        return read_json(path)

    def solve(self, label: str, case: Table) -> Table:
        """The contents of result.json."""
        return self.kept(label, case, partial(self._solve, case))

    def _solve(self, case: Table) -> Table:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", pufe_mpi.PufeWarning)  # the result lists them
            path = write_input(case, Path(folder) / "case.toml")
            return pufe_mpi.solve(pufe_mpi.read_input(path, self.changes))

    def solve_all(self, cases: dict[str, Table]) -> dict[str, Table]:
        """A run that fails has only the key `failure`, and is not kept."""
        if self.jobs <= 1:
            return {name: self._attempt(name, case) for name, case in cases.items()}
        with ProcessPoolExecutor(self.jobs, multiprocessing.get_context("spawn")) as pool:
            return dict(zip(cases, pool.map(self._attempt, cases, cases.values()), strict=True))

    def _attempt(self, label: str, case: Table) -> Table:
        try:
            return self.solve(label, case)
        except (pufe_mpi.InputError, pufe_mpi.ConvergenceError) as error:
            print(f"  {label} failed: {error}", flush=True)
            return {"failure": str(error)}

    def command(
        self,
        label: str,
        name: str,
        case: Table,
        read: Callable[[Path], Table],
        arguments: Sequence[object] = (),
    ) -> Table:
        """What `read` finds in the output folder of pufe `name`."""
        words = [str(word) for word in arguments]
        inputs = [name, case, words]
        folder = self.place(inputs)  # a series goes on from the points that it finds there

        def run() -> Table:
            folder.mkdir(parents=True, exist_ok=True)
            path = write_input(case, folder / "case.toml")
            line = [sys.executable, "-m", "pufe_mpi", name, path, "--output", folder, "--quiet"]
            line += [*words, *(f"--set={change}" for change in self.changes)]
            # os.environ lacks what starting MPI here has added, which would mislead the command.
            done = subprocess.run(line, cwd=ROOT, env=os.environ, capture_output=True, text=True)
            if done.returncode:
                raise RunError(f"pufe {name} failed on {label}:\n{done.stderr}")
            return read(folder)

        return self.kept(label, inputs, run)
