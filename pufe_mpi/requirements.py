"""Libraries that pip does not install by itself, and the cure when one is missing."""

import os
from importlib.util import find_spec
from typing import Any

from pufe_mpi import startup
from pufe_mpi.errors import InputError


def _cure(package: str) -> str:
    return f"run scripts/setup, or install {package} built against this machine's MPI (docs/install.md)"


def require(package: str) -> None:
    """Check that a package is there, without the cost of importing it."""
    if find_spec(package) is None:
        raise InputError(f"{package} is needed and is not installed: {_cure(package)}")


def load_mpi(needed: bool = True) -> Any:
    """Start MPI and return the world's communicator; or None, if it does not load and is not `needed`."""
    try:
        import mpi4py

        mpi4py.rc.thread_level = "funneled"
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if not needed:
            return None
        raise InputError(f"mpi4py is needed and does not load ({error}): {_cure('mpi4py')}") from None
    return MPI.COMM_WORLD


def load_h5py() -> Any:
    """The h5py module, which is slow to import."""
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # files are never changed in place, and NFS may refuse
    if startup.is_launched():
        os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")  # Debian's h5py knows mpirun, but is serial under srun
    try:
        import h5py
    except ImportError as error:
        raise InputError(f"h5py is needed and does not load ({error}): {_cure('h5py')}") from None
    return h5py
