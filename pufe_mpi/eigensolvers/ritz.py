"""The Rayleigh-Ritz steps of the block iteration, on one rank or spread over a group.

X are the bands, R their residuals, P the last steps and W the new ones. *Small* matrices mix their
columns.
"""

from collections.abc import Callable, Sequence
from functools import partial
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
        """The lowest `count` energies in the span of `start`, and their mix; `images` are H and S
        times it."""

    def next(
        self,
        x: Sequence[Array],
        p: Sequence[Array],
        w: Sequence[Array],
        active: Array,
        dependent: float,
    ) -> Step:
        """From (energies, R, S X), (P, H P, S P) and (W, H W, S W); W belongs to the `active`
        bands.

        A direction with less than `dependent` of its norm² outside the others is dropped.
        """


class WholeRitz(Whole):
    """Every rank has the small matrices, and one solves them: eigenvectors computed twice could
    differ in sign.

    For a `draft`, they are in single precision.
    """

    def __init__(self, comm: Comm, draft: bool = False) -> None:
        super().__init__(comm)
        self._draft = draft
        self._last: Callable[[], tuple[Array, Array]] | None = None  # on the root

    def first(self, start: Array, images: Sequence[Array], count: int) -> tuple[Array, Array]:
        h, s = double(summed(self.comm, np.stack([start.conj().T @ image for image in images])))
        energies, mix = self._from_root(lambda: _first_ritz(h, s, count, self._draft))
        return energies, mix

    def next(
        self,
        x: Sequence[Array],
        p: Sequence[Array],
        w: Sequence[Array],
        active: Array,
        dependent: float,
    ) -> Step:
        adjoint = w[0].conj().T
        (energies, residuals, sx) = x
        last = p[0].shape[1]
        grams = summed(
            self.comm,
            np.hstack([adjoint @ block for block in (residuals, p[1], w[1], sx, p[2], w[2])]),
        )

        def solve() -> tuple[Array, ...]:
            rows_h, rows_s = np.split(grams if self._draft else double(grams), 2, 1)
            known = self._last() if last and self._last else (rows_h[:0, : len(energies)],) * 2
            found = _Projection(
                energies,
                _joined(known[0], rows_h),
                _joined(known[1], rows_s),
                dependent,
                self._draft,
            )
            self._last = partial(found.of_steps, active)
            return (
                found.energies,
                double(found.kept),
                *np.split(found.added.astype(adjoint.dtype), [last]),
            )

        return Step(*self._from_root(solve))

    def _from_root(self, solve: Callable[[], tuple[Array, ...]]) -> tuple[Array, ...]:
        return (
            solve()
            if self.comm.size == 1
            else self.comm.bcast(solve() if self.comm.rank == 0 else None)
        )


class SpreadRitz(Spread):
    """ScaLAPACK orthogonalises and diagonalises."""

    def first(self, start: Array, images: Sequence[Array], count: int) -> tuple[Array, Array]:
        h, s = (self.gram(start, image) for image in images)
        whiten = self._whitening(s, s, _DEPENDENT_START)
        _check_span(whiten, count)
        energies, vectors = self.eigh(self.gram(whiten, *self.times(whiten, h)))
        return energies[:count], self.times(vectors[:, :count], whiten)[0]

    def next(
        self,
        x: Sequence[Array],
        p: Sequence[Array],
        w: Sequence[Array],
        active: Array,
        dependent: float,
    ) -> Step:
        """With Y = [P, W] and C = Yᴴ S X, the directions Y - X Cᴴ are orthogonal to X, and H
        couples them by Yᴴ R."""
        energies = x[0]
        y = np.hstack([p[0], w[0]])
        n = len(energies)
        m = y.shape[1]
        last = p[0].shape[1]
        coupling = self.gram(y, x[1])
        along = self.gram(y, x[2])
        h, s = (np.hstack([self.gram(y, p[i]), self.gram(y, w[i])]) for i in (1, 2))
        s_along, h_along = self.times(
            self.adjoint(along, m), along, 2 * coupling + along * energies
        )
        whiten = self._whitening(s - s_along, s, dependent)
        r = whiten.shape[1]
        border = self.gram(whiten, coupling)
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
        scale = 1 / np.sqrt(
            np.concatenate(self.comm.allgather(np.abs(np.diag(plain[:, own])))) + 1e-300
        )
        values, vectors = self.eigh(self._hermitian(scale[own, None] * gram * scale))
        return (
            scale[own, None] * vectors[:, values > dependent] / np.sqrt(values[values > dependent])
        )


