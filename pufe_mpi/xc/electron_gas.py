"""LDA and PBE, with the constants that Libxc uses and the call signature of `functional.Term`.

Perdew and Zunger, Phys. Rev. B 23, 5048 (1981). PBE is in kernels/pbe.c.
"""

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels import signatures

_SLATER = -0.75 * (3 / np.pi) ** (1 / 3)  # exchange energy per electron / n^(1/3)
_SEITZ = (3 / (4 * np.pi)) ** (1 / 3)  # r_s n^(1/3)
_F_SCALE = 1 / (2 ** (4 / 3) - 2)  # of the spin interpolation f(ζ)

# γ, β1, β2, A, B, C, D
_PZ_UNPOLARISED = (-0.1423, 1.0529, 0.3334, 0.0311, -0.048, 0.0020, -0.0116)
_PZ_POLARISED = (-0.0843, 1.3981, 0.2611, 0.01555, -0.0269, 0.0007, -0.0048)


def lda(density: Array, sigma: Array, tau: Array) -> tuple[Array, Array, float, float]:
    """Slater exchange and Perdew-Zunger correlation."""
    n, root, spin_roots = _cube_roots(density)
    rs = _SEITZ / root
    gas = _perdew_zunger(rs, _PZ_UNPOLARISED)
    exchange = _SLATER * spin_roots
    v = 4 / 3 * exchange
    if len(density) == 2:
        f, f_slope = _spin_interpolation(spin_roots / root)
        difference = _perdew_zunger(rs, _PZ_POLARISED) - gas
        gas += f * difference
        v += _zeta_slopes(density, n) * (f_slope * difference[0])
    v += gas[0] - gas[1] / 3
    return (exchange * density).sum(axis=0) + n * gas[0], v, 0.0, 0.0


def pbe(density: Array, sigma: Array, tau: Array) -> tuple[Array, Array, Array, float]:
    """PBE exchange and correlation."""
    e = np.empty(density.shape[1])
    v = np.empty(density.shape)
    v_sigma = np.empty(sigma.shape)
    signatures.pbe(
        density=np.ascontiguousarray(density),
        sigma=np.ascontiguousarray(sigma),
        e=e,
        v=v,
        v_sigma=v_sigma,
    )
    return e, v, v_sigma, 0.0


def _cube_roots(density: Array) -> tuple[Array, Array, Array]:
    """n, n^(1/3), and (spins n_s)^(1/3) of each spin."""
    spin_roots = np.cbrt(len(density) * density)
    if len(density) == 1:
        return density[0], spin_roots[0], spin_roots
    n = density[0] + density[1]
    return n, np.cbrt(n), spin_roots


def _zeta_slopes(density: Array, n: Array) -> Array:
    """n dζ/dn_s."""
    return density[::-1] / n * [[2.0], [-2.0]]


def _spin_interpolation(roots: Array) -> tuple[Array, Array]:
    """f(ζ) and f'(ζ), from (1 ± ζ)^(1/3)."""
    fourth = (roots**2) ** 2
    return _F_SCALE * (fourth[0] + fourth[1] - 2), 4 / 3 * _F_SCALE * (roots[0] - roots[1])


def _perdew_zunger(rs: Array, constants: tuple[float, ...]) -> Array:
    """The rows ε_c and r_s dε_c/dr_s."""
    gamma, beta1, beta2, a, b, c, d = constants
    half = beta1 * np.sqrt(rs)
    linear = beta2 * rs
    inverse = 1 / (1 + half + linear)
    energy = gamma * inverse
    gas = np.array([energy, energy * inverse * (-0.5 * half - linear)])
    dense = np.flatnonzero(rs < 1)
    rs = rs[dense]
    log = np.log(rs)
    gas[0, dense] = a * log + b + rs * (c * log + d)
    gas[1, dense] = a + rs * (c * log + c + d)
    return gas
