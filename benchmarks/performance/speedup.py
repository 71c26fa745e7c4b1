"""Two ranks against one, beside what the machine gives two processes that share nothing."""

from concurrent.futures import ThreadPoolExecutor
from statistics import median

from benchmarks.page import PERFORMANCE
from benchmarks.performance.processes import Case

_ROUNDS = 5


def make() -> None:
    case, rounds = Case("lih-54"), []
    case.ours()  # fills the cache
    for _ in range(_ROUNDS):
        one, two = case.ours(ranks=1), case.ours(ranks=2)
        with ThreadPoolExecutor(2) as pool:
            side_by_side = max(
                run["seconds"] for run in pool.map(lambda _: case.ours(ranks=1), range(2))
            )
        solving = [sum(run["timings"].values()) - run["timings"]["total"] for run in (one, two)]
        rounds.append(
            (
                one["seconds"] / two["seconds"],
                solving[0] / solving[1],
                2 * one["seconds"] / side_by_side,
            )
        )
    labels = (
        "The whole process",
        "Without start-up and exit",
        "Two separate runs at once: the machine's own limit",
    )
    rows = [
        [label, f"{median(ratios):.2f}", f"{min(ratios):.2f} to {max(ratios):.2f}"]
        for label, ratios in zip(labels, zip(*rounds, strict=True), strict=True)
    ]
    PERFORMANCE.write_table(
        "speedup", ["lih-54, two ranks against one", "Median", f"Range of {_ROUNDS}"], rows
    )
