"""The measurements that need the product's internals. The last line printed is JSON, by rank.

    mpirun -n N python -m benchmarks.performance.probes NAME INPUT [KEY=VALUE ...]

Operations are counted from the sizes of each rank's arrays, as if no band had converged.
"""

import json
import resource
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from timeit import repeat

import numpy as np
from mpi4py import MPI

from benchmarks.inputs import Table
from pufe_mpi import read_input
from pufe_mpi.eigensolvers.small import is_spread
from pufe_mpi.ground_state.choices import Choices
from pufe_mpi.ground_state.run import Run, Start
from pufe_mpi.ground_state.solver import plan_only
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.matrices.rows import TILE
from pufe_mpi.timing import Timer

_WORLD = MPI.COMM_WORLD
# Operations of one iteration, by whether the bands × bands matrices are spread over the ranks
_TALL_FLOPS = {False: 32, True: 44}  # for a row and a pair of bands
_SMALL_FLOPS = {False: 200, True: 900}  # times the cube of the bands
# Allowances for what every rank repeats
_NUMBERING_FLOPS = 300  # for each function, to number and sort them
_ION_PAIR_FLOPS = 20_000  # for each atom


def _element_flops(basis: Discretisation) -> float:
    """Of the matrix products in one potential matrix, or in one density."""
    flops = 0.0
    for element in basis.elements:
        present = element.enrichments.reached @ element.functions.placement.sizes
        at_a_point = np.mean(present * (present + 4.0 * (element.shapes.order + 1)))
        flops += np.prod(element.points.shape) * at_a_point
    return flops


def _rate(flops: float, action: Callable[[], object]) -> float:
    """In Gflop/s, at the best of a few calls."""
    return round(flops / min(repeat(action, number=1, repeat=5)) / 1e9, 2)


def kernel_rates(path: Path, changes: Sequence[str]) -> Table:
    plan = plan_only(read_input(path, ["solver.shortcuts=false", *changes]), _WORLD)
    basis = plan.functional(_WORLD).system.basis
    square = np.ones((1000, 1000))
    potential = np.ones((1, basis.grid.size))
    overlap = basis.tiles.matrix(basis.overlap, np.zeros(3))
    vectors = basis.rows.noise(0, plan.bands)
    flops = _element_flops(basis)
    product_flops = 4 * overlap.size * plan.bands
    return {
        "dgemm": _rate(2 * len(square) ** 3, lambda: square @ square),
        "potential": _rate(flops, lambda: basis.field_matrices(potential)),
        "density": _rate(flops, lambda: basis.densities(basis.overlap[None])),
        "product": _rate(product_flops, lambda: basis.tiles.multiply([overlap, overlap], vectors)),
    }


def _peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def first_step_work(path: Path, changes: Sequence[str]) -> Table:
    """Of the set-up and the first SCF step, with all ranks in one k-point group."""
    plan = plan_only(read_input(path, ["solver.kpoint_groups=1", *changes]), _WORLD)
    memory_before = _peak_mb()
    with Run(plan, Start(Choices()), _WORLD, Timer()) as run:
        step = run.step()
    peak_mb = _peak_mb() - memory_before
    solver = run.solver
    basis = run.system.basis
    matrices = run.functional.matrices(step.hamiltonian)
    bands = solver.count
    iterations = solver.iterations
    rows = basis.rows
    projectors = [each.projectors.columns(solver.kpoints[0]) for each in matrices.low_rank]

    entries = TILE * len(basis.tiles.columns)
    entries += sum(int(np.count_nonzero(each.dense(slice(0, rows.count)))) for each in projectors)
    spread = is_spread(bands, _WORLD)
    flops = 4 * entries * bands + _TALL_FLOPS[spread] * rows.count * bands**2
    small_flops = _SMALL_FLOPS[spread] * bands**3
    serial_flops = iterations * bands * sum(len(each.held) for each in projectors)
    serial_flops += _NUMBERING_FLOPS * rows.size + _ION_PAIR_FLOPS * len(plan.space.crystal.symbols)
    if spread:
        flops += small_flops / _WORLD.size
    elif _WORLD.rank == 0:
        flops += small_flops
        serial_flops += iterations * small_flops
    return {
        "element_flops": 2 * _element_flops(basis),
        "eigensolver_flops": iterations * flops,
        "serial_flops": serial_flops,
        "rows": rows.count,
        "ghost_rows": len(basis.tiles.halo.extended_rows) - rows.count,
        "peak_mb": peak_mb,
        "free_energy": step.free_energy,
    }


def main() -> None:
    name, path, *changes = sys.argv[1:]
    probe = {"kernel_rates": kernel_rates, "first_step_work": first_step_work}[name]
    by_rank = _WORLD.gather(probe(Path(path), changes))
    if _WORLD.rank == 0:
        print(json.dumps(by_rank))


if __name__ == "__main__":
    main()
