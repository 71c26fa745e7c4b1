"""What the benchmarks of the workflows share: their options, their cases and their results."""

import argparse
import json
from pathlib import Path

from mpi4py import MPI

from benchmarks.peers.job import Table, write_json
from pufe_mpi.inputs.input import read_input
from pufe_mpi.model.settings import Calculation
from pufe_mpi.workflows.ase_world import settle_ase_world

FOLDER = Path(__file__).parent
WORLD = MPI.COMM_WORLD
settle_ase_world(WORLD)


def make_parser(description: str, cases: list[str], accuracy: float) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=cases, help=f"default: {' '.join(cases)}")
    parser.add_argument(
        "--accuracy", type=float, default=accuracy, help=f"in Ha/atom; default: {accuracy:g}"
    )
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change a key of the cases"
    )
    parser.add_argument(
        "--results",
        type=Path,
        default=FOLDER.parent / "build" / "results",
        help="for the JSON file",
    )
    return parser


def load_case(name: str, arguments: argparse.Namespace) -> Calculation:
    return read_input(
        FOLDER / "cases" / f"{name}.toml", [f"basis.accuracy={arguments.accuracy}", *arguments.set]
    )


def load_reference(name: str) -> Table:
    return json.loads((FOLDER / f"{name}.json").read_text())


def say(text: str) -> None:
    if WORLD.rank == 0:
        print(text, flush=True)


def save(name: str, arguments: argparse.Namespace, cases: Table) -> None:
    """Writes `name`.json, with the options that made it."""
    if WORLD.rank == 0:
        options = {
            key: value for key, value in vars(arguments).items() if not isinstance(value, Path)
        }
        arguments.results.mkdir(parents=True, exist_ok=True)
        write_json(
            arguments.results / f"{name}.json", options | {"ranks": WORLD.size, "cases": cases}
        )
