"""The race on 250 atoms, which takes the peer a quarter of an hour."""

from benchmarks.page import PERFORMANCE
from benchmarks.performance.processes import Case
from benchmarks.performance.races import HEADER, race


def make() -> None:
    PERFORMANCE.write_table("large-race", HEADER, [race(Case("lih-250"), 1)])
