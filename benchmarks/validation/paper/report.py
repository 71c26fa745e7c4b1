"""The parts of the paper, which --only may name."""

from benchmarks.page import Page
from benchmarks.validation.paper import crystals, double_well, eos, order, overlap, projection
from benchmarks.validation.runs import Runs

_PARTS = {
    "projection": projection.make,
    "double-well": double_well.make,
    "lih": crystals.LIH.make,
    "overlap": overlap.make,
    "ceal": crystals.CEAL.make,
    "eos": eos.make,
    "order": order.make,
}


def make(runs: Runs, page: Page) -> None:
    for name in runs.chosen(_PARTS):
        _PARTS[name](runs, page)
