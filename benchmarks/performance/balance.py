"""Work, data and partners of each rank for mgo-64: python -m benchmarks.performance.balance
POTENTIALS [RANKS ...].

Nothing is timed, so the ranks may outnumber the cores. Open MPI counts the bytes.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.page import PERFORMANCE
from benchmarks.peers.job import Table, launch
from benchmarks.performance.processes import ROOT

_CASE, _ATOMS = ROOT / "benchmarks/everyday/data/cases/mgo-64.toml", 64
_HEADER = [
    "Ranks",
    "Element work",
    "Eigensolver work",
    "Serial",
    "MB",
    "MB sent",
    "Rows",
    "Ghost rows",
    "Ha/atom",
]


def row(counts: list[Table], monitored: list[Path]) -> list[object]:
    by_rank = {key: np.array([rank[key] for rank in counts]) for key in counts[0]}
    elements = by_rank["element_flops"]
    solver = by_rank["iterations"] * sum(
        by_rank[f"{part}_flops"] for part in ("sparse", "tall", "small")
    )
    serial = (by_rank["iterations"] * by_rank["small_flops"] * ~by_rank["spread"]).sum()
    serial += by_rank["repeated_flops"].sum()
    lines = ([line.split() for line in path.read_text().splitlines()] for path in monitored)
    sent = max(
        sum(int(words[3]) for words in each if words[:1] in (["E"], ["I"])) for each in lines
    )
    return [
        len(counts),
        *(f"{work.max() / work.mean():.2f}" for work in (elements, solver)),
        f"{serial / (elements + solver).sum():.2%}",
        round(by_rank["peak_mb"].max()),
        round(sent / 1e6),
        *(int(by_rank[key].max()) for key in ("rows", "ghost_rows")),
        f"{counts[0]['energies'][-1] / _ATOMS:.8f}",
    ]


def measure(potentials: Path, ranks: int) -> list[object]:
    with tempfile.TemporaryDirectory() as folder:
        settings = {"enable": "1", "enable_output": "3", "filename": f"{folder}/rank"}
        monitor = [
            word
            for key, value in settings.items()
            for word in ("--mca", f"pml_monitoring_{key}", value)
        ]
        changes = (
            "basis.accuracy=1e-3",
            f"model.pseudopotentials={json.dumps(str(potentials.resolve()))}",
        )
        command = [
            *monitor,
            sys.executable,
            "-m",
            "benchmarks.performance.count",
            str(_CASE),
            "1",
            *changes,
        ]
        return row(json.loads(launch(command, ROOT, ranks)[0]), list(Path(folder).iterdir()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "potentials", type=Path, help="a folder with the UPF files of PseudoDojo's PBE table"
    )
    parser.add_argument("ranks", type=int, nargs="*", default=[1, 8, 27, 64])
    arguments = parser.parse_args()
    PERFORMANCE.write_table(
        "balance", _HEADER, [measure(arguments.potentials, ranks) for ranks in arguments.ranks]
    )
