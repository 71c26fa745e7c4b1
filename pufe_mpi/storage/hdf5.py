"""HDF5 files of small arrays, which every rank has, and a long one, which the ranks share."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.parallel import Comm, on_root, together
from pufe_mpi.requirements import load_h5py
from pufe_mpi.storage.folder import discard, partial_path, publish, writing

LONG = "values"
Runs = list[tuple[int, Array]]  # (offset in the long array, values)

_METADATA_BYTES = 16384
_LONGEST_MPI_PATH = 200  # Open MPI's I/O has buffers of 256 bytes for names made from the path


def write_file(
    path: Path,
    attributes: Mapping[str, int],
    arrays: Mapping[str, Array],
    length: int,
    runs: Runs,
    comm: Comm,
    keep_previous: bool,
) -> None:
    """Replace `path` atomically, or raise an InputError on every rank and leave it as it was.

    Rank 0 lays the file out and reserves its space, so a full disk is met before any collective
    call of HDF5.
    """
    h5py = together(comm, load_h5py)
    partial = partial_path(path)

    def lay_out() -> None:
        size = _METADATA_BYTES + 8 * length + sum(array.nbytes for array in arrays.values())
        with writing(path):
            discard(partial)
            # a trial: HDF5 does not recover from a failed write of its metadata
            _reserve(partial, size)
            # the first with checksums on metadata
            with h5py.File(partial, "w", libver=("v108", "v108")) as file:
                file.attrs.update(attributes)
                for name, array in arrays.items():
                    file[name] = array
                # which gives it its place in the file
                file.create_dataset(LONG, (length,), "<f8")[-1] = 0
            _reserve(partial, partial.stat().st_size)

    def finish() -> None:
        with writing(path):
            publish(path, keep_previous)

    try:
        on_root(comm, lay_out)
        name = os.fsencode(partial)
        suits_mpi = (
            h5py.get_config().mpi
            and b":" not in name
            and len(name) < _LONGEST_MPI_PATH
            and partial.exists()
        )
        if comm.size > 1 and all(comm.allgather(suits_mpi)):
            with h5py.File(partial, "r+", driver="mpio", comm=comm) as file:
                failure = _fill(file, runs, path)
        else:
            failure = _fill_from_root(path, runs, comm)
        for message in comm.allgather(failure):
            if message:
                raise InputError(message)
        on_root(comm, finish)
    finally:
        if comm.rank == 0:
            discard(partial)


def _reserve(path: Path, size: int) -> None:
    if hasattr(os, "posix_fallocate"):
        with path.open("rb+" if path.exists() else "wb") as file:
            os.posix_fallocate(file.fileno(), 0, size)


def _fill(file: Any, runs: Runs, path: Path) -> str | None:
    """Returns the failure, if any: raising it would leave the other ranks waiting."""
    try:
        with writing(path):
            dataset = file[LONG]
            for offset, values in runs:
                dataset[offset : offset + len(values)] = values
    except InputError as error:
        return str(error)
    return None


def _fill_from_root(path: Path, runs: Runs, comm: Comm) -> str | None:
    """Without parallel HDF5 or a shared file system, rank 0 writes for one rank after another."""
    if comm.rank > 0:
        comm.ssend(runs, 0)
        return None
    with load_h5py().File(partial_path(path), "r+") as file:
        failures = [
            _fill(file, comm.recv(source=rank) if rank else runs, path) for rank in range(comm.size)
        ]
    return next(filter(None, failures), None)
