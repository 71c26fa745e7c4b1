"""Communicators, and the few patterns of communication that the program uses."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import prod
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from pufe_mpi.arrays import Array, require_int32
from pufe_mpi.errors import InputError

Comm = MPI.Intracomm
T = TypeVar("T")

_CUT_TOLERANCE = 1e-6  # of the heaviest run's weight
_SHORTER_MESSAGES = "use more ranks, or lower basis.mesh, basis.order or solver.bands"


def summed(comm: Comm, array: Array) -> Array:
    """The sum over the ranks, on every rank. A contiguous argument is overwritten."""
    array = np.ascontiguousarray(array)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, array)
    return array


def together(comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` on every rank, and raise an InputError of any on all.

    The action must not communicate.
    """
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
    own_indices = range(comm.rank, count, comm.size)
    parts = comm.allgather(together(comm, lambda: [action(i) for i in own_indices]))
    return [parts[i % comm.size][i // comm.size] for i in range(count)]


def even_bounds(count: int, parts: int) -> Array:
    return np.arange(parts + 1) * count // parts


def balanced_bounds(weights: Array, parts: int) -> Array:
    """Where to cut `weights` into runs, so that the heaviest is as light as can be."""
    before = np.concatenate([[0], np.cumsum(weights)])

    def cuts(most: float) -> list[int]:
        bounds = [0]
        for _ in range(parts):
            bounds.append(int(np.searchsorted(before, before[bounds[-1]] + most, "right")) - 1)
        return bounds

    too_light = 0.0
    enough = 1.001 * float(before[-1])
    while enough - too_light > _CUT_TOLERANCE * enough:
        middle = (too_light + enough) / 2
        if cuts(middle)[-1] == len(weights):
            enough = middle
        else:
            too_light = middle
    return np.array(cuts(enough))


def exchange(
    comm: Comm, items: Array, send_counts: Array, receive_counts: Array, most_items: int
) -> Array:
    """Send runs of `items`, along its first axis, to the ranks in turn, and join what arrives.

    No rank sends or gets more than `most_items`. That bound is the same on all ranks, so that
    all refuse what MPI's counts cannot hold, or none, with no message to agree on it.
    """
    if comm.size == 1:
        return items
    width = prod(items.shape[1:])
    require_int32(int(most_items) * width, "numbers in one rank's messages", _SHORTER_MESSAGES)
    received = np.empty((int(receive_counts.sum()), *items.shape[1:]), items.dtype)
    comm.Alltoallv(
        [np.ascontiguousarray(items), send_counts * width], [received, receive_counts * width]
    )
    return received


def transpose(comm: Comm, block: Array, row_bounds: Array, column_bounds: Array) -> Array:
    """From this rank's rows of a matrix (rows, columns, ...) to its (columns, rows, ...)."""
    turned = np.swapaxes(block, 0, 1)
    if comm.size == 1:
        return turned
    rows = np.diff(row_bounds)
    columns = np.diff(column_bounds)
    own_rows = rows[comm.rank]
    own_columns = columns[comm.rank]
    most_entries = max(rows.max() * columns.sum(), rows.sum() * columns.max())
    entry_shape = block.shape[2:]
    entries = turned.reshape(turned.shape[0] * turned.shape[1], *entry_shape)
    received = exchange(comm, entries, columns * own_rows, rows * own_columns, most_entries)
    by_rank = zip(np.split(received, row_bounds[1:-1] * own_columns), rows, strict=True)
    return np.concatenate([part.reshape(own_columns, n, *entry_shape) for part, n in by_rank], 1)


class Router:
    """Carries item i to rank `destinations[i]`, and answers back the same way.

    If other ranks use routers of their own in step with this one, `everyone` has them all. Then
    all refuse together what is too long for 32-bit indices.
    """

    def __init__(self, comm: Comm, destinations: Array, everyone: Comm | None = None) -> None:
        self.comm = comm
        self.send_counts = np.bincount(destinations, minlength=comm.size)
        self.receive_counts = np.array(comm.alltoall(self.send_counts.tolist()))
        own_items = max(len(destinations), int(self.receive_counts.sum()))
        self._most_items = (everyone or comm).allreduce(own_items, MPI.MAX)
        require_int32(self._most_items, "items in one rank's messages", _SHORTER_MESSAGES)
        self._order = None  # if the items are in order as they are
        if (np.diff(destinations) < 0).any():
            narrow = destinations.astype(np.min_scalar_type(comm.size))  # for a radix sort
            self._order = np.argsort(narrow, kind="stable").astype(np.int32)

    def forward(self, items: Array) -> Array:
        if self.comm.size == 1:
            return items
        items = items if self._order is None else items[self._order]
        return exchange(self.comm, items, self.send_counts, self.receive_counts, self._most_items)

    def backward(self, answers: Array) -> Array:
        if self.comm.size == 1:
            return answers
        counts = self.receive_counts, self.send_counts
        arrived = exchange(self.comm, answers, *counts, self._most_items)
        if self._order is None:
            return arrived
        items = np.empty_like(arrived)
        items[self._order] = arrived
        return items


@dataclass(frozen=True)
class Teams:
    """The ranks, split into k-point groups of one size.

    A `group` shares matrices, and `across` joins the ranks that have the same place in theirs.
    """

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
