"""Errors and warnings on standard error, each once."""

import contextlib
import sys
import warnings
from typing import TYPE_CHECKING

from pufe_mpi.errors import PufeWarning

if TYPE_CHECKING:
    from pufe_mpi.parallel import Comm

warned: list[str] = []  # this rank's PufeWarnings so far


def complain(message: str) -> None:
    with contextlib.suppress(OSError):
        sys.stderr.write(f"pufe: {message}\n")
        sys.stderr.flush()


class WarningPrinter:
    """Inside it, rank 0 prints its PufeWarnings as they come, and the other ranks' at the end."""

    def __init__(self, comm: "Comm") -> None:
        self._comm = comm
        self._show_other = warnings.showwarning

    def __enter__(self) -> None:
        warnings.simplefilter("always", PufeWarning)
        warnings.showwarning = self._show  # type: ignore[assignment]

    def __exit__(self, failure: object, *_: object) -> None:
        warnings.showwarning = self._show_other
        if failure is None:
            for messages in self._comm.gather(warned) or []:
                for message in messages:
                    self._note(message)

    def _show(
        self, message: Warning, category: type[Warning], filename: str, line: int, *_: object
    ) -> None:
        if issubclass(category, PufeWarning):
            self._note(str(message))
        elif self._comm.rank == 0:
            self._show_other(message, category, filename, line)

    def _note(self, message: str) -> None:
        if message not in warned:
            warned.append(message)
            if self._comm.rank == 0:
                complain(f"warning: {message}")
