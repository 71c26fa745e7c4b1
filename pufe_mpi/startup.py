"""Settings that must be made before NumPy and MPI are imported."""

import ctypes
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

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
_defaulted: set[str] = set()  # the thread variables that are 1 only because the user had set none


def _first_set(names: tuple[str, ...]) -> str | None:
    return next((os.environ[name] for name in names if os.environ.get(name)), None)


def _users_thread_count() -> str | None:
    own = {name for name in _defaulted if os.environ.get(name) == "1"}
    return _first_set(tuple(name for name in THREAD_VARIABLES if name not in own))


def limit_threads() -> list[str]:
    """Give every BLAS that loads from now on one thread, or the count that the user has set.

    Returns the variables that this has set.
    """
    count = _users_thread_count()
    unset = [name for name in THREAD_VARIABLES if not os.environ.get(name)]
    os.environ.update(dict.fromkeys(unset, count or "1"))
    if count is None:
        _defaulted.update(unset)
    return unset


@contextmanager
def one_thread() -> Iterator[None]:
    """The same limit for a while, also on the libraries that someone else's program has loaded."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(None if _users_thread_count() else 1):
        variables = limit_threads()
        try:
            yield
        finally:
            _defaulted.difference_update(variables)
            for name in variables:
                os.environ.pop(name, None)


def keep_freed_memory() -> None:
    """Have glibc reuse large arrays' memory: mapping it afresh for each one is slow."""
    with suppress(OSError, AttributeError):
        set_option = ctypes.CDLL(None).mallopt
        most_mappings = -4
        trim_threshold = -1
        set_option(most_mappings, 0)
        set_option(trim_threshold, 1 << 30)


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
