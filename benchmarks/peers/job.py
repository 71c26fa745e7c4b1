"""What the peers share: reading a case, launching a program, counting planewaves and writing
results."""

import itertools
import json
import os
import re
import subprocess
import time
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

Table = dict[str, Any]

ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}
TIMED_TOLERANCE = 1e-7  # Ha/atom: where the SCF stops unless it makes a reference


class PeerError(RuntimeError):
    """The peer cannot run this case, or failed on it."""


@dataclass(frozen=True)
class Job:
    """One planewave run. The cutoff is in Ha; a tight run is converged far enough for forces and
    stress."""

    case: Table
    cutoff: float
    bands: int | None  # None leaves the count to Quantum ESPRESSO
    ranks: int = 1
    tight: bool = True


def read_case(path: Path) -> Table:
    """An input file with an explicit cell in bohr, with `repeat` expanded and potential files as
    Paths."""
    case = tomllib.loads(path.read_text())
    structure, model = case["structure"], case["model"]
    if structure.get("units") != "bohr" or "scaled_positions" not in structure:
        raise PeerError(
            f'{path}: give structure.cell with units = "bohr", and structure.scaled_positions'
        )
    if model.get("smearing") not in ("none", "fermi-dirac"):
        raise PeerError(f'{path}: set model.smearing to "none" or "fermi-dirac"')
    if model["smearing"] == "fermi-dirac" and not isinstance(model.get("temperature"), float | int):
        raise PeerError(f"{path}: give model.temperature as a number, in Ha")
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
    command: list[str], folder: Path, ranks: int, mpirun: str = "mpirun"
) -> tuple[str, float]:
    """Run under mpirun; return what it printed and the seconds it took."""
    start = time.perf_counter()
    launcher = [mpirun, "--oversubscribe", "--bind-to", "none", "-n", str(ranks)]
    done = subprocess.run(
        launcher + command, cwd=folder, env=os.environ | ENVIRONMENT, capture_output=True, text=True
    )
    if done.returncode:
        raise PeerError(f"{command[0]} failed:\n{done.stdout[-1500:]}{done.stderr[-500:]}")
    return done.stdout, time.perf_counter() - start


def count_planewaves(case: Table, cutoff: float) -> int:
    """The weighted mean over k-points of the number of G with |k + G|^2 / 2 <= cutoff."""
    cell, kpoints = np.array(case["structure"]["cell"]), case["kpoints"]
    if "grid" in kpoints:
        points = (np.array(list(np.ndindex(*kpoints["grid"]))) + kpoints.get("shift", 0)) / kpoints[
            "grid"
        ]
    else:
        points = np.array(kpoints["points"])
    reach = (
        np.ceil(np.sqrt(2 * cutoff) * np.linalg.norm(cell, axis=1) / (2 * np.pi)).astype(int) + 1
    )
    indices = np.array(list(itertools.product(*(range(-n, n + 1) for n in reach))))
    reciprocal = 2 * np.pi * np.linalg.inv(cell).T
    counts = [
        np.count_nonzero((((indices + k) @ reciprocal) ** 2).sum(axis=1) <= 2 * cutoff)
        for k in points
    ]
    return round(np.average(counts, weights=kpoints.get("weights")))


def write_json(path: Path, data: Table) -> None:
    """Indented JSON with each innermost list on one line."""
    text = json.dumps(data, indent=2)
    path.write_text(
        re.sub(r"\[([^\[\]{}]*)\]", lambda match: f"[{' '.join(match[1].split())}]", text) + "\n"
    )
