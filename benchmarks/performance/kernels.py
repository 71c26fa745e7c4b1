"""The main kernels' rates on one core, as fractions of dgemm's in the same run."""

from collections.abc import Callable
from timeit import repeat

import numpy as np

from benchmarks.page import PERFORMANCE
from benchmarks.performance.count import element_flops, set_up
from benchmarks.performance.processes import Case
from benchmarks.running import WORLD
from pufe_mpi.ground_state.solver import plan_only
from pufe_mpi.inputs.input import read_input


def _rate(flops: float, action: Callable[[], object]) -> float:
    """In Gflop/s, at the best of a few calls."""
    return flops / min(repeat(action, number=1, repeat=5)) / 1e9


def _fractions(name: str) -> list[str]:
    plan = plan_only(
        read_input(Case(name).path, ["basis.accuracy=1e-3", "solver.shortcuts=false"]), WORLD
    )
    basis, square = set_up(plan).system.basis, np.ones((1000, 1000))
    potential, flops = np.ones(basis.grid.size), element_flops(basis)
    overlap = basis.tiles.matrix(basis.overlap, np.zeros(3))
    vectors = basis.rows.noise(0, plan.bands)
    peak = _rate(2e9, lambda: square @ square)
    rates = (
        _rate(flops, lambda: basis.hamiltonian_matrices(potential[None])),
        _rate(flops, lambda: basis.densities(basis.overlap[None])),
        _rate(
            4 * overlap.size * plan.bands, lambda: basis.tiles.multiply([overlap, overlap], vectors)
        ),
    )
    return [name, f"{peak:.0f}", *(f"{rate / peak:.0%}" for rate in rates)]


def make() -> None:
    header = ["Case", "dgemm (Gflop/s)", "Potential matrix", "Density", "Matrix times bands"]
    PERFORMANCE.write_table(
        "kernels", header, [_fractions(name) for name in ("ceal-kmesh", "fe-pbe", "lih-54")]
    )
