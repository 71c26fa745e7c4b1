"""SIGTERM and SIGUSR1 as requests to stop.

The signals are blocked and polled, so that no library can take them by installing a handler of its
own, as PETSc does. Threads inherit the block; a handler covers those that are older than it.
"""

import signal
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pufe_mpi.parallel import Comm

_SIGNALS = {signal.SIGTERM, signal.SIGUSR1}
_handled: set[int] = set()


def hold() -> None:
    """From now on the signals are only noted."""
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    for number in _SIGNALS:
        signal.signal(number, lambda received, _: _handled.add(received))


def release() -> None:
    """Let the signals end the process again, at once if one has been noted."""
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
    for noted in _handled:
        signal.raise_signal(noted)


def stop_requested(comm: "Comm") -> bool:
    """Whether any rank has had a signal since `hold`. Collective; once true, it stays true."""
    return bool(comm.allreduce(len(_handled) + len(_SIGNALS & signal.sigpending())))
