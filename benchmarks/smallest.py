"""The smallest, quick and fine bases for LiH and CeAl; the first two also with finer quadrature and
Poisson space.

python -m benchmarks.smallest
"""

from pathlib import Path

from benchmarks.page import VALIDATION
from benchmarks.running import FOLDER, WORLD, load_reference
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.inputs.input import read_input

_REFINED = ["basis.quadrature_tolerance=1e-7", "basis.poisson_order=24"]


def measure(name: str, path: Path, changes: list[str]) -> tuple[int, str]:
    """The functions, and the error in Ha/atom."""
    solution = GroundStateSolver(WORLD).solve(read_input(path, ["basis.accuracy=1e-3", *changes]))
    error = (
        solution.free_energy - load_reference(f"cases/{name}")["free_energy"]
    ) / solution.plan.problem.atoms
    return solution.plan.space.size, f"{error:+.1e}"


def main() -> None:
    rows = []
    for name in ("lih", "ceal"):
        case, tuned = (
            FOLDER / "cases" / f"{name}.toml",
            FOLDER.parent / "examples" / f"{name}-smallest.toml",
        )
        for label, path in ((f"`examples/{tuned.name}`", tuned), ("`accuracy = 1e-3`", case)):
            rows.append([name, label, *measure(name, path, []), measure(name, path, _REFINED)[1]])
        rows.append([name, "`accuracy = 1e-5`", *measure(name, case, ["basis.accuracy=1e-5"]), ""])
    VALIDATION.write_table(
        "smallest", ["Case", "Basis", "Functions", "Error", "With finer integrals"], rows
    )


if __name__ == "__main__":
    main()
