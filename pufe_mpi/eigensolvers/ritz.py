"""The Rayleigh-Ritz steps of the block iteration, on one rank or spread over a group.

X are the bands, R their residuals, P the last steps and W the new ones. *Small* matrices mix their columns.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pufe_mpi.arrays import Array, double, single
from pufe_mpi.eigensolvers.small import Spread, Whole
from pufe_mpi.parallel import Comm, summed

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

    def times(self, small: Array, *blocks: Array) -> list[Array]:
        """Each block times `small`, in the block's precision."""

    def first(self, start: Array, images: Sequence[Array], count: int) -> tuple[Array, Array]:
        """The lowest `count` energies in the span of `start`, and their mix; `images` are H and S times it."""

    def next(self, x: Sequence[Array], p: Sequence[Array], w: Sequence[Array], active: Array, dependent: float) -> Step:
        """From (energies, R, S X), (P, H P, S P) and (W, H W, S W); W belongs to the `active` bands.

        A direction with less than `dependent` of its norm² outside the others is dropped.
        """


class WholeRitz(Whole):
    """Every rank has the small matrices, and one solves them: eigenvectors computed twice could differ in sign.

    For a `draft`, large ones are diagonalised in single precision.
    """

    def __init__(self, comm: Comm, draft: bool = False) -> None:
        super().__init__(comm)
        self._draft = draft

    def first(self, start: Array, images: Sequence[Array], count: int) -> tuple[Array, Array]:
        h, s = double(summed(self.comm, np.stack([start.conj().T @ image for image in images])))
        energies, mix = self._from_root(lambda: _first_ritz(h, s, count, self._draft))
        self._known = np.diag(energies), np.eye(count)  # H and S over X and P, on the root
        return energies, mix

    def next(self, x: Sequence[Array], p: Sequence[Array], w: Sequence[Array], active: Array, dependent: float) -> Step:
        adjoint = w[0].conj().T
        grams = np.hstack([adjoint @ block for block in (x[1], p[1], w[1], x[2], p[2], w[2])])
        grams = double(summed(self.comm, grams))

        def solve() -> tuple[Array, ...]:
            energies, kept, added, h, s = _next_ritz(*self._known, grams, len(x[0]), active, dependent, self._draft)
            self._known = h, s
            return energies, kept, *np.split(added.astype(adjoint.dtype), [p[0].shape[1]])

        return Step(*self._from_root(solve))

    def _from_root(self, solve: Callable[[], tuple[Array, ...]]) -> tuple[Array, ...]:
        return solve() if self.comm.size == 1 else self.comm.bcast(solve() if self.comm.rank == 0 else None)


class SpreadRitz(Spread):
    """ScaLAPACK orthogonalises and diagonalises."""

    def first(self, start: Array, images: Sequence[Array], count: int) -> tuple[Array, Array]:
        h, s = (self.gram(start, image) for image in images)
        whiten = self._whitening(s, s, _DEPENDENT_START)
        _check_span(whiten, count)
        energies, vectors = self.eigh(self.gram(whiten, *self.times(whiten, h)))
        return energies[:count], self.times(vectors[:, :count], whiten)[0]

    def next(self, x: Sequence[Array], p: Sequence[Array], w: Sequence[Array], active: Array, dependent: float) -> Step:
        """With Y = [P, W] and C = Yᴴ S X, the directions Y - X Cᴴ are orthogonal to X, and H couples them by Yᴴ R."""
        energies, y = x[0], np.hstack([p[0], w[0]])
        n, m, last = len(energies), y.shape[1], p[0].shape[1]
        coupling, along = self.gram(y, x[1]), self.gram(y, x[2])
        h, s = (np.hstack([self.gram(y, p[i]), self.gram(y, w[i])]) for i in (1, 2))
        s_along, h_along = self.times(self.adjoint(along, m), along, 2 * coupling + along * energies)
        whiten = self._whitening(s - s_along, s, dependent)
        r, border = whiten.shape[1], self.gram(whiten, coupling)
        corner = self.gram(whiten, *self.times(whiten, h - h_along))  # its Hermitian part counts
        upper = (
            np.eye(len(numbers := np.arange(n)[self.own(n)]), n + r, self.own(n).start, h.dtype)
            * energies[numbers, None]
        )
        rows = np.vstack([upper, np.hstack([2 * border, corner])])
        matrix = self.placed(rows, np.concatenate([numbers, n + np.arange(r)[self.own(r)]]), n + r)
        energies, vectors = self.eigh(self._hermitian(matrix))
        kept, outside = self._split(vectors[:, :n], n, n + r)
        (added,) = self.times(outside, whiten)
        return Step(energies[:n], kept - self.gram(along, added), *self._split(added, last, m))

    def _hermitian(self, small: Array) -> Array:
        return (small + self.adjoint(small, small.shape[1])) / 2

    def _split(self, small: Array, first: int, count: int) -> tuple[Array, Array]:
        """The `first` rows of `count`, and the rest."""
        numbers = np.arange(count)[self.own(count)]
        upper = numbers < first
        return (
            self.placed(small[upper], numbers[upper], first),
            self.placed(small[~upper], numbers[~upper] - first, count - first),
        )

    def _whitening(self, gram: Array, plain: Array, dependent: float) -> Array:
        """As `_whitening`, with the norms² on the diagonal of `plain`."""
        own = self.own(gram.shape[1])
        scale = 1 / np.sqrt(np.concatenate(self.comm.allgather(np.abs(np.diag(plain[:, own])))) + 1e-300)
        values, vectors = self.eigh(self._hermitian(scale[own, None] * gram * scale))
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
