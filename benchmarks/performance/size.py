"""Time, memory and eigensolver iterations against the number of atoms."""

from benchmarks.page import PERFORMANCE
from benchmarks.peers.job import Table
from benchmarks.performance.processes import RANKS, Case

_DISTRIBUTED = "solver.kpoint_groups=1"  # or else 16 atoms would go to the dense solver
_LINEAR = ("quadrature", "setup", "potential", "assembly")


def _median_run(case: Case) -> Table:
    return sorted((case.ours(_DISTRIBUTED) for _ in range(3)), key=lambda run: run["seconds"])[1]


def make() -> None:
    cases = [Case(f"lih-{atoms}") for atoms in (16, 54, 250)]
    for case in cases:
        case.counted(RANKS, steps=0)  # fills the cache
    runs, atoms = [_median_run(case) for case in cases], [case.atoms for case in cases]
    linear = [sum(run["timings"][phase] for phase in _LINEAR) for run in runs]
    rows = [
        [
            case.atoms,
            run["dofs"],
            f"{1e3 * seconds / case.atoms:.0f}",
            f"{sum(rank['setup_mb'] for rank in case.counted(RANKS, steps=0)) / case.atoms:.1f}",
            f"{run['timings']['error_estimate'] / run['seconds']:.0%}",
            run["eigensolver_iterations"],
            case.ours(_DISTRIBUTED, ranks=8)["eigensolver_iterations"],
        ]
        for case, run, seconds in zip(cases, runs, linear, strict=True)
    ]
    header = ["Atoms", "Functions", "Element ms an atom", "Element MB an atom"]
    PERFORMANCE.write_table("size", [*header, "Error estimate", "Iterations", "On 8 ranks"], rows)
    with PERFORMANCE.figure("size", "ab", (10, 3.8)) as axes:
        axes["a"].loglog(atoms, [run["seconds"] for run in runs], "o-", label="whole process")
        axes["a"].loglog(
            atoms, [run["timings"]["eigensolver"] for run in runs], "o-", label="eigensolver"
        )
        axes["a"].loglog(atoms, linear, "o-", label="set-up, quadrature, Poisson, assembly")
        axes["b"].loglog(atoms, [run["peak_memory_mb"] for run in runs], "o-")
        axes["a"].set(xlabel="Atoms", ylabel="Seconds on two ranks")
        axes["b"].set(xlabel="Atoms", ylabel="Peak MB a rank")
        for plot in axes.values():
            plot.set_xticks(atoms, map(str, atoms))
            plot.set_xticks([], minor=True)
        axes["a"].legend()
