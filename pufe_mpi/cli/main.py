"""The command pufe. Nothing here imports NumPy or MPI before the start-up settings are made.

A subcommand is a module of `commands` with `add_arguments(parser)` and `run(arguments, comm) ->
int`. One that polls `signals.stop_requested` also sets `STOPS_ON_SIGNAL = True`; any other is ended
at once by SIGTERM.
"""

import argparse
import gc
import sys
import time
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from pufe_mpi import __version__, startup
from pufe_mpi.cli import signals
from pufe_mpi.cli.failures import BAD_INPUT, end_job
from pufe_mpi.cli.messages import WarningPrinter, complain
from pufe_mpi.errors import InputError
from pufe_mpi.requirements import load_mpi

COMMANDS = {
    "scf": "solve for the ground state",
    "eos": "fit an equation of state",
    "converge": "study convergence in the basis",
    "relax": "relax the atoms and the cell",
    "md": "run molecular dynamics",
    "phonons": "compute the phonons and the thermal properties",
    "elastic": "compute the elastic constants",
    "bands": "compute a band structure from a saved state",
    "dos": "compute a density of states from a saved state",
    "cube": "write a saved density or potential as a cube file",
    "schrodinger": "solve the Schrödinger equation in a model potential",
    "doctor": "report on MPI, PETSc, HDF5, Libxc and threads",
}


class _Parser(argparse.ArgumentParser):
    """Speaks once, however many ranks there are."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")

    def _print_message(self, message: str, file: Any = None) -> None:
        if startup.launcher_rank() == 0:
            super()._print_message(message, file)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand as the whole work of this process, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    signals.hold()
    startup.limit_threads()
    startup.keep_freed_memory()
    startup.shorten_mpi_start()
    gc.disable()  # imports make many objects and no garbage
    try:
        name = _choose_command(words)
        comm = load_mpi(needed=name != "doctor")
    except InputError as error:
        if startup.launcher_rank() == 0:
            complain(f"error: {error}")
        else:
            # the launcher ends the job when one rank exits, and rank 0 may not have spoken yet
            time.sleep(1)
        return BAD_INPUT
    if comm is None:
        return _run(name, words[1:], None)
    emergency = comm.Dup()
    try:
        with WarningPrinter(comm):
            return _run(name, words[1:], comm)
    except (Exception, KeyboardInterrupt) as error:
        return end_job(error, emergency)


def _choose_command(words: list[str]) -> str:
    if words and words[0] in COMMANDS:
        return words[0]
    parser = _Parser(
        prog="pufe", description="Kohn-Sham density-functional theory in enriched finite elements."
    )
    parser.add_argument("--version", action="version", version=f"pufe {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        commands.add_parser(name, help=purpose)
    return parser.parse_args(words[:1]).command


def _run(name: str, words: list[str], comm: Any) -> int:
    command = import_module(f"pufe_mpi.cli.commands.{name}")
    gc.freeze()
    gc.enable()
    if not getattr(command, "STOPS_ON_SIGNAL", False):
        signals.release()
    parser = _Parser(
        prog=f"pufe {name}", description=f"{COMMANDS[name][0].upper()}{COMMANDS[name][1:]}."
    )
    command.add_arguments(parser)
    return command.run(parser.parse_args(words), comm)
