"""Real solid harmonics, defined by their gradients."""

from functools import cache
from math import factorial, pi, sqrt

import numpy as np

from pufe_mpi.arrays import Array

MAX_L = 6  # as in shells.c


def _real_from_complex(l: int) -> Array:
    """Rows give the normalised real harmonics, m = -l..l, from the complex ones.

    Those are R_l^m = r^l P_l^m e^(imφ) / (l + m)!.
    """
    matrix = np.zeros((2 * l + 1, 2 * l + 1), complex)
    matrix[l, l] = factorial(l)
    for m in range(1, l + 1):
        norm = sqrt(factorial(l + m) * factorial(l - m) / 2)
        matrix[l + m, [l + m, l - m]] = (-1) ** m * norm, norm
        matrix[l - m, [l + m, l - m]] = -1j * (-1) ** m * norm, 1j * norm
    return sqrt((2 * l + 1) / (4 * pi)) * matrix


@cache
def angular_momentum(l: int) -> Array:
    """<Y_lm| L_a |Y_lm'> (3, 2l + 1, 2l + 1) between the real harmonics, for a = x, y, z."""
    m = np.arange(-l, l + 1)
    raising = np.diag(l + 1.0 + m[:-1], -1)  # L+ R_l^m = (l + m + 1) R_l^(m+1)
    lowering = np.diag(l + 1.0 - m[1:], 1)
    on_complex = np.stack([(raising + lowering) / 2, (raising - lowering) / 2j, np.diag(m)])
    columns = _real_from_complex(l).T
    return 1j * (np.linalg.inv(columns) @ on_complex @ columns).imag


@cache
def gradient_terms() -> tuple[Array, Array]:
    """∂S_lm/∂x_j is a sum of at most two S_(l-1)m': their numbers and factors, (lm, j, 2)."""
    terms = [np.zeros((1, 3, 2), np.int64)]
    factors = [np.zeros((1, 3, 2))]
    for l in range(1, MAX_L + 1):
        up, same, down = (np.eye(2 * l + 1, 2 * l - 1, -k) for k in range(3))
        ladder = np.stack([(up - down) / 2, (up + down) / 2j, same])
        by_axis = _real_from_complex(l) @ ladder @ np.linalg.inv(_real_from_complex(l - 1))
        slopes = by_axis.real.swapaxes(0, 1)  # (m, j, m')
        # Drop what is only rounding. A further column of zeros gives l = 1 its second term.
        slopes = np.pad(slopes * (np.abs(slopes) > 1e-12), ((0, 0), (0, 0), (0, 1)))
        largest = np.argsort(-np.abs(slopes), kind="stable")[..., :2]
        terms.append((l - 1) ** 2 + np.minimum(largest, 2 * l - 2))
        factors.append(np.take_along_axis(slopes, largest, 2))
    return np.concatenate(terms).copy(order="C"), np.concatenate(factors).copy(order="C")
