"""The output folder: one writer at a time, and files that are replaced whole or not at all."""

import fcntl
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.parallel import Comm, on_root

_LOCK = ".pufe.lock"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns the system's refusal to write `path` into an InputError."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(
            f"{path}: cannot be written ({reason}); make room, or choose another --output"
        ) from None


@contextmanager
def locked_folder(folder: Path, comm: Comm) -> Iterator[Path]:
    """Make `folder`, check that it can be written, and keep other runs out while this one lives."""
    with ExitStack() as stack:
        on_root(comm, lambda: _lock(folder, stack))
        yield folder


def _lock(folder: Path, stack: ExitStack) -> None:
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise InputError(f"{folder}: this is not a folder; choose another --output")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"room")
        lock = stack.enter_context((folder / _LOCK).open("ab"))
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise InputError(
            f"{folder}: another run is writing here; wait for it, or choose another --output"
        ) from None
    except OSError as error:
        message = (
            f"{folder}: its file system has no locks ({error.strerror}), so nothing keeps a second "
            "run out"
        )
        warnings.warn(message, PufeWarning, stacklevel=1)


def partial_path(path: Path) -> Path:
    """Where a file is written before it takes its name."""
    return path.with_name(f".{path.name}.partial")


def previous_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}.previous{path.suffix}")


def set_aside(path: Path) -> None:
    """Move the file, if there is one, to `previous_path`."""
    with writing(path):
        if path.is_file():
            path.replace(previous_path(path))


def discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def publish(path: Path, keep_previous: bool = False) -> None:
    """Give the finished partial file its name.

    With `keep_previous`, the file that had it goes to `previous_path`.
    """
    partial = partial_path(path)
    with partial.open("rb+") as file:
        os.fsync(file.fileno())
    if keep_previous:
        discard(previous_path(path))
        try:
            # unlike a move, this leaves no moment without a file at `path`
            os.link(path, previous_path(path))
        except OSError:
            path.replace(previous_path(path))
    partial.replace(path)


def write_atomically(path: Path, content: str | bytes, keep_previous: bool = False) -> None:
    data = content.encode() if isinstance(content, str) else content
    try:
        with writing(path):
            partial_path(path).write_bytes(data)
            publish(path, keep_previous)
    finally:
        discard(partial_path(path))
