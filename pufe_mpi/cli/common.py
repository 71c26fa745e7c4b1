"""The arguments that every command with an input shares."""

import argparse
from pathlib import Path

from pufe_mpi.cli.options import add_output_and_set
from pufe_mpi.inputs.input import EXAMPLE, read_input
from pufe_mpi.model.settings import Calculation
from pufe_mpi.parallel import Comm, together
from pufe_mpi.storage.restart import continued


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    """They become `input`, `output`, `set`, `restart` and `quiet`."""
    add = parser.add_argument
    add(
        "input",
        nargs="?",
        type=Path,
        metavar="INPUT",
        help="TOML, a structure file or a result.json (default: LiH)",
    )
    add_output_and_set(parser, example="basis.accuracy=1e-4")
    add("--restart", action="store_true", help="go on from what is saved in DIR, if anything is")
    add("--quiet", action="store_true", help="print only warnings and errors")


def load_calculation(arguments: argparse.Namespace, comm: Comm) -> Calculation:
    calculation = together(comm, lambda: read_input(arguments.input, arguments.set))
    if not arguments.restart:
        return calculation
    return continued(output_folder(arguments) / "state.h5", calculation, comm)


def output_folder(arguments: argparse.Namespace) -> Path:
    """--output, or the input's name without its suffix.

    "-output" is added if a file has that name, as POSCAR may.
    """
    if arguments.output is not None:
        return arguments.output
    folder = Path((arguments.input or EXAMPLE).stem)
    return Path(f"{folder}-output") if folder.is_file() else folder
