"""The Rayleigh-Ritz method: the best orbitals within the span of some vectors.

X are the bands, ε their energies and R = H X - S X ε their residuals. The block iteration adds the
directions Y = [P, W]: its last steps P, and the corrections W, which are preconditioned residuals.
"""

from typing import NamedTuple

import numpy as np

from pufe_mpi.arrays import Array, double
from pufe_mpi.eigensolvers.small import Whole
from pufe_mpi.precision import Precision

# A direction with less than this much of its norm² outside the others is lost in rounding.
_DEPENDENT_START = 1e-12
_DEPENDENT_IN_DOUBLE = 1e-7
_DEPENDENT_IN_SINGLE = 2e-3


class Bands(NamedTuple):
    """ε, R and S X, which is all that a step needs of X."""

    energies: Array
    residuals: Array
    s_vectors: Array


class Directions(NamedTuple):
    """A block of vectors, with H and S times it."""

    vectors: Array
    h_vectors: Array
    s_vectors: Array


class Update(NamedTuple):
    """The next bands are X `of_bands` + P `of_steps` + W `of_corrections`."""

    energies: Array
    of_bands: Array
    of_steps: Array
    of_corrections: Array


def lowest_pairs(small: Whole, h: Array, s: Array, count: int) -> tuple[Array, Array]:
    """The lowest `count` solutions of h c = ε s c, for two small matrices."""
    whiten = small.whitening(s, np.abs(small.diagonal(s)), _DEPENDENT_START)
    if whiten.shape[1] < count:
        raise ArithmeticError("the eigensolver's starting vectors are linearly dependent")
    energies, vectors = small.lowest(small.product(small.inner(whiten, h), whiten), count)
    return energies, small.product(whiten, vectors)


class RayleighRitz:
    """The projections of one block iteration: `first` once, and then `next` for each step.

    `precision` is that of the iteration.
    """

    def __init__(self, small: Whole, precision: Precision) -> None:
        self._small = small
        in_double = precision is Precision.DOUBLE
        self._dependent = _DEPENDENT_IN_DOUBLE if in_double else _DEPENDENT_IN_SINGLE
        # The last projection and its active bands, on the ranks that solved it.
        self._last: tuple[_Projection, Array] | None = None

    def first(self, start: Directions, count: int) -> tuple[Array, Array]:
        """The lowest `count` energies in the span of `start`, and the mix that gives their X."""
        small = self._small
        h, s = small.grams(start.vectors, [start.h_vectors, start.s_vectors])
        return small.agreed(lambda: lowest_pairs(small, double(h), double(s), count))

    def next(
        self, bands: Bands, steps: Directions, corrections: Directions, active: Array
    ) -> Update:
        """The best bands in the span of X, P and W, where W belongs to the `active` bands.

        P must be the last update's steps, for the bands that were active in it. Its matrix elements
        then follow from that projection, and only those of W take products of blocks.
        """
        small = self._small
        blocks = [bands.residuals, bands.s_vectors, corrections.h_vectors, corrections.s_vectors]
        blocks += [steps.h_vectors, steps.s_vectors]
        *of_corrections, h_mixed, s_mixed = small.grams(corrections.vectors, blocks)

        def solve() -> Update:
            elements = _Elements(*of_corrections)
            if self._last:
                elements = _joined(small, self._elements_of_steps(), elements, h_mixed, s_mixed)
            elements = elements.hermitian(small)
            projection = _Projection(small, bands.energies, elements, self._dependent)
            self._last = projection, active
            weights = projection.of_directions.astype(corrections.vectors.dtype)
            parts = small.split(weights, steps.vectors.shape[1], elements.size)
            return Update(projection.energies, double(projection.of_bands), *parts)

        return small.agreed(solve)

    def _elements_of_steps(self) -> "_Elements":
        """Also frees the last projection, before the next is made."""
        assert self._last
        projection, active = self._last
        self._last = None
        return projection.elements_of_steps(active)


