"""The analytic potentials of Goedecker, Teter and Hutter.

See Phys. Rev. B 54, 1703 (1996) and 58, 3641 (1998).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.potentials.configurations import shells_from_counts
from pufe_mpi.potentials.pseudopotential import Channel, Pseudopotential, offering_spin_orbit
from pufe_mpi.potentials.radii import fingerprint, reach
from pufe_mpi.reading.elements import atomic_number

NEGLIGIBLE = 1e-8  # relative size at which a function is cut off
# lighter atoms hold only s electrons, so their spin-orbit terms may rightly be zero
_FIRST_WITH_P = 5
_SCALED_RADII = np.linspace(0.0, 12.0, 601)  # in units of a Gaussian's width
# importing scipy.special costs more than all its calls
_erf = np.vectorize(math.erf, otypes=[float])


@dataclass(frozen=True)
class GthParameters:
    """The numbers of one potential.

    `channels[l]` is (r_l, h). `spin_orbit[l]` is (r_l, k), if the source has a place for k; a
    channel may have a k and no h. `core` lists the (r_c, c) of densities exp(-x²/2) Σ c_i x^2i / 4π
    for x = r / r_c.
    """

    symbol: str
    charge: float
    local_width: float
    local_coefficients: Sequence[float]
    channels: Sequence[tuple[float, Array]]
    functional: str | None
    electrons_by_l: Sequence[float] = ()
    core: Sequence[tuple[float, Sequence[float]]] = ()
    spin_orbit: Mapping[int, tuple[float, Array]] | None = None


def coupling_from_triangle(upper: Sequence[float]) -> Array:
    """The symmetric h from its upper triangle, row by row."""
    size = math.isqrt(2 * len(upper))
    h = np.zeros((size, size))
    h[np.triu_indices(size)] = upper
    return h + np.triu(h, 1).T


def coupling_from_diagonal(l: int, diagonal: Sequence[float]) -> Array:
    """The 3 x 3 h, or k, whose other elements follow from its diagonal as in the 1998 paper."""
    h11, h22, h33 = (*diagonal, 0.0, 0.0, 0.0)[:3]
    a = l + 1.5
    h12 = -math.sqrt(a / (a + 1)) / 2 * h22
    h13 = math.sqrt(a * (a + 1) / ((a + 2) * (a + 3))) / 2 * h33
    h23 = -(a + 1) / math.sqrt((a + 2) * (a + 3)) * h33
    return coupling_from_triangle([h11, h12, h13, h22, h23, h33])


def gth_potential(parameters: GthParameters, name: str) -> Pseudopotential:
    """The potential that the parameters define."""
    p = parameters
    local = partial(_local, p.charge, p.local_width, p.local_coefficients)
    r = p.local_width * _SCALED_RADII
    core_r = max((width for width, _ in p.core), default=0.0) * _SCALED_RADII
    core = partial(_core_density, p.core) if any(any(c) for _, c in p.core) else None
    core_radius = 0.0
    if core:
        core_radius = reach(core_r, core(core_r), NEGLIGIBLE * abs(core(core_r)).max())
    numbers = [
        p.charge,
        p.local_width,
        p.local_coefficients,
        *(x for pair in (*p.channels, *p.core) for x in pair),
    ]
    scalar = Pseudopotential(
        symbol=p.symbol,
        name=name,
        fingerprint=fingerprint(p.symbol, numbers),
        charge=float(p.charge),
        local=local,
        local_radius=reach(r, r * local(r) + p.charge, NEGLIGIBLE * p.charge),
        channels=tuple(_channel(l, width, h) for l, (width, h) in enumerate(p.channels) if h.any()),
        core_density=core,
        core_radius=core_radius,
        functional=p.functional,
        valence=shells_from_counts(p.symbol, p.charge, p.electrons_by_l) or None,
    )
    terms = {l: (width, k) for l, (width, k) in (p.spin_orbit or {}).items() if k.any()}
    if p.spin_orbit is None or not (terms or atomic_number(p.symbol) < _FIRST_WITH_P):
        return scalar
    channels = {channel.l: channel for channel in scalar.channels}
    for l, (width, k) in terms.items():
        channels[l] = _channel(l, width, p.channels[l][1] if l in channels else 0 * k, k)
    return offering_spin_orbit(scalar, tuple(channels[l] for l in sorted(channels)))


def _channel(l: int, width: float, h: Array, k: Array | None = None) -> Channel:
    used = np.flatnonzero(h.any(axis=0) | (k is not None and k.any(axis=0)))
    projectors = tuple(partial(_projector, l, int(i), width) for i in used)
    r = width * _SCALED_RADII
    widest = projectors[-1](r)
    block = np.ix_(used, used)
    radius = reach(r, widest, NEGLIGIBLE * widest.max())
    return Channel(l, projectors, h[block], radius, None if k is None else k[block])


def _gaussian_polynomial(width: float, coefficients: Sequence[float], r: Array) -> Array:
    """exp(-x²/2) Σ_i c_i x^2i, with x = r / width."""
    x2 = (np.asarray(r) / width) ** 2
    return np.exp(-x2 / 2) * np.polyval(list(coefficients)[::-1], x2)


def _local(charge: float, width: float, coefficients: Sequence[float], r: Array) -> Array:
    """-Z erf(r / √2 r_loc) / r + exp(-x²/2) Σ_i C_i x^2i, with x = r / r_loc."""
    r = np.maximum(r, 1e-30)
    coulomb = -charge * _erf(r / (math.sqrt(2) * width)) / r
    return coulomb + _gaussian_polynomial(width, coefficients, r)


def _projector(l: int, i: int, width: float, r: Array) -> Array:
    """x^(l + 2i) exp(-x²/2) with x = r / r_l, normalised to ∫ p² r² dr = 1."""
    x = np.asarray(r) / width
    power = l + 2 * i
    norm = math.sqrt(2 / (width**3 * math.gamma(power + 1.5)))
    return norm * x**power * np.exp(-x * x / 2)


def _core_density(terms: Sequence[tuple[float, Sequence[float]]], r: Array) -> Array:
    return np.sum([_gaussian_polynomial(width, c, r) for width, c in terms], axis=0) / (4 * math.pi)
