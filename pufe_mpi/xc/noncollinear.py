"""A collinear functional for a vector magnetisation m.

At each point it sees the spins along m, (n ± s) / 2. This is Kübler, Höck, Sticht and Williams's
form, with a GGA's gradients taken of s, as Quantum ESPRESSO takes them.
"""

import numpy as np

from pufe_mpi.arrays import Array

_NOTHING = 1e-14  # Bohr magnetons / bohr³: below it the field along m fades out
# |s| is then within 1e-5 of |m| up to 30° from the axis, and s is at most √8 times as steep
_ORDER = 8


def local_moment(magnetisation: Array, axis: Array | None) -> tuple[Array, Array]:
    """s (points,) and ∂s/∂m (3, points), for m (3, points). Without an `axis` s = |m|.

    That has a kink wherever a collinear m changes sign, which a gradient would feel. So with an
    `axis`, s takes the sign of m's part p along it. Spin-orbit coupling leaves some m across the
    axis where p = 0, and a jump of s there would stall the SCF loop. So, with x the squared sine
    of m's tilt, s² = |m|² (1 - xⁿ) = p² (1 + x + ... + xⁿ⁻¹).
    """
    size2 = np.einsum("ip,ip->p", magnetisation, magnetisation) + _NOTHING**2
    if axis is None:
        return np.sqrt(size2) - _NOTHING, magnetisation / np.sqrt(size2)
    p = axis @ magnetisation
    across: Array = magnetisation - np.outer(axis, p)
    x = np.einsum("ip,ip->p", across, across) / size2
    series = np.ones(_ORDER)
    stretch = np.sqrt(np.polyval(series, x))
    slope = np.polyval(np.polyder(series), x)
    through_tilt = p * slope / (stretch * size2) * (across - x * magnetisation)
    return p * stretch, np.outer(axis, stretch) + through_tilt
