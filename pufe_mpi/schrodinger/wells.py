"""A model potential's spherical wells: their splines, bound states and energy densities."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pufe_mpi.arrays import Array
from pufe_mpi.atom.radial import RadialSpace
from pufe_mpi.errors import InputError
from pufe_mpi.kernels.spline import STEP, RadialSpline, knots, spherical

Function = Callable[[Array], ArrayLike]

MAX_RANGE = 25.0  # bohr: of a well, and of its orbitals
_NEGLIGIBLE = 1e-12  # Ha
_SPLINE_TOLERANCE = 1e-5  # of ∫ |V| over space: the most that the spline may miss
_PROBE_RADIUS = 3.5  # bohr: beyond it an orbital is smooth
_END_ZEROS = 32  # knots past a well's range, which the end of its spline needs
_LETTERS = "spdf"


@dataclass(frozen=True, eq=False)
class Well:
    """`potential` maps an array of radii to Ha.

    It is put at each Cartesian row of `positions`, and at their images. Its lowest `shells` bound
    states, each with all its m, are the enrichments. None takes enough to hold the bands.
    """

    potential: Function
    positions: ArrayLike
    shells: int | None = None


@dataclass(frozen=True, eq=False)
class SolvedWell:
    """`orbitals` and `energies` are by label, lowest first. `probes` are as an atom's."""

    potential: RadialSpline
    orbitals: dict[str, RadialSpline]
    energies: dict[str, float]
    probes: tuple[RadialSpline, RadialSpline]


def evaluate(function: Function, argument: Array) -> Array:
    """A user's function at each row of `argument`, checked."""
    try:
        with np.errstate(all="ignore"):
            found = np.asarray(function(argument.copy()))
    except Exception as error:
        raise InputError(
            f"the function raised {type(error).__name__}: {error}; it must take an array"
        ) from error
    if found.shape != argument.shape[:1] or found.dtype.kind not in "fiu":
        raise InputError(
            f"the function maps an array of shape {argument.shape} "
            f"to {found.dtype} of shape {found.shape}; return {len(argument)} real numbers"
        )
    if not np.isfinite(found).all():
        place = argument[np.isfinite(found).argmin()]
        raise InputError(f"the potential is not finite at {place} bohr; soften it")
    return found.astype(float)


def solve_well(well: Well, bands: int, volume: float) -> SolvedWell:
    """`volume` is the cell's, over which a state that is not bound spreads."""
    potential = _spline(well.potential)
    states = _bound_states(potential)
    count = well.shells
    if count is None:
        bands_held = np.cumsum([2 * orbital.l + 1 for _, _, orbital in states])
        count = 1 + int(np.count_nonzero(bands_held < bands))
    elif count > len(states):
        raise InputError(
            f"shells = {count}, but the well binds {len(states)}; "
            "give at most that, or leave it out"
        )
    states = states[:count]
    r = knots(_PROBE_RADIUS)
    density = np.zeros(len(r))
    for energy, _, orbital in states:
        l = orbital.l
        radial = orbital(r)
        slope = orbital.slope(r)
        over_r = np.concatenate([slope[:1], radial[1:] / r[1:]])
        density += (slope**2 + l * (l + 1) * over_r**2) / 2 + (potential(r) - energy) * radial**2
    bound = spherical(np.exp(-16 * (r / _PROBE_RADIUS) ** 4) * density / (4 * np.pi))
    return SolvedWell(
        spherical(potential.samples),
        {label: orbital for _, label, orbital in states},
        {label: energy for energy, label, _ in states},
        (bound, spherical(potential.samples / volume)),
    )


def _spline(function: Function) -> RadialSpline:
    r = knots(MAX_RANGE)
    samples = evaluate(function, r)
    end = int(np.flatnonzero(np.abs(samples) > _NEGLIGIBLE).max(initial=0)) + _END_ZEROS
    if end > len(r):
        raise InputError(
            f"the potential is still {samples[-_END_ZEROS]:.1e} Ha at {r[-_END_ZEROS]:.0f} bohr; "
            "bring it smoothly to zero before that"
        )
    spline = RadialSpline(0, samples[:end])
    between = r[: end - 1] + STEP / 2
    exact = evaluate(function, between)
    missed = np.abs(spline(between) - exact) * between**2
    if missed.sum() > _SPLINE_TOLERANCE * np.abs(exact) @ between**2 + _NEGLIGIBLE:
        raise InputError(
            f"the potential jumps or varies too fast near {between[missed.argmax()]:.2f} bohr "
            f"for samples {STEP} bohr apart; smooth it"
        )
    return spline


def _bound_states(potential: RadialSpline) -> list[tuple[float, str, RadialSpline]]:
    """(ε, label, R) for each ε < 0, lowest first.

    They solve -½ u'' + (V + l(l + 1) / 2r²) u = ε u, with u = r R.
    """
    space = RadialSpace()
    sample = space.sample(knots(MAX_RANGE))
    states = []
    for l, letter in enumerate(_LETTERS):
        effective = potential(space.r) + l * (l + 1) / (2 * space.r**2)
        energies, vectors = np.linalg.eigh(space.kinetic + space.potential_matrix(effective))
        for nodes in np.flatnonzero(energies < 0):
            radial = sample @ vectors[:, nodes]
            radial *= np.sign(radial[np.abs(radial).argmax()])
            states.append(
                (float(energies[nodes]), f"{nodes + l + 1}{letter}", RadialSpline(l, radial))
            )
    return sorted(states, key=lambda state: state[0])
