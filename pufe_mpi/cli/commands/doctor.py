"""pufe doctor: what is installed, and the cure for what is not.

Each check imports its own library.
"""

import argparse
import os
import platform
import sys
from collections.abc import Callable
from importlib import metadata
from typing import TYPE_CHECKING

from pufe_mpi import __version__, startup
from pufe_mpi.cli.failures import BAD_INPUT
from pufe_mpi.cli.messages import complain
from pufe_mpi.errors import InputError
from pufe_mpi.requirements import load_h5py, load_mpi

if TYPE_CHECKING:
    from pufe_mpi.parallel import Comm

_PACKAGES = ("numpy", "scipy", "ase", "spglib", "matplotlib", "threadpoolctl")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Run it under the launcher and on the nodes that the jobs will use."


def run(arguments: argparse.Namespace, comm: "Comm | None") -> int:
    checks = {
        "Python": _python,
        "packages": _packages,
        "MPI": _mpi,
        "PETSc": _petsc,
        "HDF5": _hdf5,
        "Libxc": _libxc,
        "kernels": _kernels,
        "threads": _threads,
    }
    own = {name: _outcome(check) for name, check in checks.items()}
    reports = [own] if comm is None else comm.allgather(own)
    worst = {
        name: min((report[name] for report in reports), key=lambda outcome: outcome[0])
        for name in checks
    }
    lacking = [name for name, (works, _) in worst.items() if not works]
    if startup.launcher_rank() == 0:
        print(f"pufe {__version__}")
        for name, (works, text) in worst.items():
            print(f"{name:<10}{'ok' if works else 'FAILED':<8}{text}", flush=True)
        for name in lacking:
            complain(f"error: {name}: {worst[name][1]}")
    return BAD_INPUT if lacking else 0


def _outcome(check: Callable[[], str]) -> tuple[bool, str]:
    try:
        return True, check()
    except InputError as error:
        return False, str(error)
    except (ImportError, OSError, RuntimeError, ValueError) as error:
        return (
            False,
            f"it cannot be checked ({error}): cure the other failures, or run scripts/setup",
        )


def _python() -> str:
    return f"{platform.python_version()} at {sys.executable}"


def _packages() -> str:
    try:
        return ", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES)
    except metadata.PackageNotFoundError as error:
        raise InputError(
            f"{error.name} is not installed: run scripts/setup, or install pufe-mpi with pip"
        ) from None


def _mpi() -> str:
    size = load_mpi().size
    import mpi4py

    library = " ".join(
        mpi4py.MPI.Get_library_version().splitlines()[0].split(",")[0].split()
    ).strip("\0")
    return f"{library}, mpi4py {mpi4py.__version__}; ranks: {size}"


def _petsc() -> str:
    from pufe_mpi.matrices.petsc import load

    petsc, slepc = load()
    versions = [".".join(map(str, module.Sys.getVersion())) for module in (petsc, slepc)]
    mumps = (
        "with MUMPS"
        if petsc.Sys.hasExternalPackage("mumps")
        else "no MUMPS (defaults need none: docs/install.md)"
    )
    return f"PETSc {versions[0]}, SLEPc {versions[1]}, {petsc.ScalarType.__name__} scalars, {mumps}"


def _hdf5() -> str:
    h5py = load_h5py()
    mode = (
        "parallel"
        if h5py.get_config().mpi
        else "serial, so rank 0 writes (some builds are parallel under a launcher)"
    )
    return f"HDF5 {h5py.version.hdf5_version}, h5py {h5py.__version__}, {mode}"


def _libxc() -> str:
    from pufe_mpi.xc.libxc import libxc_version

    return (
        libxc_version()
        or 'not found: "lda" and "pbe" work without it, and other functionals need Libxc 5 or newer'
    )


def _kernels() -> str:
    from pufe_mpi.kernels.library import library

    return f"compiled, at {library()._name}"


def _threads() -> str:
    import scipy.linalg  # noqa: F401  (loads its own BLAS)
    from threadpoolctl import threadpool_info

    pools = {
        f"{pool['internal_api']} {pool['version'] or ''}".strip() + f": {pool['num_threads']}"
        for pool in threadpool_info()
    }
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{', '.join(sorted(pools))}; cores open to this rank: {cores}"