def _check_span(whiten: Array, count: int) -> None:
    if whiten.shape[1] < count:
        raise ArithmeticError("the eigensolver's starting vectors are linearly dependent")


def _whitening(gram: Array, norms2: Array, dependent: float) -> Array:
    """M with Mᴴ gram M = 1, without the directions that are all but dependent."""
    scale = 1 / np.sqrt(np.maximum(norms2, np.finfo(norms2.dtype).tiny))
    scaled = scale[:, None] * gram * scale
    try:
        whiten = _inverse_of_lower(np.linalg.cholesky(scaled)).conj().T
        if _squared_norm(whiten) * dependent < 2:
            return scale[:, None] * whiten
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(scaled)
    return scale[:, None] * vectors[:, values > dependent] / np.sqrt(values[values > dependent])


def _squared_norm(matrix: Array) -> float:
    """Nearly the largest eigenvalue of M Mᴴ, by the power method from M's longest column."""
    vector = matrix[:, np.argmax(np.linalg.norm(matrix, axis=0))]
    for _ in range(4):
        vector = matrix @ ((vector / np.linalg.norm(vector)).conj() @ matrix).conj()
    return float(np.linalg.norm(vector))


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
    return double(values), vectors


def _first_ritz(h: Array, s: Array, count: int, draft: bool) -> tuple[Array, Array]:
    whiten = _whitening(s, np.diag(s).real, _DEPENDENT_START)
    _check_span(whiten, count)
    energies, vectors = _eigh(whiten.conj().T @ h @ whiten, draft)
    return energies[:count], whiten @ vectors[:, :count]


class _Projection:
    """Rayleigh-Ritz over Ritz vectors X of these `energies` and directions Y. The next bands are X
    `kept` + Y `added`.

    `rows_h` is Yᴴ [R, H Y], and `rows_s` is Yᴴ S [X, Y]. With C = Yᴴ S X, the directions Y - X Cᴴ
    are orthogonal to X, and H couples them to it by Yᴴ R.
    """

    def __init__(
        self, energies: Array, rows_h: Array, rows_s: Array, dependent: float, draft: bool
    ) -> None:
        n = len(energies)
        self._before = energies.astype(rows_h.real.dtype)
        self._parts = (coupling, h), (along, s) = [
            np.hsplit(rows, [n]) for rows in (rows_h, rows_s)
        ]
        whiten = _whitening(s - along @ along.conj().T, np.abs(np.diag(s)), dependent)
        corner = h - (2 * coupling + along * self._before) @ along.conj().T
        matrix = np.zeros((n + whiten.shape[1],) * 2, h.dtype)
        matrix[:n, :n], matrix[n:, :n] = np.diag(energies), whiten.conj().T @ coupling
        matrix[n:, n:] = whiten.conj().T @ ((corner + corner.conj().T) / 2) @ whiten
        values, vectors = _eigh(matrix, draft)
        self.energies = double(values[:n])
        self.added = whiten @ vectors[n:, :n].astype(h.dtype)
        self.kept = vectors[:n, :n].astype(h.dtype) - along.conj().T @ self.added

    def of_steps(self, active: Array) -> tuple[Array, Array]:
        """`rows_h` and `rows_s` for the next bands, with the `active` ones' steps as the
        directions."""
        (coupling, h), (along, s) = self._parts
        steps = self.added[:, active]
        rows = []
        for with_bands, own in ((coupling + along * self._before, h), (along, s)):
            left = steps.conj().T @ with_bands
            right = steps.conj().T @ own
            rows.append(np.hstack([left @ self.kept + right @ self.added, right @ steps]))
        rows[0][:, : len(self.kept)] -= rows[1][:, : len(self.kept)] * self.energies
        return rows[0], rows[1]


def _joined(earlier: Array, rows: Array) -> Array:
    """The `earlier` rows over the bands and their own directions, and the `rows` of new directions
    over all."""
    bands = earlier.shape[1] - len(earlier)
    known = earlier.shape[1]
    joined = np.vstack([np.hstack([earlier, rows[:, bands:known].conj().T]), rows])
    joined[:, bands:] = (joined[:, bands:] + joined[:, bands:].conj().T) / 2
    return joined
