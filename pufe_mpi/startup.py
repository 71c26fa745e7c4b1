"""Settings that must be made before NumPy and MPI are imported."""

import ctypes
import os
import time
from contextlib import AbstractContextManager, nullcontext, suppress

STARTED = time.perf_counter()
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "PALS_RANKID", "SLURM_PROCID")


def _first_set(names: tuple[str, ...]) -> str | None:
    return next((os.environ[name] for name in names if os.environ.get(name)), None)


def limit_threads() -> None:
    """Give every BLAS that loads from now on one thread, or the count that the user has set."""
    count = _first_set(THREAD_VARIABLES) or "1"
    for name in THREAD_VARIABLES:
        os.environ[name] = os.environ.get(name) or count


def keep_freed_memory() -> None:
    """Have glibc reuse large arrays' memory: mapping it afresh for each one is slow."""
    with suppress(OSError, AttributeError):
        set_option = ctypes.CDLL(None).mallopt
        most_mappings = -4
        trim_threshold = -1
        set_option(most_mappings, 0)
        set_option(trim_threshold, 1 << 30)


def thread_limit() -> AbstractContextManager[object]:
    """The same limit for a while, on libraries already loaded, as in other people's programs."""
    if _first_set(THREAD_VARIABLES):
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def is_launched() -> bool:
    """Whether a launcher such as mpirun or srun started this process."""
    return _first_set(_RANK_VARIABLES) is not None


def launcher_rank() -> int:
    """This process's rank as its launcher tells it, for messages where there is no MPI."""
    rank = _first_set(_RANK_VARIABLES) or ""
    return int(rank) if rank.isdecimal() else 0


def shorten_mpi_start() -> None:
    """Spare Open MPI its search for networks on one node, and its daemon if there is no launcher.

    Other MPIs ignore these variables.
    """
    alone = not is_launched()
    if alone:
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
    ranks_on_node = os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE", "")
    one_node = ranks_on_node == os.environ.get("OMPI_COMM_WORLD_SIZE")
    if (alone or one_node) and "OMPI_MCA_mtl" not in os.environ:
        os.environ.setdefault("OMPI_MCA_pml", "ob1")
