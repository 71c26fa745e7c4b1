"""From functions on a radial grid to a potential of smooth functions with finite ranges."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import PufeWarning
from pufe_mpi.potentials.configurations import next_shell, shells_from_counts
from pufe_mpi.potentials.formats.parsing import MAX_L, Damaged, check_charge, unsupported
from pufe_mpi.potentials.pseudopotential import (
    AtomicOrbital,
    Channel,
    Pseudopotential,
    offering_spin_orbit,
)
from pufe_mpi.potentials.radii import fingerprint, reach
from pufe_mpi.potentials.tails import MAX_RADIUS, ORBITAL_EDGE, ORBITAL_TAIL, edge, noise_onset

# Ha bohr³, ∫|V + Z/r| d³r that is dropped; times the valence density, it bounds the energy lost
LOCAL_TAIL = 2e-5
CORE_TAIL = 1e-6  # core electrons that are dropped
PROJECTOR_TAIL = 1e-6  # r p(r) at the cut, relative to its peak
_LOCAL_EDGE = 0.25  # bohr: half the width over which the local potential's cut is spread
_SHORT_EDGE = 0.05  # bohr: likewise for projectors and core densities
_KNOT_SPACING = 0.008  # bohr; a logarithmic grid's crowded inner points would only amplify rounding
_SPLINE_DEGREE = 5
_DOUBTFUL_TAIL = 0.01  # a larger |r V + Z| at the end of the table gets a warning
_WRONG_TAIL = 0.2  # and one larger than this is refused


@dataclass(frozen=True)
class ProjectorTables:
    """`projectors[i]` is r p_i(r), with l = `momenta[i]`. They are coupled by h + k L·S, in Ha."""

    momenta: Sequence[int]
    projectors: Array  # (projectors, points)
    coupling: Array  # h (projectors, projectors)
    spin_orbit: Array | None = None  # k


@dataclass(frozen=True)
class OrbitalTable:
    label: str  # as the file has it
    l: int
    occupation: float  # negative for a state that is not to be used
    values: Array  # r R(r)


@dataclass(frozen=True)
class Tables:
    """A potential on the grid r, in Ha. Spin-orbit runs take `relativistic` for `scalar`."""

    symbol: str
    charge: float
    r: Array
    local: Array
    scalar: ProjectorTables
    core_density: Array | None
    functional: str | None
    electrons_by_l: Sequence[float]
    relativistic: ProjectorTables | None = None
    orbitals: Sequence[OrbitalTable] = ()
    core_kinetic_density: Array | None = None
    scalar_notes: tuple[str, ...] = ()


def tabulated_potential(tables: Tables, name: str) -> Pseudopotential:
    """The potential that interpolates the tables."""
    t = tables
    scalar = tables.scalar
    check_charge(t.symbol, t.charge)
    _check_grid(t.r)
    channels = _channels(t.r, scalar)
    local, notes = _local(t, name)
    core = _core(t.r, t.core_density)
    tau = _core(t.r, t.core_kinetic_density)
    numbers = [
        t.charge,
        t.r,
        t.local,
        scalar.momenta,
        scalar.projectors,
        scalar.coupling,
        t.core_density if core else (),
    ]
    extras = [
        t.core_kinetic_density if tau else (),
        *(np.r_[o.l, o.occupation, o.values] for o in t.orbitals),
    ]
    potential = Pseudopotential(
        symbol=t.symbol,
        name=name,
        fingerprint=fingerprint(t.symbol, numbers),
        charge=float(t.charge),
        local=local,
        local_radius=local.radius,
        channels=channels,
        core_density=core,
        core_radius=core.radius if core else 0.0,
        functional=t.functional,
        valence=shells_from_counts(t.symbol, t.charge, t.electrons_by_l) or None,
        tabulated=True,
        notes=notes,
        core_kinetic_density=tau,
        core_kinetic_radius=tau.radius if tau else 0.0,
        extras_fingerprint=fingerprint(" ".join(orbital.label for orbital in t.orbitals), extras),
    )
    potential = replace(potential, orbitals=_orbitals(t, potential))
    if t.relativistic:
        potential = offering_spin_orbit(potential, _channels(t.r, t.relativistic))
    return replace(potential, notes=t.scalar_notes + notes)


class _Spline:
    """r^l times an even quintic spline up to `cut`, and -charge / r beyond.

    The jump between the two is spread over cut ± `width`.
    """

    def __init__(
        self, r: Array, values: Array, cut: float, width: float, l: int = 0, charge: float = 0.0
    ) -> None:
        knots = _knots(r)
        knots = knots[: max(np.searchsorted(r[knots], cut - 1e-9) + 1, _SPLINE_DEGREE)]
        self._x = r[knots]
        self._y = values[knots] / r[knots] ** l
        self._cut = cut
        self._width = min(width, cut)
        self._l = l
        self._charge = charge
        self.radius = cut + self._width

    @cached_property
    def _even(self) -> Callable[[Array | float], Array]:
        # slow to import, and an atom from the cache does without
        from scipy.interpolate import make_interp_spline

        x = self._x
        y = self._y
        return make_interp_spline(np.r_[-x[::-1], x], np.r_[y[::-1], y], k=_SPLINE_DEGREE)

    @cached_property
    def _jump(self) -> Array:
        return self._cut**self._l * self._even(self._cut) + self._charge / self._cut

    def __call__(self, r: Array) -> Array:
        inner = np.minimum(r, self._cut)
        joined = np.where(
            r <= self._cut,
            inner**self._l * self._even(inner) - self._jump,
            -self._charge / np.maximum(r, self._cut),
        )
        return joined + self._jump * edge((r - self._cut) / self._width)


def _knots(r: Array) -> Array:
    """Indices of the first grid point in each interval of _KNOT_SPACING, but the origin's."""
    intervals, first = np.unique(np.floor(r / _KNOT_SPACING), return_index=True)
    return first[intervals > 0]


