"""kpoints.accuracy against a far denser grid, and its CPU time over that of one run on the grid
that it chose.

python -m benchmarks.kpoints [CASE ...]
"""

import importlib
import time
from dataclasses import replace
from pathlib import Path

from ase.build import bulk, fcc100
from ase.lattice.hexagonal import Graphite

from benchmarks.peers.job import Table
from benchmarks.running import WORLD, make_parser, save, say
from pufe_mpi.ground_state.solution import Snapshot, Solution
from pufe_mpi.ground_state.solver import GroundStateSolver, plan_only
from pufe_mpi.inputs.calculation import build_calculation
from pufe_mpi.inputs.overrides import apply_overrides
from pufe_mpi.model.settings import Calculation, KPointRequest
from pufe_mpi.structures.atoms import contents_of

CASES = {
    "al": lambda: bulk("Al", a=4.05),
    "cu": lambda: bulk("Cu", a=3.61),
    "fe": lambda: bulk("Fe", a=2.87),
    "graphite": lambda: Graphite("C", latticeconstant={"a": 2.46, "c": 6.7}),
    "si": lambda: bulk("Si", a=5.43),
    "slab": lambda: fcc100("Al", (1, 1, 3), a=4.05, vacuum=6.0),
}


def timed(calculation: Calculation, start: Snapshot | None = None) -> tuple[Solution, float]:
    began = time.process_time()
    solution = GroundStateSolver(WORLD).solve(calculation, start)
    assert solution.converged
    return solution, WORLD.allreduce(time.process_time() - began)


def measure(calculation: Calculation, denser: float) -> Table:
    """The reference has `denser` times the points along each sampled axis and one more, so as to
    share few of them."""
    plan_only(calculation, WORLD)  # so that neither run pays for the atoms, nor for a slow import
    importlib.import_module("scipy.linalg")
    chosen, seconds = timed(calculation)
    model = chosen.calculation.model
    assert model.kpoints.grid
    plain, plain_seconds = timed(replace(calculation, model=model))
    x, y, z = (int(denser * count) + 1 if count > 1 else 1 for count in model.kpoints.grid)
    dense, basis = (
        replace(model, kpoints=KPointRequest(grid=(x, y, z))),
        replace(chosen.calculation.basis, refine=False),
    )
    reference, _ = timed(
        replace(calculation, model=dense, basis=basis), replace(chosen.snapshot, basis=None)
    )
    atoms = len(model.crystal.symbols)
    return {
        "grid": model.kpoints.grid,
        "estimate": chosen.kpoint_error,
        "reference_grid": (x, y, z),
        "error": (chosen.free_energy - reference.free_energy) / atoms,
        "from_plain_run": (chosen.free_energy - plain.free_energy) / atoms,
        "cpu_seconds": seconds,
        "plain_cpu_seconds": plain_seconds,
    }


def main() -> None:
    parser = make_parser(__doc__, list(CASES), 1e-3)
    parser.add_argument(
        "--request", type=float, default=1e-4, help="kpoints.accuracy; default: 1e-4"
    )
    parser.add_argument(
        "--denser", type=float, default=2.0, help="the reference grid, along each axis; default: 2"
    )
    arguments, cases = parser.parse_args(), {}
    for name in arguments.cases:
        tables = {
            "basis": {"accuracy": arguments.accuracy},
            "kpoints": {"accuracy": arguments.request},
        }
        tables = apply_overrides(tables, arguments.set, Path())
        calculation = build_calculation(tables, Path(), name, contents_of(CASES[name]()))
        cases[name] = found = measure(calculation, arguments.denser)
        say(
            f"{name}: {found['grid']}, estimate {found['estimate']:.1e}, {found['error']:+.1e} Ha/atom from "
            f"{found['reference_grid']}; {found['cpu_seconds']:.1f} s of CPU, "
            f"{found['cpu_seconds'] / found['plain_cpu_seconds']:.2f} times a run on that grid, "
            f"from which it differs by {found['from_plain_run']:+.0e}"
        )
    save("kpoints", arguments, cases)


if __name__ == "__main__":
    main()
