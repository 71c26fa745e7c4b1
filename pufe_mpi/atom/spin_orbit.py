"""The spin-orbit term of one atom, as matrices over its projector functions."""

from functools import cache

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.atom.species import Species
from pufe_mpi.kernels.harmonics import angular_momentum


@cache
def spin_orbit_vector(species: Species) -> Array:
    """K (3, n, n), imaginary and Hermitian: the spin-orbit term is Σ_a Σ_pq |p> K_apq <q| σ_a / 2.

    p and q count the n functions of `species.projectors`: shell by shell, and in a shell m = -l..l
    as the kernels do.
    """
    shells = species.projectors
    ends = np.cumsum([0, *(2 * shell.l + 1 for shell in shells)])
    vector = np.zeros((3, ends[-1], ends[-1]), complex)
    if species.spin_orbit is not None:
        for i, j in zip(*np.nonzero(species.spin_orbit), strict=True):
            block = species.spin_orbit[i, j] * angular_momentum(shells[i].l)
            vector[:, ends[i] : ends[i + 1], ends[j] : ends[j + 1]] = block
    return vector
