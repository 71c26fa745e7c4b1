"""Libraries that pip does not install by itself, and the cure when one does not load."""

import os
from importlib import import_module
from typing import Any

from pufe_mpi import startup
from pufe_mpi.errors import InputError

_NUMPY_MISMATCH = ("numpy.dtype size changed", "numpy.core.multiarray failed to import")


def require(module: str, cure: str = "") -> Any:
    """Import `module`, or raise an InputError with the `cure`.

    A compiled module may be there and still not load, so only importing it shows that it works.
    """
    package = module.partition(".")[0]
    if package == "h5py":
        _configure_hdf5()
    try:
        return import_module(module)
    except (ImportError, RuntimeError, ValueError) as error:
        if any(sign in str(error) for sign in _NUMPY_MISMATCH):
            cure = (
                'it was built for NumPy 1, so run pip install "numpy<2", '
                f"or rebuild {package} (docs/install.md)"
            )
        elif not cure:
            cure = (
                f"run scripts/setup, or install {package} built against this machine's MPI "
                "(docs/install.md)"
            )
        raise InputError(f"{package} is needed and does not load ({error}): {cure}") from None


def load_mpi(needed: bool = True) -> Any:
    """Start MPI and return its world; or None, if it does not load and is not `needed`."""
    try:
        require("mpi4py").rc.thread_level = "funneled"
        return require("mpi4py.MPI").COMM_WORLD
    except InputError:
        if needed:
            raise
        return None


def load_h5py() -> Any:
    return require("h5py")


def _configure_hdf5() -> None:
    # files are never changed in place, and NFS may refuse
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    if startup.is_launched():
        # Debian's h5py knows mpirun, but is serial under srun
        os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")
