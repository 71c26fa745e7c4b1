"""The Rayleigh-Ritz steps of the block iteration, on one rank or spread over a group.

X are the bands, R their residuals, P the last steps and W the new ones. *Small* matrices mix their columns.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pufe_mpi.arrays import Array, double, single
from pufe_mpi.eigensolvers.slepc import eigh_by_rows
from pufe_mpi.parallel import Comm, Router, summed, transpose

_PANEL = 128  # the most rows of a spread matrix that a rank has at a time, beyond its own
_DEPENDENT_START = 1e-12
_LARGE = 350  # rows of a small matrix, from which SciPy saves more time than its import takes


class Step(NamedTuple):
    """The next bands are X `kept` + P `old` + W `new`."""

    energies: Array
    kept: Array
    old: Array
    new: Array


class Ritz(Protocol):
    def own(self, count: int) -> slice:
        """This rank's rows of a small matrix."""

    def times(self, small: Array, *blocks: Array) -> Iterable[Array]:
        """Each block times `small`, in the block's precision."""

    def first(self, start: Array, images: Sequence[Array], count: int) -> tuple[Array, Array]:
        """The lowest `count` energies in the span of `start`, and their mix; `images` are H and S times it."""

    def next(self, x: Sequence[Array], p: Sequence[Array], w: Sequence[Array], active: Array, dependent: float) -> Step:
        """From (energies, R, S X), (P, H P, S P) and (W, H W, S W); W belongs to the `active` bands.

        A direction with less than `dependent` of its norm² outside the others is dropped.
        """


class WholeRitz:
    """Every rank has the small matrices, and one solves them: eigenvectors computed twice could differ in sign.

    For a `draft`, large ones are diagonalised in single precision.
    """

    def __init__(self, comm: Comm, draft: bool = False) -> None:
        self._comm, self._draft = comm, draft

    def own(self, count: int) -> slice:
        return slice(count)

    def times(self, small: Array, *blocks: Array) -> Iterator[Array]:
        small = small.astype(blocks[0].dtype, copy=False)
        return (block @ small for block in blocks)

    def first(self, start: Array, images: Sequence[Array], count: int) -> tuple[Array, Array]:
        h, s = double(summed(self._comm, np.stack([start.conj().T @ image for image in images])))
        energies, mix = self._from_root(lambda: _first_ritz(h, s, count, self._draft))
        self._known = np.diag(energies), np.eye(count)  # H and S over X and P, on the root
        return energies, mix

    def next(self, x: Sequence[Array], p: Sequence[Array], w: Sequence[Array], active: Array, dependent: float) -> Step:
        adjoint = w[0].conj().T
        grams = np.hstack([adjoint @ block for block in (x[1], p[1], w[1], x[2], p[2], w[2])])
        grams = double(summed(self._comm, grams))

        def solve() -> tuple[Array, ...]:
            energies, kept, added, h, s = _next_ritz(*self._known, grams, len(x[0]), active, dependent, self._draft)
            self._known = h, s
            return energies, kept, *np.split(added.astype(adjoint.dtype), [p[0].shape[1]])

        return Step(*self._from_root(solve))

    def _from_root(self, solve: Callable[[], tuple[Array, ...]]) -> tuple[Array, ...]:
        return solve() if self._comm.size == 1 else self._comm.bcast(solve() if self._comm.rank == 0 else None)


