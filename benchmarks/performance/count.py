"""Counts each rank's work and data: mpirun python -m benchmarks.performance.count INPUT STEPS
[KEY=VALUE ...].

Operations are counted from the sizes of each rank's arrays, as if no band had converged, and not
from the hardware.
"""

import json
import resource
import sys
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks.peers.job import Table
from benchmarks.running import WORLD, say
from pufe_mpi.eigensolvers.small import is_spread
from pufe_mpi.ground_state.plan import Plan
from pufe_mpi.ground_state.solver import plan_only
from pufe_mpi.inputs.input import read_input
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.matrices.rows import TILE
from pufe_mpi.parallel import Teams
from pufe_mpi.scf.functional import KohnSham
from pufe_mpi.scf.loop import iterate
from pufe_mpi.timing import Timer

# Operations of one iteration, with the small matrices whole and spread: a row and a pair of bands,
# and bands³.
_TALL, _SMALL = (32, 44), (200, 900)
# Allowances for what every rank repeats: numbering and sorting, for each function; pairs of ions,
# for each atom.
_BOOKKEEPING, _PAIRS = 300, 20_000


def set_up(plan: Plan) -> KohnSham:
    """With all ranks in one k-point group."""
    return KohnSham(plan.system(Teams.split(WORLD, 1)))


def element_flops(basis: Discretisation) -> float:
    """Of the matrix products in one potential matrix, or in one density."""
    flops = 0.0
    for element in basis.elements:
        present = element.enrichments.reached @ element.functions.placement.sizes
        flops += np.prod(element.points.shape) * np.mean(
            present * (present + 4.0 * (element.shapes.order + 1))
        )
    return flops


def _peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def count(path: Path, steps: int, changes: Sequence[str]) -> Table:
    plan = plan_only(read_input(path, ["solver.kpoint_groups=1", *changes]), WORLD)
    before, functional = _peak_mb(), set_up(plan)
    basis, state = functional.system.basis, functional.first_state()
    matrices = functional.matrices(functional.hamiltonian(state))
    setup_mb = _peak_mb() - before
    with plan.band_solver(basis) as solver:
        loop = iterate(functional, solver, state, False, plan.targets, Timer())
        energies = [step.free_energy for step in islice(loop, steps)]
    bands, rows, halo = solver.count, basis.rows, basis.tiles.halo
    projectors = [each.projectors.columns(solver.kpoints[0]) for each in matrices.low_rank]
    projector_entries = sum(
        np.count_nonzero(each.dense(slice(0, rows.count))) for each in projectors
    )
    held = sum(len(each.held) for each in projectors)
    entries, spread = TILE * len(basis.tiles.columns), is_spread(bands, WORLD)
    return {
        "element_flops": 2 * element_flops(basis),
        "sparse_flops": 4 * (entries + int(projector_entries)) * bands,
        "tall_flops": _TALL[spread] * rows.count * bands**2,
        "small_flops": _SMALL[spread] * bands**3 * (1 / WORLD.size if spread else WORLD.rank == 0),
        "repeated_flops": solver.iterations * bands * held
        + _BOOKKEEPING * rows.size
        + _PAIRS * len(plan.space.crystal.symbols),
        "spread": spread,
        "iterations": solver.iterations,
        "rows": rows.count,
        "ghost_rows": len(halo.extended_rows) - rows.count,
        "projectors": held,
        "partners": int(np.count_nonzero(halo.router.send_counts)),
        "setup_mb": setup_mb,
        "peak_mb": _peak_mb() - before,
        "energies": energies,
    }


if __name__ == "__main__":
    say(json.dumps(WORLD.gather(count(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]))))
