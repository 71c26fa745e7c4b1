"""Work, data and partners of each rank for 250 atoms. Nothing is timed, so the ranks may outnumber the cores."""

import numpy as np

from benchmarks.page import PERFORMANCE
from benchmarks.performance.processes import Case

_STEPS = 2


def make() -> None:
    rows, case = [], Case("lih-250")
    for ranks in (8, 27, 64):
        counts = case.counted(ranks, _STEPS)
        by_rank = {key: np.array([rank[key] for rank in counts]) for key in counts[0]}
        rows.append(
            [
                ranks,
                *(f"{by_rank[key].max() / by_rank[key].mean():.2f}" for key in ("element_flops", "sweep_flops")),
                *(round(by_rank[key].max()) for key in ("peak_mb", "rows", "ghost_rows", "partners", "gap")),
                f"{counts[0]['energies'][-1] / case.atoms:.9f}",
            ]
        )
        print(rows[-1], flush=True)
    header = ["Ranks", "Element work", "Eigensolver work", "MB", "Rows", "Ghost rows", "Partners", "Gap"]
    PERFORMANCE.write_table("balance", [*header, f"Ha/atom at step {_STEPS}"], rows)
