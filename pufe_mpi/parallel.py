"""Communicators, and the few patterns of communication that the program uses."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError

Comm = MPI.Intracomm
T = TypeVar("T")


def summed(comm: Comm, array: Array) -> Array:
    """The sum over the ranks, on every rank. A contiguous argument is overwritten."""
    array = np.ascontiguousarray(array)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, array)
    return array


def together(comm: Comm, action: Callable[[], T]) -> T:
    """Run `action`, which must not communicate, on every rank; an InputError on any is raised on
    all."""
    message = None
    try:
        outcome = action()
    except InputError as error:
        message = str(error)
    for reported in comm.allgather(message):
        if reported is not None:
            raise InputError(reported)
    return outcome


def on_root(comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give its result or its InputError to every rank."""
    return comm.bcast(together(comm, lambda: action() if comm.rank == 0 else None))


def share_out(comm: Comm, count: int, action: Callable[[int], T]) -> list[T]:
    """[action(0), ..., action(count - 1)] on every rank, each computed once."""
    parts = comm.allgather(
        together(comm, lambda: [action(i) for i in range(comm.rank, count, comm.size)])
    )
    return [parts[i % comm.size][i // comm.size] for i in range(count)]


def even_bounds(count: int, parts: int) -> Array:
    return np.arange(parts + 1) * count // parts


def balanced_bounds(weights: Array, parts: int) -> Array:
    """Where to cut `weights` into runs so that the heaviest is as light as can be, by bisection on
    its weight."""
    before = np.concatenate([[0], np.cumsum(weights)])

    def cuts(most: float) -> list[int]:
        bounds = [0]
        for _ in range(parts):
            bounds.append(int(np.searchsorted(before, before[bounds[-1]] + most, "right")) - 1)
        return bounds

    low = 0.0
    high = 1.001 * float(before[-1])
    while high - low > 1e-6 * high:
        middle = (low + high) / 2
        low, high = (low, middle) if cuts(middle)[-1] == len(weights) else (middle, high)
    return np.array(cuts(high))


def exchange(comm: Comm, items: Array, send_counts: Array, receive_counts: Array) -> Array:
    """Send consecutive runs of `items` (along its first axis) to the ranks in turn, and join what
    arrives."""
    if comm.size == 1:
        return items
    width = int(np.prod(items.shape[1:]))
    received = np.empty((int(receive_counts.sum()), *items.shape[1:]), items.dtype)
    comm.Alltoallv(
        [np.ascontiguousarray(items), send_counts * width], [received, receive_counts * width]
    )
    return received


def transpose(comm: Comm, block: Array, row_bounds: Array, column_bounds: Array) -> Array:
    """From this rank's rows of a matrix (rows, columns, ...) to its columns, as (columns, rows,
    ...)."""
    turned = np.swapaxes(block, 0, 1)
    if comm.size == 1:
        return turned
    rows = np.diff(row_bounds)
    columns = np.diff(column_bounds)
    mine = columns[comm.rank]
    rest = block.shape[2:]
    flat = turned.reshape(turned.shape[0] * turned.shape[1], *rest)
    received = exchange(comm, flat, columns * rows[comm.rank], rows * mine)
    pieces = np.split(received, row_bounds[1:-1] * mine)
    return np.concatenate(
        [piece.reshape(mine, n, *rest) for piece, n in zip(pieces, rows, strict=True)], 1
    )


class Router:
    """Carries item i to rank `destinations[i]`, and answers back the same way."""

    def __init__(self, comm: Comm, destinations: Array) -> None:
        self.comm = comm
        self._order = None  # if the items are in order as they are
        if (np.diff(destinations) < 0).any():
            self._order = np.argsort(
                destinations.astype(np.min_scalar_type(comm.size)), kind="stable"
            ).astype(np.int32)
        self.send_counts = np.bincount(destinations, minlength=comm.size)
        self.receive_counts = np.array(comm.alltoall(self.send_counts.tolist()))

    def forward(self, items: Array) -> Array:
        if self.comm.size == 1:
            return items
        items = items if self._order is None else items[self._order]
        return exchange(self.comm, items, self.send_counts, self.receive_counts)

    def backward(self, answers: Array) -> Array:
        if self.comm.size == 1:
            return answers
        arrived = exchange(self.comm, answers, self.receive_counts, self.send_counts)
        if self._order is None:
            return arrived
        items = np.empty_like(arrived)
        items[self._order] = arrived
        return items


@dataclass(frozen=True)
class Teams:
    """Ranks split into k-point groups of one size: `group` shares matrices, `across` joins equal
    places in them."""

    world: Comm
    group: Comm
    across: Comm

    @classmethod
    def split(cls, world: Comm, groups: int) -> "Teams":
        """Each split is made once, and lasts as long as `world` does."""
        known: Any = world.Get_attr(_teams_key())
        if known is None:
            known = {}
            world.Set_attr(_teams_key(), known)
        if groups not in known:
            index, place = divmod(world.rank, world.size // groups)
            known[groups] = Comm(world.Split(index, place)), Comm(world.Split(place, index))
        return cls(world, *known[groups])


@cache
def _teams_key() -> int:
    def free(world: MPI.Comm, key: int, known: dict[int, tuple[Comm, Comm]]) -> None:
        for group, across in known.values():
            group.Free()
            across.Free()

    return MPI.Comm.Create_keyval(delete_fn=free)
