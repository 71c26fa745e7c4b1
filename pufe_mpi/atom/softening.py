"""Takes from a tabulated potential the wavenumbers that no orbital feels, as a cutoff does.

Such potentials have kinks at their core radii, which barely change the energy but cost many
quadrature points.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.atom.pseudoatom import PseudoAtom, solve_atom
from pufe_mpi.errors import ConvergenceError
from pufe_mpi.kernels.spline import STEP, RadialSpline, knots
from pufe_mpi.potentials.pseudopotential import Pseudopotential
from pufe_mpi.potentials.radii import reach
from pufe_mpi.potentials.tails import fade
from pufe_mpi.xc.functional import get_functional

_LOST = 3e-7  # Ha: the free atom's kinetic energy above the cutoff
_HARMLESS = 5e-6  # Ha: the most that its energy may change
_EDGE = 3.0  # 1/bohr: the width of the filter's edge; a sharper one lengthens the projectors
_SPREAD = 2.0  # bohr: how far that edge can spread a function
_WAVE_STEP = 0.2  # 1/bohr: fine enough for functions of up to 15 bohr
_PROJECTOR_FADE = 0.2  # bohr: a filtered projector is brought to zero over this last stretch
_LOCAL_FADE = 1.0  # bohr: likewise, the filter's change of the local potential
_CUTOFF_FACTORS = np.array([1, 1.25, 1.6])  # tried in turn, until the filter is harmless
_SHORTEST_LOCAL = 4.5  # bohr: where erf(r) is 1


@cache
def solved_atom(potential: Pseudopotential, xc: str) -> PseudoAtom:
    """The atom, in a softened potential if that is harmless. The crystal uses that potential."""
    if get_functional(xc).needs_tau:
        plain = solved_atom(potential, "pbe")
        try:
            return solve_atom(plain.potential, xc, field=plain.field)
        except ConvergenceError:
            return plain  # it only shapes the basis, whose error is estimated anyway
    atom = solve_atom(potential, xc)
    if potential.tabulated:
        energy = atom.energy + _missed_at_kinks(atom)
        for cutoff in (_highest_wavenumber(atom) + _EDGE) * _CUTOFF_FACTORS:
            softened = solve_atom(_filtered(potential, cutoff), xc, field=atom.field)
            if abs(softened.energy - energy) < _HARMLESS:
                return softened
    return atom


def _missed_at_kinks(atom: PseudoAtom) -> float:
    """What a much finer radial quadrature adds to the potential energy: up to 1e-4 Ha."""
    space = atom.space
    potential = atom.potential
    coefficients = np.array([orbital.weighted for orbital in atom.orbitals])
    momenta = np.array([orbital.l for orbital in atom.orbitals])

    def energy(r: Array, weights: Array) -> float:
        radial = coefficients @ space.sample(r).T
        weighted = radial * weights * r * r
        total = np.sum(weighted * radial * potential.local(r))
        for channel in potential.channels:
            overlaps = weighted[momenta == channel.l] @ channel.sample(r).T
            total += np.sum(overlaps @ channel.coupling * overlaps)
        return float(total)

    return energy(*space.quadrature(parts=8)) - energy(space.r, space.weights)


def _bessel(l: int, q: Array, r: Array) -> Array:
    from scipy.special import spherical_jn

    return np.sqrt(2 / np.pi) * spherical_jn(l, np.outer(q, r))


def _highest_wavenumber(atom: PseudoAtom) -> float:
    """Above it, the orbitals have next to no kinetic energy."""
    r = np.arange(1, 480) * 0.025
    q = np.arange(0.5, 120) * 0.5
    sample = (r[0] * r * r * np.exp(-((r / 7) ** 8)))[:, None] * atom.space.sample(r)
    energies = np.zeros(len(q))
    for orbital in atom.orbitals:
        transform = _bessel(orbital.l, q, r) @ (sample @ orbital.coefficients)
        energies += orbital.occupation * (q**2 * transform) ** 2 / 2
    energy_above = np.cumsum(energies[::-1])[::-1] * (q[1] - q[0])
    return reach(q, energy_above, _LOST)


def _filtered(potential: Pseudopotential, cutoff: float) -> Pseudopotential:
    from scipy.special import erf, erfc

    q = np.arange(_WAVE_STEP / 2, cutoff + 4 * _EDGE, _WAVE_STEP)
    passed = _WAVE_STEP * q**2 * erfc((q - cutoff) / _EDGE) / 2

    def low_pass(l: int, r: Array, samples: Array) -> Array:
        bessel = _bessel(l, q, r)
        return (STEP * r**2 * samples) @ bessel.T * passed @ bessel

    channels = []
    for channel in potential.channels:
        r = knots(channel.radius + _SPREAD)
        rows = low_pass(channel.l, r, channel.sample(r))
        radius = max(reach(r, r * row, 1e-6 * np.abs(r * row).max()) for row in rows)
        rows = rows[:, r <= radius]
        rise = 1 - fade((r[r <= radius] - radius) / _PROJECTOR_FADE)
        projectors = tuple(RadialSpline(channel.l, row - row[-1] * rise) for row in rows)
        channels.append(replace(channel, projectors=projectors, radius=radius))
    radius = max(potential.local_radius, _SHORTEST_LOCAL)
    r = knots(radius + _SPREAD)
    smooth = -potential.charge * erf(r + 1e-12) / (r + 1e-12)
    rest = potential.local(r) - smooth
    change = (low_pass(0, r, rest) - rest) * fade((r - radius) / _LOCAL_FADE)
    inner = RadialSpline(0, smooth + rest + change)

    def local(r: Array) -> Array:
        return np.where(r <= radius, inner(r), -potential.charge / np.maximum(r, radius))

    return replace(potential, local=local, local_radius=radius, channels=tuple(channels))
