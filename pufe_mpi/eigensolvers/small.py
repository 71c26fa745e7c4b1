"""Small matrices, whose sides count bands or atomic orbitals: whole on every rank, or spread over a
group by rows."""

from collections.abc import Iterator

import numpy as np

from pufe_mpi.arrays import Array, double
from pufe_mpi.eigensolvers.slepc import eigh_by_rows, has_scalapack
from pufe_mpi.parallel import Comm, Router, summed, transpose

SPREAD_SIZE, SPREAD_RANKS = 200, 8  # from such a side and so many ranks, no rank has a whole matrix
_PANEL = 128  # the most rows of a spread matrix that a rank has at a time, beyond its own


def is_spread(side: int, comm: Comm) -> bool:
    return side >= SPREAD_SIZE and comm.size >= SPREAD_RANKS and has_scalapack()


class Whole:
    """Every rank has all rows. *Blocks* are tall matrices, of which it has only some."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm

    def own(self, count: int) -> slice:
        """This rank's rows of a small matrix."""
        return slice(0, count)

    def times(self, small: Array, *blocks: Array) -> list[Array]:
        """Each block, or small matrix, times `small`, in the block's precision."""
        small = small.astype(blocks[0].dtype, copy=False)
        return [block @ small for block in blocks]

    def gram(self, left: Array, right: Array) -> Array:
        """The small matrix leftᴴ right of two blocks."""
        return double(summed(self.comm, left.conj().T @ right))

    def adjoint(self, small: Array, count: int) -> Array:
        """Of a small matrix with `count` rows in all."""
        return small.conj().T

    def eigh(self, small: Array) -> tuple[Array, Array]:
        """All eigenvalues, and the eigenvectors; each rank may find them with other phases."""
        return np.linalg.eigh(small)


class Spread(Whole):
    """Each rank has a run of the rows, and ScaLAPACK diagonalises. All ranks make each call at
    once."""

    def own(self, count: int) -> slice:
        return slice(*self._bounds(count)[self.comm.rank : self.comm.rank + 2])

    def times(self, small: Array, *blocks: Array) -> list[Array]:
        small, width = small.astype(blocks[0].dtype, copy=False), small.shape[1]
        products = [np.zeros((len(block), width), small.dtype) for block in blocks]
        for panel, own, counts in self._panels(blocks[0].shape[1]):
            rows = np.empty((counts.sum(), width), small.dtype)
            self.comm.Allgatherv(np.ascontiguousarray(small[own]), [rows, counts * width])
            for product, block in zip(products, blocks, strict=True):
                product += block[:, panel] @ rows
        return products

    def gram(self, left: Array, right: Array) -> Array:
        width = right.shape[1]
        gram = np.empty(
            (np.diff(self._bounds(left.shape[1]))[self.comm.rank], width),
            np.result_type(left, right),
        )
        for panel, own, counts in self._panels(left.shape[1] if width else 0):
            self.comm.Reduce_scatter(
                left[:, panel].conj().T @ right, gram[own], (counts * width).tolist()
            )
        return double(gram)

    def adjoint(self, small: Array, count: int) -> Array:
        return transpose(self.comm, small, self._bounds(count), self._bounds(small.shape[1])).conj()

    def eigh(self, small: Array) -> tuple[Array, Array]:
        return eigh_by_rows(self.comm, small)

    def placed(self, rows: Array, numbers: Array, count: int) -> Array:
        """The small matrix of `count` rows, of which this rank supplies those with these
        `numbers`."""
        router = Router(self.comm, np.searchsorted(self._bounds(count), numbers, "right") - 1)
        return router.forward(rows)[np.argsort(router.forward(numbers))]

    def _bounds(self, count: int) -> Array:
        """Equal runs but for the last, which ScaLAPACK can take as they are."""
        return np.minimum(np.arange(self.comm.size + 1) * -(-count // self.comm.size), count)

    def _panels(self, count: int) -> Iterator[tuple[slice, slice, Array]]:
        """Runs of a small matrix's rows, their part among this rank's own, and how many of them
        each rank has."""
        bounds = self._bounds(count)
        rank = self.comm.rank
        for first in range(0, count, _PANEL):
            cuts = bounds.clip(first, first + _PANEL)
            yield (
                slice(first, first + _PANEL),
                slice(*(cuts[rank : rank + 2] - bounds[rank]).clip(0)),
                np.diff(cuts),
            )
