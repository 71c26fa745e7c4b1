"""Which ranks ASE believes to be running."""

from ase import parallel

from pufe_mpi.parallel import Comm

# For ASE objects that every rank runs alike, or that one rank runs alone.
SERIAL = parallel.DummyMPI()


def settle_ase_world(comm: Comm) -> None:
    """Give ASE `comm` unless it has chosen. It would guess the same, but with a warning."""
    if isinstance(parallel.world, parallel.MPI) and parallel.world.comm is None:
        parallel.world.comm = parallel.MPI4PY(comm) if comm.size > 1 else SERIAL  # type: ignore[abstract]
