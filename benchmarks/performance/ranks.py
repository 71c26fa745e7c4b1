"""What a rank does: the rates of its kernels, and its share of the work and the data."""

import json
import sys
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import ROOT
from benchmarks.inputs import CASES, Table, count_atoms, read_toml, write_input
from benchmarks.page import Page
from benchmarks.peers.job import launch
from benchmarks.performance.track import QUICK, Track

_KERNEL_CASES = {"ceal-kmesh": "CeAl", "fe-pbe": "Fe", "lih-54": "54 atoms of LiH"}
_KERNELS = {
    "potential": "Potential matrix",
    "density": "Density",
    "product": "Matrices times bands",
}
_RANK_COUNTS = ("8", "64")
_WORK_COLUMNS = {
    "element_work": ("Element work", ".2f"),
    "eigensolver_work": ("Eigensolver work", ".2f"),
    "serial": ("Serial", ".2%"),
    "peak_mb": ("MB", ".0f"),
    "sent_mb": ("MB sent", ".0f"),
    "rows": ("Rows", ".0f"),
    "ghost_rows": ("Ghost rows", ".0f"),
    "energy": ("Ha/atom", ".8f"),
}


def _probe(
    track: Track, name: str, case: Table, ranks: int, mpirun_options: Sequence[str] = ()
) -> list[Table]:
    """Each rank's figures from a function of benchmarks.performance.probes."""
    with tempfile.TemporaryDirectory() as folder:
        path = write_input(case, Path(folder) / "case.toml")
        command = [sys.executable, "-m", "mpi4py", "-m", "benchmarks.performance.probes", name]
        output, _ = launch([*mpirun_options, *command, str(path), *track.changes], ROOT, ranks)
    return json.loads(output.splitlines()[-1])


def _kernel_rates(track: Track, name: str) -> Table:
    [rates] = _probe(track, "kernel_rates", read_toml(CASES / f"{name}.toml") | QUICK, ranks=1)
    return rates


def make_kernels(track: Track, page: Page) -> None:
    rows = []
    for name, rates in track.measured(
        "kernels", _KERNEL_CASES, partial(_kernel_rates, track)
    ).items():
        shares = [f"{rates[kernel] / rates['dgemm']:.0%}" for kernel in _KERNELS]
        rows.append([_KERNEL_CASES[name], f"{rates['dgemm']:.0f}", *shares])
    page.write_table("kernels", ["Case", "dgemm (Gflop/s)", *_KERNELS.values()], rows)


def _bytes_sent(report: Path) -> int:
    """From a rank's report by Open MPI, where lines E and I are its own and MPI's messages."""
    lines = [line.split() for line in report.read_text().splitlines()]
    return sum(int(words[3]) for words in lines if words[:1] in (["E"], ["I"]))


def _work(track: Track, ranks: str) -> Table:
    case = track.dojo_case("mgo-64") | QUICK
    track.warm_up(case)
    with tempfile.TemporaryDirectory() as folder:
        monitoring = {"enable": "1", "enable_output": "3", "filename": f"{folder}/rank"}
        options = []
        for key, value in monitoring.items():
            options += ["--mca", f"pml_monitoring_{key}", value]
        counts = _probe(track, "first_step_work", case, int(ranks), options)
        sent = max(_bytes_sent(report) for report in Path(folder).iterdir())
    by_rank = {key: np.array([rank[key] for rank in counts], float) for key in counts[0]}
    elements = by_rank["element_flops"]
    eigensolver = by_rank["eigensolver_flops"]
    return {
        "element_work": elements.max() / elements.mean(),
        "eigensolver_work": eigensolver.max() / eigensolver.mean(),
        "serial": by_rank["serial_flops"].sum() / (elements + eigensolver).sum(),
        "sent_mb": sent / 1e6,
        "energy": counts[0]["free_energy"] / count_atoms(case),
        **{key: by_rank[key].max() for key in ("peak_mb", "rows", "ghost_rows")},
    }


def make_work(track: Track, page: Page) -> None:
    rows = []
    for ranks, work in track.measured("ranks", _RANK_COUNTS, partial(_work, track)).items():
        rows.append([ranks, *(format(work[key], form) for key, (_, form) in _WORK_COLUMNS.items())])
    page.write_table("ranks", ["Ranks", *(title for title, _ in _WORK_COLUMNS.values())], rows)
