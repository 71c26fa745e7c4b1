"""Meta-GGAs whose exchange is a sum over spins, and whose correlation sees only the total ∇n and τ.

A meta-GGA magnifies any mismatch between ∇n and τ a thousandfold. In a nearly empty spin, and in
vacuum, both are mostly noise, and the spikes that follow in the potential bind false levels. Here
neither enters the correlation spin by spin, and each part is switched off where its density is.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.xc.libxc import LibxcTerm

# (n_s (spins, n), the total σ (1, n), the total τ (1, n)) -> [e, de/dn_s, de/dσ, de/dτ]
OfTotals = Callable[[Array, Array, Array], list[Array]]

# Electrons/bohr³ between which a part is switched on. An atom loses about 1e-7 Ha below them.
_OFF = 1e-8
_ON = 1e-6
_EMPTY = 4e-3  # of the density: a spin with less has next to no say in the energy
_LEAST_BY_TAU = -0.2  # in such a spin
_MINORITY = 1e-6  # the least share of one spin: the potential of an empty one is infinite
_LEAST_DENSITY = 1e-11  # above those at which Libxc cuts its functionals off


def is_separable(terms: Sequence[LibxcTerm]) -> bool:
    """Whether no correlation notices how ∇n and τ are shared between the spins.

    It is tested at a trial point.
    """
    if any(len(term.provides) != 1 for term in terms):
        return False
    density = np.array([[0.3, 0.3], [0.1, 0.1]])
    up, down = np.array([[0.3, 0.25], [0.1, 0.15]])
    sigma = np.array([up * up, up * down, down * down])
    tau = np.array([[0.6, 0.5], [0.2, 0.3]])
    energies = [term(density, sigma, tau)[0] for term in terms if "correlation" in term.provides]
    return all(abs(first - second) < 1e-12 for first, second in energies)


def evaluate_separably(
    terms: Sequence[LibxcTerm], density: Array, gradient: Array, tau: Array
) -> list[Array]:
    """e, and its derivatives by n_s (spins, n), by ∇n_s (spins, 3, n) and by τ_s (spins, n)."""
    exchange = partial(_sum, [term for term in terms if "exchange" in term.provides])
    correlation = partial(_sum, [term for term in terms if "correlation" in term.provides])
    if len(density) == 1:
        return _switched(partial(_sum, terms), density, gradient[0], tau[0])
    energy, *by_totals = _switched(correlation, density, gradient.sum(0), tau.sum(0))
    by_spin = [np.broadcast_to(each, (2, *each.shape[1:])).copy() for each in by_totals]
    for spin in range(2):  # E_x[n↑, n↓] = (E_x[2 n↑] + E_x[2 n↓]) / 2
        own, *slopes = _switched(exchange, 2 * density[[spin]], 2 * gradient[spin], 2 * tau[spin])
        energy += own / 2
        for total, slope in zip(by_spin, slopes, strict=True):
            total[spin] += slope[0]
    return [energy, *_with_positive_mass(density, gradient.sum(0), *by_spin)]


def _with_positive_mass(
    density: Array, gradient: Array, by_density: Array, by_gradient: Array, by_tau: Array
) -> list[Array]:
    """The derivatives, with those of τ - τ_W added where an empty spin's de/dτ is too negative.

    Below -1 it would make that spin's kinetic energy negative.
    """
    total = np.maximum(density.sum(0), _OFF)
    emptiness = np.clip(2 - density / (_EMPTY * total), 0, 1)
    added = emptiness * np.maximum(_LEAST_BY_TAU - by_tau, 0)
    slope = gradient / total
    by_density = by_density + added * np.einsum("in,in->n", slope, slope) / 8
    return [by_density, by_gradient - added[:, None] * slope / 4, by_tau + added]


def _switched(part: OfTotals, density: Array, gradient: Array, tau: Array) -> list[Array]:
    """The part times a smooth step in log n. Below a spin's least share, it goes on linearly."""
    total = density.sum(0)
    values = [
        np.zeros(shape) for shape in (len(tau), density.shape, (1, 3, len(tau)), (1, len(tau)))
    ]
    at = np.flatnonzero(total > _OFF)
    if not len(at):
        return values
    density, gradient, total = density[:, at], gradient[:, at], total[at]
    raised = np.maximum(density, np.maximum(_MINORITY * total, _LEAST_DENSITY))
    sigma = np.einsum("in,in->n", gradient, gradient)
    energy, by_density, by_sigma, by_tau = _mirrored(part, raised, sigma[None], tau[None, at])
    energy += np.einsum("sn,sn->n", by_density, density - raised)
    x = np.minimum(np.log(total / _OFF) / np.log(_ON / _OFF), 1)
    switch = x**2 * (3 - 2 * x)
    slope = 6 * x * (1 - x) / (total * np.log(_ON / _OFF))
    values[0][at] = switch * energy
    values[1][:, at] = switch * by_density + slope * energy
    values[2][0][:, at] = 2 * switch * by_sigma * gradient
    values[3][:, at] = switch * by_tau
    return values


def _mirrored(part: OfTotals, density: Array, sigma: Array, tau: Array) -> list[Array]:
    """With e(τ) = 2 e(τ_W) - e(2 τ_W - τ) below τ_W, for the reason given in functional.py."""
    total = density.sum(0)
    bound = sigma / (8 * total)
    values = part(density, sigma, np.maximum(tau, bound))
    at = np.flatnonzero(tau < bound)
    if len(at):
        beyond = part(density[:, at], sigma[:, at], 2 * bound[:, at] - tau[:, at])
        by_bound = 2 * (values[3][:, at] - beyond[3])
        for value, other in zip(values, beyond, strict=True):
            value[..., at] = 2 * value[..., at] - other
        values[1][:, at] -= by_bound * bound[:, at] / total[at]
        values[2][:, at] += by_bound / (8 * total[at])
        values[3][:, at] = beyond[3]
    return values


def _sum(terms: Sequence[LibxcTerm], density: Array, sigma: Array, tau: Array) -> list[Array]:
    """Of the terms, which are given each spin's share of the totals."""
    shares = density / density.sum(0)
    products = shares**2 if len(density) == 1 else shares[[0, 0, 1]] * shares[[0, 1, 1]]
    values = [np.zeros(each.shape) for each in (tau[0], density, sigma, tau)]
    for term in terms:
        energy, by_density, by_sigma, by_tau = term(density, products * sigma, shares * tau)
        values[0] += energy
        values[1] += by_density
        values[2] += (products * by_sigma).sum(0)
        values[3] += (shares * by_tau).sum(0)
    return values