class SpreadRitz:
    """Each rank has a run of every small matrix's rows, and ScaLAPACK orthogonalises and diagonalises."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm

    def own(self, count: int) -> slice:
        return slice(*self._bounds(count)[self._comm.rank : self._comm.rank + 2])

    def times(self, small: Array, *blocks: Array) -> list[Array]:
        small, width = small.astype(blocks[0].dtype, copy=False), small.shape[1]
        products = [np.zeros((len(block), width), small.dtype) for block in blocks]
        for panel, own, counts in self._panels(blocks[0].shape[1]):
            rows = np.empty((counts.sum(), width), small.dtype)
            self._comm.Allgatherv(np.ascontiguousarray(small[own]), [rows, counts * width])
            for product, block in zip(products, blocks, strict=True):
                product += block[:, panel] @ rows
        return products

    def first(self, start: Array, images: Sequence[Array], count: int) -> tuple[Array, Array]:
        h, s = (self._gram(start, image) for image in images)
        whiten = self._whitening(s, s, _DEPENDENT_START)
        _check_span(whiten, count)
        energies, vectors = eigh_by_rows(self._comm, self._gram(whiten, *self.times(whiten, h)))
        return energies[:count], self.times(vectors[:, :count], whiten)[0]

    def next(self, x: Sequence[Array], p: Sequence[Array], w: Sequence[Array], active: Array, dependent: float) -> Step:
        """With Y = [P, W] and C = Yᴴ S X, the directions Y - X Cᴴ are orthogonal to X, and H couples them by Yᴴ R."""
        energies, y = x[0], np.hstack([p[0], w[0]])
        n, m, last = len(energies), y.shape[1], p[0].shape[1]
        coupling, along = self._gram(y, x[1]), self._gram(y, x[2])
        h, s = (np.hstack([self._gram(y, p[i]), self._gram(y, w[i])]) for i in (1, 2))
        s_along, h_along = self.times(self._adjoint(along, m), along, 2 * coupling + along * energies)
        whiten = self._whitening(s - s_along, s, dependent)
        r, border = whiten.shape[1], self._gram(whiten, coupling)
        corner = self._gram(whiten, *self.times(whiten, h - h_along))  # its Hermitian part counts
        upper = (
            np.eye(len(numbers := np.arange(n)[self.own(n)]), n + r, self.own(n).start, h.dtype)
            * energies[numbers, None]
        )
        rows = np.vstack([upper, np.hstack([2 * border, corner])])
        matrix = self._placed(rows, np.concatenate([numbers, n + np.arange(r)[self.own(r)]]), n + r)
        energies, vectors = eigh_by_rows(self._comm, self._hermitian(matrix))
        kept, outside = self._split(vectors[:, :n], n, n + r)
        (added,) = self.times(outside, whiten)
        return Step(energies[:n], kept - self._gram(along, added), *self._split(added, last, m))

    def _bounds(self, count: int) -> Array:
        """Equal runs but for the last, which ScaLAPACK can take as they are."""
        return np.minimum(np.arange(self._comm.size + 1) * -(-count // self._comm.size), count)

    def _panels(self, count: int) -> Iterator[tuple[slice, slice, Array]]:
        """Runs of a small matrix's rows, their part among this rank's own, and how many of them each rank has."""
        bounds, rank = self._bounds(count), self._comm.rank
        for first in range(0, count, _PANEL):
            cuts = bounds.clip(first, first + _PANEL)
            yield slice(first, first + _PANEL), slice(*(cuts[rank : rank + 2] - bounds[rank]).clip(0)), np.diff(cuts)

    def _gram(self, left: Array, right: Array) -> Array:
        """leftᴴ right, summed over the ranks."""
        width = right.shape[1]
        gram = np.empty((np.diff(self._bounds(left.shape[1]))[self._comm.rank], width), right.dtype)
        for panel, own, counts in self._panels(left.shape[1] if width else 0):
            self._comm.Reduce_scatter(left[:, panel].conj().T @ right, gram[own], (counts * width).tolist())
        return double(gram)

    def _adjoint(self, small: Array, count: int) -> Array:
        return transpose(self._comm, small, self._bounds(count), self._bounds(small.shape[1])).conj()

    def _hermitian(self, small: Array) -> Array:
        return (small + self._adjoint(small, small.shape[1])) / 2

    def _placed(self, rows: Array, numbers: Array, count: int) -> Array:
        """The small matrix of `count` rows, of which this rank supplies those with these `numbers`."""
        router = Router(self._comm, np.searchsorted(self._bounds(count), numbers, "right") - 1)
        return router.forward(rows)[np.argsort(router.forward(numbers))]

    def _split(self, small: Array, first: int, count: int) -> tuple[Array, Array]:
        """The `first` rows of `count`, and the rest."""
        numbers = np.arange(count)[self.own(count)]
        upper = numbers < first
        return (
            self._placed(small[upper], numbers[upper], first),
            self._placed(small[~upper], numbers[~upper] - first, count - first),
        )

    def _whitening(self, gram: Array, plain: Array, dependent: float) -> Array:
        """As `_whitening`, with the norms² on the diagonal of `plain`."""
        own = self.own(gram.shape[1])
        scale = 1 / np.sqrt(np.concatenate(self._comm.allgather(np.abs(np.diag(plain[:, own])))) + 1e-300)
        values, vectors = eigh_by_rows(self._comm, self._hermitian(scale[own, None] * gram * scale))
        return scale[own, None] * vectors[:, values > dependent] / np.sqrt(values[values > dependent])


def _check_span(whiten: Array, count: int) -> None:
    if whiten.shape[1] < count:
        raise ArithmeticError("the eigensolver's starting vectors are linearly dependent")


def _whitening(gram: Array, norms2: Array, dependent: float) -> Array:
    """M with Mᴴ gram M = 1, without the directions that are all but dependent."""
    scale = 1 / np.sqrt(np.maximum(norms2, 1e-300))
    scaled = scale[:, None] * gram * scale
    try:
        whiten = _inverse_of_lower(np.linalg.cholesky(scaled)).conj().T
        if np.vdot(whiten, whiten).real * dependent < 3:
            return scale[:, None] * whiten
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(scaled)
    return scale[:, None] * vectors[:, values > dependent] / np.sqrt(values[values > dependent])


def _inverse_of_lower(factor: Array) -> Array:
    if len(factor) < _LARGE:
        return np.linalg.inv(factor)
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs("trtri", [factor])(factor.T)[0].T


def _eigh(matrix: Array, draft: bool) -> tuple[Array, Array]:
    """From the lower triangle. NumPy would take a matrix of single precision in double."""
    if not draft or len(matrix) < _LARGE:
        return np.linalg.eigh(matrix)
    from scipy.linalg import eigh

    values, vectors = eigh(single(matrix), driver="evd", overwrite_a=True, check_finite=False)
    return double(values), double(vectors)


def _first_ritz(h: Array, s: Array, count: int, draft: bool) -> tuple[Array, Array]:
    whiten = _whitening(s, np.diag(s).real, _DEPENDENT_START)
    _check_span(whiten, count)
    energies, vectors = _eigh(whiten.conj().T @ h @ whiten, draft)
    return energies[:count], whiten @ vectors[:, :count]


def _next_ritz(
    known_h: Array, known_s: Array, grams: Array, n: int, active: Array, dependent: float, draft: bool
) -> tuple[Array, ...]:
    """Rayleigh-Ritz over `n` Ritz vectors X and the last steps P, where H and S are known, and new steps W.

    `grams` is Wᴴ [R, H P, H W, S X, S P, S W], with R the residuals.
    """
    energies, (rows_h, rows_s) = np.diag(known_h)[:n].real, np.split(grams, 2, 1)
    rows_h[:, :n] += rows_s[:, :n] * energies
    h, s = _bordered(known_h, rows_h), _bordered(known_s, rows_s)
    along = s[:n, n:]
    whiten = _whitening(s[n:, n:] - along.conj().T @ along, np.abs(np.diag(s)[n:]), dependent)
    outside = np.vstack([-along @ whiten, whiten])
    matrix = np.zeros((n + whiten.shape[1],) * 2, h.dtype)
    matrix[:n, :n], matrix[n:, :n] = np.diag(energies), (images := h @ outside)[:n].conj().T
    matrix[n:, n:] = outside.conj().T @ images
    energies, vectors = _eigh(matrix, draft)
    bands = outside @ vectors[n:, :n]
    bands[:n] += vectors[:n, :n]
    steps = bands[n:, active]
    h_steps, s_steps = h[:, n:] @ steps, s[:, n:] @ steps
    rows = [np.vstack([bands.conj().T @ each, steps.conj().T @ each[n:]]).conj().T for each in (h_steps, s_steps)]
    return energies[:n], bands[:n], bands[n:], _bordered(np.diag(energies[:n]), rows[0]), _bordered(np.eye(n), rows[1])


def _bordered(corner: Array, rows: Array) -> Array:
    """The Hermitian matrix with this upper left `corner` and these last `rows`."""
    n, matrix = len(corner), np.empty((rows.shape[1],) * 2, rows.dtype)
    matrix[:n, :n], matrix[n:, :n], matrix[:n, n:] = corner, rows[:, :n], rows[:, :n].conj().T
    matrix[n:, n:] = (rows[:, n:] + rows[:, n:].conj().T) / 2
    return matrix
