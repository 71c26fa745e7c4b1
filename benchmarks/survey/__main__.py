"""Solve the survey's crystals at default settings, and write its figure and tables into
docs/validation.md.

    [mpirun -n N] python -m benchmarks.survey [HALF ...] [--accuracy A ...]

Finished runs are kept under --points, so the command can be resumed; delete that folder after a
change to the code.
"""

import argparse
import json
import tomllib
from pathlib import Path

from benchmarks.peers.job import Table
from benchmarks.running import FOLDER, WORLD, say
from benchmarks.survey.report import report
from pufe_mpi.cli.options import shared_folder
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.inputs.input import read_input
from pufe_mpi.workflows.points import Points

SURVEY = FOLDER / "survey"


def measure(name: str, accuracy: str, folder: Path) -> Table:
    """Errors are in Ha/atom; `planewaves` is how many give the same accuracy, where that is
    known."""
    calculation = read_input(SURVEY / "cases" / f"{name}.toml", [f"basis.accuracy={accuracy}"])
    reference = json.loads((SURVEY / "cases" / f"{name}.json").read_text())
    result = Points(folder, GroundStateSolver(WORLD), lambda *_: None).result(name, calculation)
    error = (result["free_energy"] - reference["free_energy"]) / len(
        calculation.model.crystal.symbols
    )
    say(f"{name:18} at {accuracy}: error {error:+.1e}, estimate {result['error_estimate']:.1e}")
    return {
        "name": name,
        "accuracy": accuracy,
        "error": error,
        "estimate": result["error_estimate"],
        "dofs": result["dofs"],
        "planewaves": reference["planewave"].get(f"planewaves_for_{accuracy}"),
        "estimate_share": result["timings"]["error_estimate"] / result["timings"]["total"],
    }


def main() -> None:
    halves = tomllib.loads((SURVEY / "halves.toml").read_text())
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "halves", nargs="*", default=list(halves), help=f"default: {' '.join(halves)}"
    )
    parser.add_argument(
        "--accuracy", nargs="+", default=["1e-3", "1e-4"], help="default: 1e-3 1e-4"
    )
    parser.add_argument("--points", type=Path, default=FOLDER.parent / "build" / "survey")
    arguments = parser.parse_args()
    folder = shared_folder(arguments.points, WORLD)
    runs = [
        measure(name, accuracy, folder) | {"half": half}
        for accuracy in arguments.accuracy
        for half in arguments.halves
        for name in halves[half]
    ]
    if arguments.halves == list(halves) and arguments.accuracy == parser.get_default("accuracy"):
        report(runs)


if __name__ == "__main__":
    main()
