"""pufe scf: one ground state, with its result.json and state.h5."""

import argparse
import time
import warnings
from collections.abc import Callable

from pufe_mpi import startup
from pufe_mpi.cli.common import add_input_arguments, load_calculation, output_folder
from pufe_mpi.cli.failures import NOT_CONVERGED
from pufe_mpi.cli.messages import complain, warned
from pufe_mpi.cli.signals import stop_requested
from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.ground_state.solution import Snapshot, Solution
from pufe_mpi.ground_state.solver import GroundStateSolver, plan_only
from pufe_mpi.model.settings import Calculation
from pufe_mpi.parallel import Comm, together
from pufe_mpi.requirements import require
from pufe_mpi.scf.convergence import Step
from pufe_mpi.storage.folder import locked_folder
from pufe_mpi.storage.log import Log, LogObserver
from pufe_mpi.storage.result import result_table
from pufe_mpi.storage.run_files import RunFiles
from pufe_mpi.storage.state import Summary

STOPS_ON_SIGNAL = True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument(
        "--dry-run",
        action="store_true",
        help="print the basis, k-points, ranks and memory; no solve",
    )


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    calculation = load_calculation(arguments, comm)
    log = Log(comm, arguments.quiet and not arguments.dry_run)
    if arguments.dry_run:
        log.header(calculation)
        log.plan(plan_only(calculation, comm))
        return 0
    together(comm, lambda: require("h5py"))
    with locked_folder(output_folder(arguments), comm) as folder:
        files = RunFiles(folder, calculation, comm)
        start, origin = files.read_start() if arguments.restart else (None, "")
        log.header(calculation)
        if origin:
            log.entry("restart", origin)
        observer = _Checkpointer(log, files)
        solution = GroundStateSolver(comm, observer).solve(calculation, start)
        log.solution(solution)
        for message in solution.warnings:
            warnings.warn(message, PufeWarning, stacklevel=1)
        log.timings(_save(solution, files, comm))
        log.entry("files", f"{files.result}, {files.state}")
    if not solution.converged and comm.rank == 0:
        complain(_unfinished(calculation, solution, observer.stopped, files))
    return 0 if solution.converged else NOT_CONVERGED


class _Checkpointer(LogObserver):
    """Also saves the state from time to time, and stops on a signal."""

    def __init__(self, log: Log, files: RunFiles) -> None:
        super().__init__(log)
        self.files = files
        self.stopped = False
        self._saved_at = time.monotonic()

    def stepped(self, iteration: int, step: Step, snapshot: Callable[[], Snapshot]) -> bool:
        comm = self.files.comm
        interval = self.files.calculation.output.checkpoint_seconds
        super().stepped(iteration, step, snapshot)
        if comm.bcast(time.monotonic() - self._saved_at >= interval):
            summary = Summary(
                False, iteration, step.free_energy, step.filling.fermi_level, step.eigenvalues
            )
            try:
                self.files.write_state(snapshot(), summary)
            except InputError as error:
                warnings.warn(
                    f"no checkpoint was saved, and the run goes on: {error}",
                    PufeWarning,
                    stacklevel=1,
                )
            self._saved_at = time.monotonic()
        self.stopped = stop_requested(comm)
        return self.stopped


def _save(solution: Solution, files: RunFiles, comm: Comm) -> dict[str, float]:
    """Write both files, and return the timings.

    The result is written even if the larger state finds no room.
    """
    began = time.perf_counter()
    failure = None
    try:
        files.write_state(solution.snapshot, Summary.of(solution))
    except InputError as error:
        failure = error
    table = result_table(solution, comm)
    now = time.perf_counter()
    table["timings"] = solution.timings | {"state": now - began, "total": now - startup.STARTED}
    table["warnings"] = list(warned)
    files.write_result(table)
    if failure:
        raise InputError(f"{failure}; only {files.result} was written")
    return table["timings"]


def _unfinished(
    calculation: Calculation, solution: Solution, stopped: bool, files: RunFiles
) -> str:
    most = calculation.solver.max_iterations
    limit = f"not converged within {most} steps; {solution.cures}"
    cause = f"stopped by a signal after step {solution.iterations}" if stopped else limit
    return f"{cause}; --restart goes on from {files.state}"
