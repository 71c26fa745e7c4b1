"""What the peers share: reading a case, launching a program and counting planewaves."""

import itertools
import os
import subprocess
import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.inputs import Table, read_toml

ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}
TIMED_TOLERANCE = 1e-7  # Ha/atom: where the SCF stops unless it makes a reference


class RunError(RuntimeError):
    """A program cannot run this case, or failed on it."""


@dataclass(frozen=True)
class Job:
    """One planewave run. A tight one is converged far enough for a reference."""

    case: Table
    cutoff: float  # Ha
    bands: int | None  # None leaves the count to Quantum ESPRESSO
    ranks: int = 1
    tight: bool = True


def read_case(path: Path) -> Table:
    """An input with a cell in bohr, with `repeat` expanded and potential files as Paths."""
    case = read_toml(path)
    structure = case["structure"]
    model = case["model"]
    if structure.get("units") != "bohr" or "scaled_positions" not in structure:
        raise RunError(
            f'{path}: give structure.cell with units = "bohr", and structure.scaled_positions'
        )
    if model.get("smearing") not in ("none", "fermi-dirac"):
        raise RunError(f'{path}: set model.smearing to "none" or "fermi-dirac"')
    if model["smearing"] == "fermi-dirac" and not isinstance(model.get("temperature"), float | int):
        raise RunError(f"{path}: give model.temperature as a number, in Ha")
    if "repeat" in structure:
        repeat = np.array(structure.pop("repeat"))
        offsets = np.array(list(np.ndindex(*repeat)))
        positions = (offsets[:, None] + np.array(structure["scaled_positions"])) / repeat
        structure["scaled_positions"] = positions.reshape(-1, 3).tolist()
        structure["cell"] = (repeat[:, None] * np.array(structure["cell"])).tolist()
        for key in {"symbols", "magmoms"} & structure.keys():
            structure[key] *= len(offsets)
    for symbol, name in model["pseudopotentials"].items():
        if (path.parent / name).is_file():
            model["pseudopotentials"][symbol] = path.parent / name
    return case


def words(values: Iterable[Any]) -> str:
    """Nested lists as one line of words."""
    return " ".join(words(value) if isinstance(value, list) else str(value) for value in values)


def launch(
    command: list[str],
    folder: Path,
    ranks: int,
    mpirun: str = "mpirun",
    statuses: Collection[int] = (0,),
) -> tuple[str, float]:
    """What a command printed under mpirun, and its seconds. It must exit with one of `statuses`."""
    launcher = [mpirun, "--oversubscribe", "--bind-to", "none", "-n", str(ranks)]
    start = time.perf_counter()
    done = subprocess.run(
        launcher + command, cwd=folder, env=os.environ | ENVIRONMENT, capture_output=True, text=True
    )
    seconds = time.perf_counter() - start
    if done.returncode not in statuses:
        raise RunError(f"{' '.join(command)} failed:\n{done.stdout[-1500:]}{done.stderr[-1500:]}")
    return done.stdout, seconds


def count_planewaves(case: Table, cutoff: float) -> int:
    """The weighted mean over k-points of the number of G with |k + G|² / 2 <= cutoff."""
    cell = np.array(case["structure"]["cell"])
    kpoints = case["kpoints"]
    if "grid" in kpoints:
        steps = np.array(list(np.ndindex(*kpoints["grid"])))
        points = (steps + kpoints.get("shift", 0)) / kpoints["grid"]
    else:
        points = np.array(kpoints["points"])
    lengths = np.linalg.norm(cell, axis=1)
    reach = np.ceil(np.sqrt(2 * cutoff) * lengths / (2 * np.pi)).astype(int) + 1
    indices = np.array(list(itertools.product(*(range(-n, n + 1) for n in reach))))
    reciprocal = 2 * np.pi * np.linalg.inv(cell).T
    counts = []
    for k in points:
        kinetic = (((indices + k) @ reciprocal) ** 2).sum(axis=1) / 2
        counts.append(np.count_nonzero(kinetic <= cutoff))
    return round(np.average(counts, weights=kpoints.get("weights")))