def _tail_start(r: Array, integrand: Array, tolerance: float, end: float) -> float:
    """The least radius beyond which ∫|integrand| dr, up to `end`, is within the tolerance."""
    weights = np.gradient(r) * (r <= end)
    remainder = np.cumsum((np.abs(integrand) * weights)[::-1])[::-1]
    return min(reach(r, remainder, tolerance), end)


def _end(r: Array, values: Array) -> float:
    """Where the rows of `values` stop: files pad a function that they have cut with zeros."""
    last = np.flatnonzero(np.atleast_2d(values).any(axis=0))[-1]
    return float(np.clip(r[last], _SHORT_EDGE, MAX_RADIUS))


def _local(t: Tables, name: str) -> tuple[_Spline, tuple[str, ...]]:
    """The local potential without the noise in its tail, and a note if there was any."""
    deviation = t.r * t.local + t.charge
    end = min(t.r[-1], MAX_RADIUS)
    notes: tuple[str, ...] = ()
    if onset := noise_onset(t.r, deviation, end):
        size = np.abs(deviation[(t.r > onset) & (t.r <= end)]).max(initial=0)
        end = t.r[t.r <= onset + 1e-9][-1]
        notes = (
            f"its local potential is noise beyond {end:.2f} bohr (|rV + Z| up to {size:.1e}); "
            "-Z/r is used there",
        )
    _check_tail(t, deviation, end, name)
    cut = _tail_start(t.r, 4 * np.pi * t.r * deviation, LOCAL_TAIL, end)
    return _Spline(t.r, t.local, max(cut, _LOCAL_EDGE), _LOCAL_EDGE, charge=t.charge), notes


def _core(r: Array, density: Array | None) -> _Spline | None:
    if density is None or not density.any():
        return None
    cut = _tail_start(r, 4 * np.pi * r**2 * density, CORE_TAIL, _end(r, density))
    return _Spline(r, density, max(cut, _SHORT_EDGE), _SHORT_EDGE)


