"""Ending a job with one message, whichever ranks have failed and whatever the others wait for."""

import os
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from pufe_mpi.cli.messages import complain
from pufe_mpi.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from pufe_mpi.parallel import Comm

FAILED = 1
BAD_INPUT = 2
NOT_CONVERGED = 3

# In seconds.
_WAIT_FOR_ALL = 1.5  # for every rank to fail as well
_WAIT_A_RANK = 0.05  # more for each, since ranks may outnumber the cores
_WAIT_FOR_CLAIMS = 0.3  # for claims that cross this rank's own
_WAIT_FOR_ABORT = 10.0  # for the rank that speaks to end the job


def end_job(error: BaseException, comm: "Comm") -> int:
    """Report `error` and return the exit status, or abort with it.

    `comm` carries no other messages.
    """
    status, message = _describe(error, comm)
    if _happens(comm.Ibarrier().Test, min(_WAIT_FOR_ALL + _WAIT_A_RANK * comm.size, 10)):
        status, message = min(comm.allgather((status, message)), key=lambda failure: failure[0])
        if comm.rank == 0:
            complain(message)
        if status != FAILED or comm.size == 1:
            return status
        speaks = comm.rank == 0  # after an unforeseen failure even an orderly exit may hang
    elif speaks := _claim_the_word(comm):
        complain(message)
    if not speaks:
        time.sleep(_WAIT_FOR_ABORT)
    comm.Abort(status)


def _describe(error: BaseException, comm: "Comm") -> tuple[int, str]:
    if isinstance(error, InputError):
        return BAD_INPUT, f"error: {error}"
    if isinstance(error, ConvergenceError):
        return NOT_CONVERGED, f"not converged: {error}"
    if isinstance(error, KeyboardInterrupt):
        return FAILED, "interrupted"
    subject = f"rank {comm.rank} failed" if comm.size > 1 else "failed"
    if os.environ.get("PUFE_TRACEBACK"):
        return FAILED, f"{subject}:\n{''.join(traceback.format_exception(error)).rstrip()}"
    frame = traceback.extract_tb(error.__traceback__)[-1]
    place = f"{Path(frame.filename).name}:{frame.lineno}"
    return (
        FAILED,
        f"{subject} at {place} with {type(error).__name__}: {error} (PUFE_TRACEBACK=1 shows more)",
    )


def _claim_the_word(comm: "Comm") -> bool:
    """Of the ranks that fail, the first speaks; of those that fail at once, the lowest."""
    if _happens(comm.iprobe, 0.02):
        return False
    for rank in range(comm.size):
        if rank != comm.rank:
            comm.Isend(b"", rank)
    return not _happens(
        lambda: any(comm.iprobe(rank) for rank in range(comm.rank)), _WAIT_FOR_CLAIMS
    )


def _happens(condition: Callable[[], object], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True
