"""Small matrices, whose sides count bands or atomic orbitals, and their algebra.

They are whole on every rank, or spread over a group by rows; code that keeps to the methods here
serves both. *Blocks* are tall matrices, of which a rank has only some rows. A method that takes a
`count` needs the number of a small matrix's rows on all ranks together.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np

from pufe_mpi.arrays import Array, double, single
from pufe_mpi.eigensolvers.slepc import eigh_by_rows, has_scalapack
from pufe_mpi.parallel import Comm, Router, summed, transpose
from pufe_mpi.precision import Precision

T = TypeVar("T")

SPREAD_SIZE = 200  # the least side of a matrix that is spread
SPREAD_RANKS = 8  # the fewest ranks that it is spread over
_PANEL = 128  # the most rows of a spread matrix that a rank has at a time, beyond its own
_SCIPY_SIZE = 350  # the side from which SciPy saves more time than its import takes


def is_spread(side: int, comm: Comm) -> bool:
    return side >= SPREAD_SIZE and comm.size >= SPREAD_RANKS and has_scalapack()


def small_matrices(side: int, comm: Comm, precision: Precision = Precision.DOUBLE) -> "Whole":
    """The layout that suits this `side`. Spread matrices are always in double precision."""
    return Spread(comm) if is_spread(side, comm) else Whole(comm, precision)


def cholesky_whitening(gram: Array) -> Array:
    """M with Mᴴ gram M = 1, for a whole positive matrix or a stack of them; or a LinAlgError."""
    factor = np.linalg.cholesky(gram)
    if factor.ndim > 2 or len(factor) < _SCIPY_SIZE:
        return np.linalg.inv(factor).conj().swapaxes(-1, -2)
    from scipy.linalg import get_lapack_funcs

    invert_triangle = get_lapack_funcs("trtri", [factor])
    return invert_triangle(factor.T)[0].conj()


class Whole:
    """Every rank has all rows. Only `gram`, `grams` and `agreed` communicate.

    Where the orbitals are in single `precision`, so are `grams` and `lowest`.
    """

    def __init__(self, comm: Comm, precision: Precision = Precision.DOUBLE) -> None:
        self.comm = comm
        self._allows_single = precision is Precision.SINGLE_ORBITALS

    @property
    def share(self) -> float:
        """The weight of this rank's rows in a sum over the ranks."""
        return 1 / self.comm.size

    def own(self, count: int) -> slice:
        """This rank's rows of a small matrix."""
        return slice(0, count)

    def gathered(self, rows: Array) -> Array:
        """All rows, on every rank."""
        return rows

    def agreed(self, solve: Callable[[], T]) -> T:
        """The small matrices that `solve` gives.

        One rank runs it, as eigenvectors that are found twice could differ in their phases.
        """
        if self.comm.size == 1:
            return solve()
        return self.comm.bcast(solve() if self.comm.rank == 0 else None)

    def times(self, small: Array, *blocks: Array) -> list[Array]:
        """Each block, or small matrix, times `small`, in the block's precision."""
        small = small.astype(blocks[0].dtype, copy=False)
        return [block @ small for block in blocks]

    def gram(self, left: Array, right: Array) -> Array:
        """The small matrix leftᴴ right of two blocks."""
        return double(summed(self.comm, left.conj().T @ right))

    def grams(self, left: Array, rights: Sequence[Array]) -> list[Array]:
        """The same for each of `rights`, in one message."""
        adjoint = left.conj().T
        joined = summed(self.comm, np.hstack([adjoint @ right for right in rights]))
        if not self._allows_single:
            joined = double(joined)
        return np.hsplit(joined, np.cumsum([right.shape[1] for right in rights[:-1]], dtype=int))

    def product(self, left: Array, right: Array) -> Array:
        """left right, of two small matrices."""
        return left @ right

    def inner(self, left: Array, right: Array) -> Array:
        """leftᴴ right, of two small matrices."""
        return left.conj().T @ right

    def adjoint(self, small: Array, count: int) -> Array:
        return small.conj().T

    def hermitian_part(self, small: Array) -> Array:
        return (small + self.adjoint(small, small.shape[1])) / 2

    def diagonal(self, small: Array) -> Array:
        """The whole diagonal of a square matrix, on every rank."""
        return self.gathered(np.diag(small[:, self.own(small.shape[1])]))

    def stack(self, upper: Array, lower: Array, first: int, count: int) -> Array:
        """The matrix whose `first` rows are `upper`, and whose others are `lower`."""
        return np.vstack([upper, lower])

    def split(self, small: Array, first: int, count: int) -> tuple[Array, Array]:
        """The `first` rows, and the others."""
        return small[:first], small[first:]

    def eigh(self, small: Array) -> tuple[Array, Array]:
        """All eigenvalues and eigenvectors, from the lower triangle; ranks may differ in phases."""
        return np.linalg.eigh(small)

    def lowest(self, small: Array, wanted: int) -> tuple[Array, Array]:
        """The lowest pairs of `eigh`. The matrix may be overwritten."""
        if self._allows_single and small.shape[1] >= _SCIPY_SIZE:
            from scipy.linalg import eigh  # NumPy would work in double precision

            values, vectors = eigh(
                single(small), driver="evd", overwrite_a=True, check_finite=False
            )
        else:
            values, vectors = self.eigh(small)
        return double(values[:wanted]), vectors[:, :wanted]

    def whitening(self, gram: Array, norms2: Array, dependent: float) -> Array:
        """M with Mᴴ gram M = 1, for vectors whose squared norms are `norms2`.

        It leaves out any direction with less than `dependent` of its norm² outside the others.
        """
        scale = 1 / np.sqrt(np.maximum(norms2, np.finfo(norms2.dtype).tiny))
        row_scale = scale[self.own(len(scale)), None]
        return row_scale * self._unit_whitening(row_scale * gram * scale, dependent)

    def _unit_whitening(self, gram: Array, dependent: float) -> Array:
        """Cholesky's factor costs far less than eigenvectors, but can leave nothing out."""
        with suppress(np.linalg.LinAlgError):
            whiten = cholesky_whitening(gram)
            if _squared_norm(whiten) * dependent < 2:
                return whiten
        return self._spectral_whitening(gram, dependent)

    def _spectral_whitening(self, gram: Array, dependent: float) -> Array:
        values, vectors = self.eigh(gram)
        independent = values > dependent
        return vectors[:, independent] / np.sqrt(values[independent])