def _channels(r: Array, t: ProjectorTables) -> tuple[Channel, ...]:
    _check_coupling(np.array(t.momenta), t.coupling)
    return tuple(channel for l in range(MAX_L + 1) if (channel := _channel(r, t, l)))


def _channel(r: Array, t: ProjectorTables, l: int) -> Channel | None:
    both = np.array([t.coupling, 0 * t.coupling if t.spin_orbit is None else t.spin_orbit])
    used = [
        i for i, m in enumerate(t.momenta) if m == l and both[:, i].any() and t.projectors[i].any()
    ]
    if not used:
        return None
    rows = t.projectors[used]
    cut = min(max(reach(r, u, PROJECTOR_TAIL * np.abs(u).max()) for u in rows), _end(r, rows))
    projectors = tuple(_Spline(r, _over_r(r, u), cut, _SHORT_EDGE, l) for u in rows)
    h, k = ((matrix + matrix.T)[np.ix_(used, used)] / 2 for matrix in both)
    return Channel(l, projectors, h, projectors[0].radius, k if k.any() else None)


def _over_r(r: Array, values: Array) -> Array:
    return values / np.maximum(r, _KNOT_SPACING)  # points nearer the origin are no knots


def _orbitals(t: Tables, potential: Pseudopotential) -> tuple[AtomicOrbital, ...]:
    """The file's orbitals, cut where Quantum ESPRESSO's integrals end.

    That is at the first point past 10 bohr, or at the one before if the count would be even.
    """
    end = t.r[min(int(np.sum(t.r <= MAX_RADIUS)), len(t.r) - 1) // 2 * 2]
    orbitals: dict[str, AtomicOrbital] = {}
    for table in t.orbitals:
        u = table.values
        l = table.l
        label = table.label.lower()
        if table.occupation < 0 or l > MAX_L or not u.any():
            continue
        if label in orbitals or not re.fullmatch(f"[{l + 1}-9]{'spdf'[l]}", label):
            label = next_shell(potential, l, orbitals)
        cut = np.clip(reach(t.r, u, ORBITAL_TAIL * np.abs(u).max()), ORBITAL_EDGE, end)
        spline = _Spline(t.r, _over_r(t.r, u), cut, ORBITAL_EDGE, l)
        orbitals[label] = AtomicOrbital(label, l, table.occupation, spline, spline.radius)
    return tuple(orbitals.values())


def _check_grid(r: Array) -> None:
    if r[0] < 0 or np.any(np.diff(r) <= 0):
        raise Damaged("its radial grid does not increase")
    if r[0] > 0.1 or r[-1] < 1 or len(_knots(r[r <= MAX_RADIUS])) < 4 * _SPLINE_DEGREE:
        raise Damaged(
            f"its radial grid of {len(r)} points from {r[0]:g} to {r[-1]:g} bohr "
            "cannot hold a potential"
        )


def _check_coupling(momenta: Array, coupling: Array) -> None:
    if np.any(momenta > MAX_L):
        raise unsupported("a potential with projectors beyond f")
    allowed = np.where(momenta[:, None] == momenta, coupling.T, 0.0)
    if np.any(np.abs(coupling - allowed) > 1e-6 * np.abs(coupling).max(initial=0)):
        raise Damaged("its matrix D_ij is not symmetric, or couples different angular momenta")


def _check_tail(t: Tables, deviation: Array, radius: float, name: str) -> None:
    end = np.flatnonzero(t.r <= radius)[-1]
    r = t.r[end]
    finding = f"r V(r) is {r * t.local[end]:.4g} at {r:.3g} bohr, where it should be {-t.charge:g}"
    if abs(deviation[end]) > _WRONG_TAIL:
        raise Damaged(f"its local potential does not fit its valence charge: {finding}")
    if abs(deviation[end]) > _DOUBTFUL_TAIL:
        message = (
            f"{name}: {finding}; energies will depend on this cut, so prefer another potential"
        )
        warnings.warn(message, PufeWarning, stacklevel=2)
