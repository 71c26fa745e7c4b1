"""Block iterations that improve eigenvectors in the problem's own arithmetic, which is real at Γ.

This is Knyazev's locally optimal method. It keeps residuals and steps in place of vectors and their
images, so rounding is relative to the steps' size: they are found in single precision, and the
vectors still converge in double.

A *draft*, for an early SCF step, has its vectors in single precision too, and does not check its
last iteration.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pufe_mpi.arrays import Array, double, single
from pufe_mpi.eigensolvers.eigenproblem import Eigenpairs, Precondition
from pufe_mpi.eigensolvers.ritz import Ritz, SpreadRitz, WholeRitz
from pufe_mpi.eigensolvers.small import is_spread
from pufe_mpi.parallel import Comm, summed

# vectors -> H vectors, S vectors, in the vectors' precision
Apply = Callable[[Array], Sequence[Array]]

# A direction with less than this of its norm² outside the others is dropped; in double and in
# single precision.
_DEPENDENT = (1e-7, 2e-3)
_NEGLIGIBLE = 0.2  # a band rests when its error is this much of its share of the tolerance
_MOST_GAIN = 1e-6  # the factor by which the error may fall before the residuals are computed afresh
# 1/Ha: a step whose coefficients² exceed its energy by more needs double precision
_MOST_CANCELLATION = 2e4
_FINEST_ROUGH = 5e-11  # Ha a band: the least tolerance for single precision
# times the estimated error: if the energy falls by more, single precision may be misleading
_MOST_FALL = 100
_DRAFT_ROUNDING = 2e-6  # Ha a band
_LEAST_LEFT = 0.2  # of the error: what a draft expects an iteration to leave, at the least


def sweep(
    apply: Apply,
    precondition: Precondition,
    start: Array,
    importance: Array,
    tolerance: float,
    limit: int,
    comm: Comm,
    rough: bool = True,
    draft: bool = False,
) -> Eigenpairs:
    """The lowest len(importance) pairs, from at least as many vectors `start`, after at most
    `limit` iterations.

    Without `rough`, or once S proves too nearly singular, all is in double precision.
    """
    iterations = 0
    rough = rough and tolerance > _FINEST_ROUGH * len(importance)
    while True:
        # Only an earlier draft's own vectors are surely independent enough for single precision.
        start = start if draft and rough and start.shape[1] == len(importance) else double(start)
        found, trusted, rough = _round(
            apply,
            precondition,
            start,
            importance,
            tolerance,
            limit - iterations,
            comm,
            rough,
            draft,
        )
        iterations = iterations + found.iterations
        start = found.vectors
        if trusted and (found.error < tolerance or iterations == limit):
            return Eigenpairs(
                found.energies, single(start) if draft and rough else start, found.error, iterations
            )


def _round(
    apply: Apply,
    precondition: Precondition,
    start: Array,
    importance: Array,
    tolerance: float,
    limit: int,
    comm: Comm,
    rough: bool,
    draft: bool,
) -> tuple[Eigenpairs, bool, bool]:
    """Iterate from exact residuals. Also returns whether the error can be trusted, and whether to
    stay `rough`."""
    count = len(importance)
    cast = single if rough else np.asarray
    (hx, sx) = apply(start)
    ritz: Ritz = SpreadRitz(comm) if is_spread(count, comm) else WholeRitz(comm, draft and rough)
    energies, mix = ritz.first(start, (hx, sx), count)
    (hx,) = ritz.times(mix, hx)
    (sx,) = ritz.times(mix, sx)
    hx -= sx * energies.astype(sx.real.dtype)
    residuals, sx, moved = cast(hx), cast(sx), None  # the bands are start @ mix + moved
    del hx
    errors = np.zeros(count)
    active = np.arange(count)
    error = np.inf
    previous = [residuals[:, :0].copy()] * 3
    first = None
    trusted = True
    for iteration in range(limit + 1):
        own = _columns(residuals, active)
        steps = precondition(own)
        gains, sizes = summed(comm, np.stack([_dots(own, steps), _dots(steps, steps)]))
        errors[active] = importance[active] * np.abs(gains)
        error, earlier_error = float(errors.sum()), error
        first = first or error
        trusted = max(error, tolerance) >= _MOST_GAIN * first
        if error < max(tolerance, _MOST_GAIN * first) or iteration == limit:
            break
        going = np.flatnonzero(errors[active] > _NEGLIGIBLE * tolerance / count)
        if rough and (sizes > _MOST_CANCELLATION * gains)[going].any():
            rough = False
            break
        active = active[going]
        steps = _columns(steps, going)
        fresh = steps, *apply(steps)
        found = ritz.next((energies, residuals, sx), previous, fresh, active, _DEPENDENT[rough])
        if (
            rough
            and importance @ (energies - found.energies)
            > _MOST_FALL * error + draft * _DRAFT_ROUNDING * count
        ):
            rough = False
            break
        (mix,) = ritz.times(found.kept, mix)
        expected = error * max(error / earlier_error, _LEAST_LEFT)
        if draft and expected < tolerance:
            parts = [(found.new, fresh[0])] + (
                [] if moved is None else [(found.old, previous[0]), (found.kept, moved)]
            )
            moved = _add(*(each for part in parts for each in ritz.times(*part)))
            energies = found.energies
            error = expected
            iteration = iteration + 1
            break
        del own, steps
        step, h_step, s_step = moves = list(ritz.times(found.new, *fresh))
        del fresh
        for index in range(3 if iteration else 0):
            _add(moves[index], *ritz.times(found.old, previous[index]))
        shifts = (energies[ritz.own(count), None] - found.energies) * found.kept
        energies = found.energies
        previous = [_columns(block, active) for block in moves]
        (residuals,) = ritz.times(found.kept, residuals)
        _add(residuals, *ritz.times(shifts, sx), h_step, s_step * -energies.astype(sx.real.dtype))
        sx = _add(*ritz.times(found.kept, sx), s_step)
        moved = step if moved is None else _add(*ritz.times(found.kept, moved), step)
        del moves, step, h_step, s_step
    del residuals, sx, previous
    (vectors,) = ritz.times(mix, start)
    if moved is not None:
        vectors += moved
    return Eigenpairs(energies, vectors, error, iteration), trusted, rough


def _columns(block: Array, chosen: Array) -> Array:
    return block if len(chosen) == block.shape[1] else block.take(chosen, 1)


def _dots(first: Array, second: Array) -> Array:
    """The real parts of the columns' products."""
    real = first.real.dtype
    return (
        np.einsum("ij,ij->j", first.view(real), second.view(real))
        .reshape(first.shape[1], -1)
        .sum(1, float)
    )


def _add(first: Array, *others: Array) -> Array:
    for other in others:
        first += other
    return first
