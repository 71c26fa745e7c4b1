"""The kinetic energy densities τ = ½ Σ f |∇ψ|² of an atom's valence electrons and model core."""

from collections.abc import Iterable

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels.spline import RadialSpline, knots, spherical
from pufe_mpi.potentials.pseudopotential import Pseudopotential

_THOMAS_FERMI = 0.3 * (3 * np.pi**2) ** (2 / 3)
_THIN = 1e-7  # electrons / bohr³: a tabulated density's slope means nothing below it


def shells_tau(shells: Iterable[RadialSpline], r: Array) -> Array:
    """At radii from 0 on, for shells that each spread ∫ R² r² dr electrons evenly over m."""
    tau = np.zeros(len(r))
    for shell in shells:
        slope = shell.slope(r)
        over_r = np.concatenate([slope[:1], shell(r[1:]) / r[1:]])
        tau += (slope**2 + shell.l * (shell.l + 1) * over_r**2) / (8 * np.pi)
    return tau


def core_tau(potential: Pseudopotential) -> RadialSpline:
    """What the core adds to a meta-GGA's τ: the file's own, or else a model."""
    if potential.core_density is None:
        return spherical(np.zeros(2))
    if potential.core_kinetic_density is not None:
        return spherical(potential.core_kinetic_density(knots(potential.core_kinetic_radius)))
    return gas_like_tau(spherical(potential.core_density(knots(potential.core_radius))))


def gas_like_tau(density: RadialSpline) -> RadialSpline:
    """Weizsäcker's τ plus Thomas and Fermi's, so that this density alone has α = 1, like a gas."""
    r = knots(density.radius)
    n, slope = np.array([density(r).clip(0), density.slope(r)]) / np.sqrt(4 * np.pi)
    return spherical(slope**2 * n / (8 * (n**2 + _THIN**2)) + _THOMAS_FERMI * n ** (5 / 3))
