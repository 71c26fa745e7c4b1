"""Block iterations that improve eigenvectors in the problem's own arithmetic, which is real at Γ.

This is Knyazev's locally optimal method, in the letters of ritz.py. It keeps residuals and steps in
place of vectors and their images, so rounding is relative to the steps' size: they can be found in
single precision, and the vectors still converge in double.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array, double, single
from pufe_mpi.eigensolvers.eigenproblem import Eigenpairs, Precondition
from pufe_mpi.eigensolvers.ritz import Bands, Directions, RayleighRitz, Update
from pufe_mpi.eigensolvers.small import small_matrices
from pufe_mpi.parallel import Comm, summed
from pufe_mpi.precision import Precision

# vectors -> H vectors, S vectors, in the vectors' precision
Apply = Callable[[Array], Sequence[Array]]

_NEGLIGIBLE = 0.2  # a band rests when its error is this much of its share of the tolerance
_MOST_GAIN = 1e-6  # the factor by which the error may fall before the residuals are computed afresh
_LEAST_LEFT = 0.2  # of the error: what an unchecked iteration is taken to leave, at the least

# Single precision gives way to double beyond any of these.
_FINEST_SINGLE = 5e-11  # Ha a band: the tolerance
_MOST_CANCELLATION = 2e4  # 1/Ha: a correction's squared coefficients, over the energy that it gains
_MOST_FALL = 100  # the fall of the energy in one iteration, over its estimated error
_ORBITAL_ROUNDING = 2e-6  # Ha a band: a further fall, if the orbitals are in single precision too


@dataclass(frozen=True, eq=False)
class Request:
    """The lowest len(importance) pairs, with an error under `tolerance`, in `limit` iterations.

    `precision` is the lowest allowed. If that is SINGLE_ORBITALS, the error after the last
    iteration is extrapolated and not measured. The ranks of `comm` share the vectors' rows.
    """

    importance: Array
    tolerance: float
    limit: int
    comm: Comm
    precision: Precision = Precision.SINGLE_CORRECTIONS

    @property
    def count(self) -> int:
        return len(self.importance)


def sweep(apply: Apply, precondition: Precondition, start: Array, request: Request) -> Eigenpairs:
    """The pairs of `request`, from at least as many vectors `start`.

    Once S proves too nearly singular for single precision, all is in double.
    """
    precision = request.precision
    if request.tolerance <= _FINEST_SINGLE * request.count:
        precision = Precision.DOUBLE
    vectors = start
    iterations = 0
    while True:
        # Only an earlier solve's own vectors are surely independent enough for single precision.
        if precision is not Precision.SINGLE_ORBITALS or vectors.shape[1] != request.count:
            vectors = double(vectors)
        last = _Round(apply, precondition, vectors, request, precision)
        del vectors
        last.iterate(request.limit - iterations)
        vectors = last.finish()
        precision = last.precision
        iterations += last.iterations
        is_done = last.error < request.tolerance or iterations == request.limit
        if is_done and last.is_error_reliable:
            break
    if precision is Precision.SINGLE_ORBITALS:
        vectors = single(vectors)
    return Eigenpairs(last.energies, vectors, last.error, iterations)


class _Round:
    """The iterations that follow one exact computation of the residuals.

    The bands X = start `_mix` + `_moved` are written out only at the end. A large cell's memory
    peaks here, so each block is let go as soon as it has served.
    """

    def __init__(
        self,
        apply: Apply,
        precondition: Precondition,
        start: Array,
        request: Request,
        precision: Precision,
    ) -> None:
        self._apply = apply
        self._precondition = precondition
        self._start = start
        self._request = request
        self.precision = precision
        self._small = small = small_matrices(request.count, request.comm, precision)
        self._ritz = RayleighRitz(small, precision)

        h_vectors, s_vectors = apply(start)
        self.energies, self._mix = self._ritz.first(
            Directions(start, h_vectors, s_vectors), request.count
        )
        (h_vectors,) = small.times(self._mix, h_vectors)
        (s_vectors,) = small.times(self._mix, s_vectors)
        h_vectors -= _scaled(s_vectors, self.energies)
        cast = np.asarray if precision is Precision.DOUBLE else single
        self._residuals = cast(h_vectors)
        self._s_vectors = cast(s_vectors)

        self._moved: Array | None = None
        self._no_directions = Directions(*[self._residuals[:, :0].copy()] * 3)
        self._steps = self._no_directions
        self._corrections = self._no_directions
        self._active = np.arange(request.count)  # the bands that still get corrections
        self._band_errors = np.zeros(request.count)
        self._errors: list[float] = []  # their sum, each time that it was estimated
        self.is_error_reliable = True
        self.iterations = 0

    @property
    def error(self) -> float:
        return self._errors[-1]

    @property
    def _noise(self) -> float:
        """The error below which the updated residuals may be mere rounding."""
        return _MOST_GAIN * self._errors[0]

    def iterate(self, limit: int) -> None:
        """Until the tolerance, the `limit` or the noise is reached, or `precision` is raised."""
        request = self._request
        while True:
            corrections, cancels = self._estimate_errors()
            if self.error < max(request.tolerance, self._noise) or self.iterations == limit:
                return
            unconverged = self._rest_converged_bands()
            if self.precision is not Precision.DOUBLE and cancels[unconverged].any():
                self.precision = Precision.DOUBLE
                return
            corrections = _columns(corrections, unconverged)
            self._corrections = Directions(corrections, *self._apply(corrections))
            del corrections
            update = self._best_update()
            if self.precision is not Precision.DOUBLE and self._falls_too_far(update):
                self.precision = Precision.DOUBLE
                return
            self.iterations += 1
            expected = self._expected_error()
            if request.precision is Precision.SINGLE_ORBITALS and expected < request.tolerance:
                self._advance_unchecked(update, expected)
                return
            self._advance(update)

    def finish(self) -> Array:
        """X. The round keeps no block after this."""
        del self._residuals, self._s_vectors, self._steps, self._corrections, self._ritz
        (vectors,) = self._small.times(self._mix, self._start)
        if self._moved is not None:
            vectors += self._moved
        del self._start, self._mix, self._moved
        return vectors

    def _estimate_errors(self) -> tuple[Array, Array]:
        """A band's error is |Rᴴ W|, the energy that its correction W would gain.

        Returns the active bands' W, and whether each cancels too much for single precision.
        """
        request = self._request
        residuals = _columns(self._residuals, self._active)
        corrections = self._precondition(residuals)
        dots = np.stack([_dots(residuals, corrections), _dots(corrections, corrections)])
        gains, norms2 = summed(request.comm, dots)
        self._band_errors[self._active] = request.importance[self._active] * np.abs(gains)
        self._errors.append(float(self._band_errors.sum()))
        self.is_error_reliable = max(self.error, request.tolerance) >= self._noise
        return corrections, norms2 > _MOST_CANCELLATION * gains

    def _rest_converged_bands(self) -> Array:
        """Returns the places of the bands that stay active, among those that were."""
        negligible = _NEGLIGIBLE * self._request.tolerance / self._request.count
        unconverged = np.flatnonzero(self._band_errors[self._active] > negligible)
        self._active = self._active[unconverged]
        return unconverged

    def _best_update(self) -> Update:
        bands = Bands(self.energies, self._residuals, self._s_vectors)
        return self._ritz.next(bands, self._steps, self._corrections, self._active)

    def _falls_too_far(self, update: Update) -> bool:
        """Whether the energy gains more than it can, so that rounding must be at work."""
        allowed = _MOST_FALL * self.error
        if self.precision is Precision.SINGLE_ORBITALS:
            allowed += _ORBITAL_ROUNDING * self._request.count
        return bool(self._request.importance @ (self.energies - update.energies) > allowed)

    def _expected_error(self) -> float:
        """After this iteration, if the error falls as it did in the last."""
        last_ratio = self.error / self._errors[-2] if len(self._errors) > 1 else 0.0
        return self.error * max(last_ratio, _LEAST_LEFT)

    def _advance(self, update: Update) -> None:
        """Move the bands, and update R, S X and P without a product with H or S."""
        small = self._small
        steps = Directions(*self._take_steps(update, 3))
        self._steps = Directions(*(_columns(block, self._active) for block in steps))
        # With X' = X K + P, the next residuals are R K + S X (ε K - K ε') + H P - S P ε'.
        own_energies = self.energies[small.own(self._request.count), None]
        shifts = (own_energies - update.energies) * update.of_bands
        (self._residuals,) = small.times(update.of_bands, self._residuals)
        self._residuals += small.times(shifts, self._s_vectors)[0]
        self._residuals += steps.h_vectors
        self._residuals -= _scaled(steps.s_vectors, update.energies)
        (self._s_vectors,) = small.times(update.of_bands, self._s_vectors)
        self._s_vectors += steps.s_vectors
        self._move_bands(update, steps.vectors)

    def _advance_unchecked(self, update: Update, expected_error: float) -> None:
        """Move the bands alone, which ends the round."""
        self._move_bands(update, *self._take_steps(update, 1))
        self._errors.append(expected_error)

    def _take_steps(self, update: Update, parts: int) -> list[Array]:
        """The first `parts` of every band's next P, H P and S P. It uses up the last P and W."""
        small = self._small
        blocks = small.times(update.of_corrections, *self._corrections[:parts])
        self._corrections = self._no_directions
        if self._steps is not self._no_directions:
            for block, last in zip(blocks, self._steps[:parts], strict=True):
                block += small.times(update.of_steps, last)[0]
        self._steps = self._no_directions
        return blocks

    def _move_bands(self, update: Update, steps: Array) -> None:
        self.energies = update.energies
        (self._mix,) = self._small.times(update.of_bands, self._mix)
        if self._moved is None:
            self._moved = steps
        else:
            (self._moved,) = self._small.times(update.of_bands, self._moved)
            self._moved += steps


def _columns(block: Array, chosen: Array) -> Array:
    """With no copy, if all are `chosen`."""
    return block if len(chosen) == block.shape[1] else block.take(chosen, 1)


def _scaled(block: Array, factors: Array) -> Array:
    """Each column times its real factor, in the block's precision."""
    return block * factors.astype(block.real.dtype)


def _dots(first: Array, second: Array) -> Array:
    """The real parts of the columns' scalar products."""
    real = first.real.dtype
    by_part = np.einsum("ij,ij->j", first.view(real), second.view(real))
    return by_part.reshape(first.shape[1], -1).sum(1, float)