class _Elements(NamedTuple):
    """The matrix elements of some directions Y."""

    with_residuals: Array  # Yᴴ R
    with_bands: Array  # Yᴴ S X
    h: Array  # Yᴴ H Y
    s: Array  # Yᴴ S Y

    @property
    def size(self) -> int:
        return self.s.shape[1]

    def hermitian(self, small: Whole) -> "_Elements":
        """Without what rounding has left in `h` and `s` that is not Hermitian."""
        return self._replace(h=small.hermitian_part(self.h), s=small.hermitian_part(self.s))


def _joined(
    small: Whole, steps: _Elements, corrections: _Elements, h_mixed: Array, s_mixed: Array
) -> _Elements:
    """Those of Y = [P, W]. `h_mixed` is Wᴴ H P, and `s_mixed` is Wᴴ S P."""

    def stack(upper: Array, lower: Array) -> Array:
        return small.stack(upper, lower, steps.size, steps.size + corrections.size)

    def square(of_steps: Array, mixed: Array, of_corrections: Array) -> Array:
        upper = np.hstack([of_steps, small.adjoint(mixed, corrections.size)])
        return stack(upper, np.hstack([mixed, of_corrections]))

    return _Elements(
        stack(steps.with_residuals, corrections.with_residuals),
        stack(steps.with_bands, corrections.with_bands),
        square(steps.h, h_mixed, corrections.h),
        square(steps.s, s_mixed, corrections.s),
    )


class _Projection:
    """The best bands X `of_bands` + Y `of_directions`, from Ritz vectors X and directions Y.

    With C = Yᴴ S X, the directions Y - X Cᴴ are orthogonal to X, and H couples them to it by Yᴴ R.
    """

    def __init__(
        self, small: Whole, energies: Array, elements: _Elements, dependent: float
    ) -> None:
        self._small = small
        self._old_energies = energies.astype(elements.h.real.dtype)
        self._elements = elements
        count = len(energies)
        matrix, whiten = self._orthonormal_problem(dependent)
        self.energies, vectors = small.lowest(matrix, count)
        inside, outside = small.split(vectors, count, matrix.shape[1])
        self.of_directions = small.product(whiten, outside)
        self.of_bands = inside - small.inner(elements.with_bands, self.of_directions)

    def _orthonormal_problem(self, dependent: float) -> tuple[Array, Array]:
        """H's lower triangle in the orthonormal basis [X, (Y - X Cᴴ) M], and M."""
        small = self._small
        energies = self._old_energies
        with_residuals, with_bands, h, s = self._elements
        # What taking X Cᴴ from Y takes from s, and from the Hermitian part of h.
        s_inside, h_inside = small.times(
            small.adjoint(with_bands, self._elements.size),
            with_bands,
            2 * with_residuals + with_bands * energies,
        )
        whiten = small.whitening(s - s_inside, np.abs(small.diagonal(s)), dependent)
        h_outside = small.hermitian_part(h - h_inside)
        del s_inside, h_inside
        border = small.inner(whiten, with_residuals)
        corner = small.product(small.inner(whiten, h_outside), whiten)

        count = len(energies)
        side = count + whiten.shape[1]
        own = np.arange(count)[small.own(count)]
        upper = np.zeros((len(own), side), h.dtype)
        upper[np.arange(len(own)), own] = energies[own]
        return small.stack(upper, np.hstack([border, corner]), count, side), whiten

    def elements_of_steps(self, active: Array) -> _Elements:
        """Those of the `active` bands' steps P = Y `of_directions`, with the next bands."""
        small = self._small
        with_residuals, with_bands, h, s = self._elements
        steps = self.of_directions[:, active]

        def carried(with_old_bands: Array, among_directions: Array) -> tuple[Array, Array]:
            """Pᴴ A X for the next X, and Pᴴ A P, from Yᴴ A X for the old X, and Yᴴ A Y."""
            with_directions = small.inner(steps, among_directions)
            with_next_bands = small.product(small.inner(steps, with_old_bands), self.of_bands)
            with_next_bands += small.product(with_directions, self.of_directions)
            return with_next_bands, small.product(with_directions, steps)

        h_with_bands, h_steps = carried(with_residuals + with_bands * self._old_energies, h)
        s_with_bands, s_steps = carried(with_bands, s)
        with_next_residuals: Array = (h_with_bands - s_with_bands * self.energies).astype(h.dtype)
        return _Elements(with_next_residuals, s_with_bands, h_steps, s_steps)
