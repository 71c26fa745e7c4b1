"""A disk cache for solved atoms. It only saves time: any failure to use it is passed over."""

import contextlib
import hashlib
import os
import pickle
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
_PACKAGE = Path(__file__).parent
_SOURCES = (
    "xc/*.py",
    "potentials/**/*.py",
    "atom/*.py",
    "basis_choice/radial_fit.py",
    "mesh/symbol.py",
    "kernels/*.py",
    "kernels/pbe.c",
)
_CHECKSUM_BYTES = hashlib.sha256().digest_size  # each file starts with the checksum of the rest
_in_memory: dict[str, object] = {}


def cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("PUFE_CACHE") or Path(base) / "pufe-mpi")


@cache
def _source_digest() -> str:
    """Changes with the code that makes cached values, so that none is ever stale."""
    paths = sorted(path for pattern in _SOURCES for path in _PACKAGE.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def cached(key: tuple[object, ...], compute: Callable[[], T]) -> T:
    """compute(), unless an earlier run left its value under `key`."""
    name = hashlib.sha256(repr((key, _source_digest())).encode()).hexdigest()[:32]
    if name not in _in_memory:
        _in_memory[name] = _load_or_compute(cache_folder() / name, compute)
    return _in_memory[name]  # type: ignore[return-value]


def _load_or_compute(path: Path, compute: Callable[[], object]) -> object:
    with contextlib.suppress(Exception):
        stored = path.read_bytes()
        checksum = stored[:_CHECKSUM_BYTES]
        body = stored[_CHECKSUM_BYTES:]
        # Loading a pickle can run code, so another user's file is not trusted.
        if path.stat().st_uid == os.getuid() and hashlib.sha256(body).digest() == checksum:
            return pickle.loads(body)
    value = compute()
    with contextlib.suppress(OSError):
        _store(path, value)
    return value


def _store(path: Path, value: object) -> None:
    """Write the whole file or nothing: other runs may read it at once, and the disk may fill."""
    body = pickle.dumps(value)
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    partial = path.with_suffix(f".{os.urandom(6).hex()}")
    try:
        partial.write_bytes(hashlib.sha256(body).digest() + body)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
