"""Groups of ranks that work apart, and tell each other of progress and of a reason to stop."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from pufe_mpi.errors import ConvergenceError, InputError
from pufe_mpi.parallel import Comm

_SCALING = 0.85  # a run's speed goes about as this power of its ranks
_START = 0.4  # of a run: what each group spends before its first
_NAP = 0.02  # seconds
Stop = Callable[[Comm], bool]


def fastest_count(runs: int, most: int, ranks: int) -> int:
    """Of up to `most` groups, how many finish `runs` equal runs first."""
    counts = range(1, max(min(runs, most, ranks), 1) + 1)
    return min(
        counts, key=lambda count: (-(-runs // count) + _START) / (ranks // count) ** _SCALING
    )


class Groups:
    """`world` in `count` groups, each a multiple of `unit` ranks.

    This rank's group is `comm`, numbered `index`.

    Rank 0 calls `hear` with the news that any group has to `tell`. `stop` says whether a group has
    been asked to stop.
    """

    def __init__(
        self, world: Comm, count: int, unit: int, hear: Callable[[Any], None], stop: Stop
    ) -> None:
        self.count = count
        self._hear = hear
        self._stop = stop
        self._leaders = (np.arange(count) * (world.size // unit) // count * unit).tolist()
        self.index = int(np.searchsorted(self._leaders, world.rank, side="right")) - 1
        self.comm = Comm(world.Split(self.index, world.rank))
        self._world = world.Dup()
        self.leads = self.comm.rank == 0
        self._requests: list[MPI.Request] = []
        # by rank: sent to it, less received by it
        self._unread = np.zeros(world.size, int)
        self._halted = False

    def work(self, task: Callable[[], None]) -> None:
        """Run each group's `task`, and wait for all. A user's error is raised on every rank."""
        failure: Exception | None = None
        try:
            task()
        except (InputError, ConvergenceError) as error:
            failure = None if self._halted else error  # else it only follows from the halt
            self._halt()
        finished = self._world.Ibarrier()
        while not self.comm.allreduce(finished.Test(), MPI.LAND):
            self.halted()
            time.sleep(_NAP)
        for _ in range(self._world.allreduce(self._unread)[self._world.rank]):
            self._receive()
        MPI.Request.Waitall(self._requests)
        failures = self._world.allgather(failure)
        halted = self._world.allreduce(self._halted)
        self.comm.Free()
        self._world.Free()
        if halted:
            raise next(filter(None, failures), ConvergenceError("stopped by a signal"))

    def tell(self, news: Any) -> None:
        self._send(news, [0])

    def halted(self) -> bool:
        """Take in the messages, and say if any group has stopped. Collective in the group."""
        if self._stop(self.comm):
            self._halt()
        # the first probe may only set the transport moving
        while self._world.iprobe() or self._world.iprobe():
            self._receive()
        self._halted = self.comm.bcast(self._halted)
        return self._halted

    def _halt(self) -> None:
        if not self._halted:
            self._send(None, self._leaders)
        self._halted = True

    def _send(self, message: Any, ranks: Sequence[int]) -> None:
        if self.leads:
            self._requests += [self._world.isend(message, rank) for rank in ranks]
            self._unread[ranks] += 1

    def _receive(self) -> None:
        message = self._world.recv()
        self._unread[self._world.rank] -= 1
        if message is None:
            self._halted = True
        else:
            self._hear(message)