class Spread(Whole):
    """Each rank has a run of the rows, and ScaLAPACK diagonalises. All calls are collective."""

    @property
    def share(self) -> float:
        return 1.0

    def own(self, count: int) -> slice:
        bounds = self._bounds(count)
        return slice(bounds[self.comm.rank], bounds[self.comm.rank + 1])

    def gathered(self, rows: Array) -> Array:
        return np.concatenate(self.comm.allgather(rows))

    def agreed(self, solve: Callable[[], T]) -> T:
        return solve()

    def times(self, small: Array, *blocks: Array) -> list[Array]:
        small = small.astype(blocks[0].dtype, copy=False)
        width = small.shape[1]
        products = [np.zeros((len(block), width), small.dtype) for block in blocks]
        for panel, own, counts in self._panels(blocks[0].shape[1]):
            rows = np.empty((counts.sum(), width), small.dtype)
            self.comm.Allgatherv(np.ascontiguousarray(small[own]), [rows, counts * width])
            for product, block in zip(products, blocks, strict=True):
                product += block[:, panel] @ rows
        return products

    def gram(self, left: Array, right: Array) -> Array:
        count = left.shape[1]
        width = right.shape[1]
        gram = np.empty((len(self._numbers(count)), width), np.result_type(left, right))
        if width:
            for panel, own, counts in self._panels(count):
                part = left[:, panel].conj().T @ right
                self.comm.Reduce_scatter(part, gram[own], (counts * width).tolist())
        return double(gram)

    def grams(self, left: Array, rights: Sequence[Array]) -> list[Array]:
        return [self.gram(left, right) for right in rights]

    def product(self, left: Array, right: Array) -> Array:
        return self.times(right, left)[0]

    def inner(self, left: Array, right: Array) -> Array:
        return self.gram(left, right)

    def adjoint(self, small: Array, count: int) -> Array:
        return transpose(self.comm, small, self._bounds(count), self._bounds(small.shape[1])).conj()

    def stack(self, upper: Array, lower: Array, first: int, count: int) -> Array:
        numbers = np.concatenate([self._numbers(first), first + self._numbers(count - first)])
        return self.placed(np.vstack([upper, lower]), numbers, count)

    def split(self, small: Array, first: int, count: int) -> tuple[Array, Array]:
        numbers = self._numbers(count)
        is_upper = numbers < first
        upper = self.placed(small[is_upper], numbers[is_upper], first)
        lower = self.placed(small[~is_upper], numbers[~is_upper] - first, count - first)
        return upper, lower

    def placed(self, rows: Array, numbers: Array, count: int) -> Array:
        """The small matrix of which this rank supplies the `rows` with these `numbers`."""
        owners = np.searchsorted(self._bounds(count), numbers, "right") - 1
        router = Router(self.comm, owners)
        return router.forward(rows)[np.argsort(router.forward(numbers))]

    def eigh(self, small: Array) -> tuple[Array, Array]:
        side = small.shape[1]
        first = self.own(side).start
        upper_triangle = self.adjoint(np.tril(small, first - 1), side)
        return eigh_by_rows(self.comm, np.tril(small, first) + upper_triangle)

    def _unit_whitening(self, gram: Array, dependent: float) -> Array:
        return self._spectral_whitening(gram, dependent)

    def _bounds(self, count: int) -> Array:
        """Equal runs but for the last, which ScaLAPACK can take as they are."""
        run = -(-count // self.comm.size)
        return np.minimum(run * np.arange(self.comm.size + 1), count)

    def _numbers(self, count: int) -> Array:
        """Of this rank's rows."""
        return np.arange(count)[self.own(count)]

    def _panels(self, count: int) -> Iterator[tuple[slice, slice, Array]]:
        """Runs of the rows, their part among this rank's own, and how many each rank has."""
        bounds = self._bounds(count)
        rank = self.comm.rank
        for first in range(0, count, _PANEL):
            cuts = bounds.clip(first, first + _PANEL)
            start, stop = (cuts[rank : rank + 2] - bounds[rank]).clip(0)
            yield slice(first, first + _PANEL), slice(start, stop), np.diff(cuts)


def _squared_norm(matrix: Array) -> float:
    """Nearly the largest eigenvalue of M Mᴴ, by the power method from M's longest column."""
    vector = matrix[:, np.argmax(np.linalg.norm(matrix, axis=0))]
    for _ in range(4):
        unit = vector / np.linalg.norm(vector)
        vector = matrix @ (unit.conj() @ matrix).conj()
    return float(np.linalg.norm(vector))
