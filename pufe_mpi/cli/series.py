"""What the commands that solve a series share: a folder of points, and their log."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pufe_mpi import __version__
from pufe_mpi.cli.common import load_calculation, output_folder
from pufe_mpi.cli.options import shared_folder
from pufe_mpi.cli.watcher import Watcher
from pufe_mpi.errors import ConvergenceError
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.inputs.schema import Table
from pufe_mpi.parallel import Comm, on_root
from pufe_mpi.storage.log import Log
from pufe_mpi.storage.result import write_json
from pufe_mpi.structures.atoms import to_atoms
from pufe_mpi.workflows.points import Points

_FORMAT = 1


class Series:
    """The input, the log and the folder of a series of runs."""

    def __init__(self, arguments: argparse.Namespace, comm: Comm) -> None:
        self.calculation = load_calculation(arguments, comm)
        self.folder = output_folder(arguments)
        self.comm = comm
        self.log = Log(comm, arguments.quiet)

    @contextmanager
    def points(self) -> Iterator[Points]:
        folder = shared_folder(self.folder / "points", self.comm)
        watcher = Watcher(self.log, self.comm)
        self.log.header(self.calculation)
        try:
            yield Points(folder, GroundStateSolver(self.comm, watcher), self._log_point)
        except ConvergenceError as error:
            cause = "stopped by a signal" if watcher.stopped else error
            raise ConvergenceError(
                f"{cause}; the next run takes the finished points from {folder}"
            ) from None

    def _log_point(self, label: str, result: Table, saved: bool) -> None:
        origin = "saved" if saved else f"{result['timings']['total']:.1f} s"
        figures = (
            f"{result['free_energy']:>16.8f} Ha, "
            f"estimated error {result['error_estimate']:.1e} Ha/atom"
        )
        self.log.line(f"{label:<26}{figures}, {result['dofs']} functions ({origin})")

    def report(
        self, name: str, table: Table, plot: Callable[[Path, str], None] | None = None
    ) -> None:
        """Write `name`.json, and with `plot` also `name`.png."""
        data = self.folder / f"{name}.json"
        on_root(
            self.comm,
            lambda: write_json(data, {"format_version": _FORMAT, "version": __version__, **table}),
        )
        self.log.entry("files", f"{data}, {self.draw(name, plot)}" if plot else str(data))

    def draw(self, name: str, plot: Callable[[Path, str], None]) -> Path:
        picture = self.folder / f"{name}.png"
        formula = to_atoms(self.calculation.model.crystal).get_chemical_formula("metal")
        on_root(self.comm, lambda: plot(picture, formula))
        return picture
