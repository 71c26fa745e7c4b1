"""Solving from inside someone else's program."""

import warnings

from mpi4py import MPI

from pufe_mpi.errors import ConvergenceError, PufeWarning
from pufe_mpi.ground_state.solution import Solution
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.inputs.schema import Table
from pufe_mpi.model.settings import Calculation
from pufe_mpi.parallel import Comm
from pufe_mpi.reading.values import refusal
from pufe_mpi.startup import one_thread
from pufe_mpi.storage.result import result_table


def solve(calculation: Calculation, comm: Comm | None = None) -> Table:
    """The contents of result.json for what `read_input` has returned, on every rank of `comm`.

    Raises ConvergenceError if the SCF loop does not converge. Nothing is printed or written.
    """
    if not isinstance(calculation, Calculation):
        raise refusal("calculation", calculation, "give what read_input returns")
    comm = communicator(comm)
    with one_thread():
        solution = GroundStateSolver(comm).solve(calculation)
    insist(solution, ConvergenceError)
    return result_table(solution, comm)


def insist(solution: Solution, error: type[ConvergenceError]) -> None:
    """Give the solution's warnings, and raise `error` unless it has converged."""
    for message in solution.warnings:
        warnings.warn(message, PufeWarning, stacklevel=3)
    if not solution.converged:
        raise error(
            f"the SCF loop had not converged after {solution.iterations} steps; {solution.cures}"
        )


def communicator(comm: Comm | None) -> Comm:
    if comm is not None and not isinstance(comm, Comm):
        raise refusal("comm", comm, "give an mpi4py communicator, such as MPI.COMM_SELF")
    return MPI.COMM_WORLD if comm is None else comm
