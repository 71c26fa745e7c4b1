"""The self-consistent, spherical, unpolarised pseudo-atom."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.atom.radial import RadialSpace
from pufe_mpi.atom.tau import core_tau
from pufe_mpi.errors import ConvergenceError
from pufe_mpi.potentials.configurations import valence_shells
from pufe_mpi.potentials.pseudopotential import Pseudopotential
from pufe_mpi.xc.functional import Functional, get_functional

_WALL_RADIUS = 10.0  # bohr: where the confinement starts
_WALL_STRENGTH = 1e-3  # Ha / bohr³: the confinement is this times (r - radius)³
_TOLERANCE = 1e-7  # Ha: the change in the potential, as a root mean square over the electrons
# A meta-GGA's potential gives way to PBE's in thin tails, where it can be wild, and in its short
# ripples. Those lower an atom's energy by little, but a basis that holds them needs many times the
# quadrature points for its forces.
_THIN = 1e-4  # electrons / bohr³
_RIPPLES = 15.0  # 1/bohr
_MAX_ITERATIONS = 100
_HISTORY = 6  # steps that Anderson's mixing remembers
_DAMPING = 0.6  # the share of the residual that a step takes

_default_space = cache(RadialSpace)


@dataclass(frozen=True, eq=False)
class Orbital:
    """A shell R(r) = space.sample(r) @ coefficients, normalised, its largest lobe positive."""

    label: str
    l: int
    occupation: float
    energy: float
    coefficients: Array

    @property
    def holes(self) -> float:
        return 4 * self.l + 2 - self.occupation

    @property
    def unpaired(self) -> float:
        """The unpaired electrons, by Hund's rule."""
        return min(self.occupation, self.holes)

    @property
    def weighted(self) -> Array:
        """The coefficients times the root of the occupation."""
        return np.sqrt(self.occupation) * self.coefficients


@dataclass(frozen=True, eq=False)
class PseudoAtom:
    """The occupied `orbitals`, their `density` (q,) in electrons / bohr³, and the total `energy`.

    `local_matrix` (n, n) holds the local, Hartree, exchange-correlation and confining potentials;
    `field` (3, q) is the screening that gave it, from which a similar atom can start.
    """

    potential: Pseudopotential
    space: RadialSpace
    orbitals: tuple[Orbital, ...]
    density: Array
    energy: float
    local_matrix: Array
    field: Array
    # of a meta-GGA: how `field` changes for each spin as the open shells polarise
    spin_fields: tuple[Array, ...] = ()

    def hamiltonian(self, l: int) -> Array:
        """The self-consistent Hamiltonian (n, n) for any angular momentum."""
        kinetic = _kinetic_matrix(self.space, l) + _slope_matrix(self.space, l, self.field[2])
        return kinetic + self.nonlocal_matrix(l) + self.local_matrix

    def spin_matrices(self, l: int) -> list[Array]:
        """What `spin_fields` add to the Hamiltonian."""
        return [
            _field_matrix(self.space, each) + _slope_matrix(self.space, l, each[2])
            for each in self.spin_fields
        ]

    def nonlocal_matrix(self, l: int) -> Array:
        """The projector part (n, n) of the Hamiltonian; zero if there is no such channel."""
        return _nonlocal_matrix(self.space, self.potential, l)

    def spin_orbit_matrix(self, l: int) -> Array:
        """The factor (n, n) of L·S, a term that the atom itself omits.

        L·S is l / 2 for j = l + ½, and -(l + 1) / 2 for j = l - ½.
        """
        return _nonlocal_matrix(self.space, self.potential, l, spin_orbit=True)


def solve_atom(
    potential: Pseudopotential,
    xc: str,
    confined: bool = True,
    space: RadialSpace | None = None,
    field: Array | None = None,
) -> PseudoAtom:
    """Solve the Kohn-Sham equations in the potential's valence configuration.

    If `confined`, a soft wall beyond 10 bohr binds every level; it is part of the Hamiltonian and
    the energy.
    """
    space = space or _default_space()
    shells = sorted(valence_shells(potential))
    screening = _Screening(space, potential, get_functional(xc))
    external = potential.local(space.r)
    if confined:
        external = external + _WALL_STRENGTH * np.maximum(space.r - _WALL_RADIUS, 0) ** 3
    external_matrix = space.potential_matrix(external)
    bare = {
        l: _kinetic_matrix(space, l) + _nonlocal_matrix(space, potential, l) + external_matrix
        for l in {l for _, l, _ in shells}
    }
    if field is None:
        field = np.zeros((3, len(space.r)))  # the bare ion binds even the f shells
    fields = []
    residuals = []
    for _ in range(_MAX_ITERATIONS):
        matrix = _field_matrix(space, field)
        hamiltonians = {l: bare[l] + matrix + _slope_matrix(space, l, field[2]) for l in bare}
        orbitals = _occupied_orbitals(space, shells, hamiltonians)
        density = _densities(space, orbitals)
        interaction, output = screening.energy_and_field(density)
        metric = np.sqrt(screening.volumes * density[0] / potential.charge)
        fields.append(field)
        residuals.append(output - field)
        if np.linalg.norm(metric * residuals[-1]) < _TOLERANCE:
            bare_energy = sum(
                orbital.occupation * orbital.coefficients @ bare[orbital.l] @ orbital.coefficients
                for orbital in orbitals
            )
            return PseudoAtom(
                potential=potential,
                space=space,
                orbitals=orbitals,
                density=density[0],
                energy=float(interaction + bare_energy),
                local_matrix=external_matrix + matrix,
                field=field,
                spin_fields=screening.spin_fields(orbitals),
            )
        field = _anderson(np.array(fields[-_HISTORY:]), np.array(residuals[-_HISTORY:]), metric)
    raise ConvergenceError(
        f"the isolated {potential.symbol} atom did not converge with the pseudopotential "
        f'{potential.name} and xc = "{xc}"; try another pseudopotential or functional'
    )


class _Screening:
    """Hartree and exchange-correlation.

    A density is the rows (n, dn/dr, τ), and a field is the energy's derivatives by them.
    """

    def __init__(
        self, space: RadialSpace, potential: Pseudopotential, functional: Functional
    ) -> None:
        self.space = space
        self.functional = functional
        self.volumes = 4 * np.pi * space.r**2 * space.weights
        self.core = np.zeros((3, len(space.r)))
        if (core := potential.core_density) is not None:
            step = 1e-5
            self.core[0] = core(space.r)
            self.core[1] = (core(space.r + step) - core(np.abs(space.r - step))) / (2 * step)
        if functional.needs_tau:
            self.core[2] = core_tau(potential)(space.r) / np.sqrt(4 * np.pi)

    def energy_and_field(self, density: Array) -> tuple[float, Array]:
        e, field = self._exchange_correlation(density)
        hartree = self.space.hartree(density[0])
        field[0] += hartree
        return self.volumes @ (e + 0.5 * hartree * density[0]), field

    def spin_fields(self, orbitals: tuple[Orbital, ...]) -> tuple[Array, ...]:
        """How each spin's field changes with half of Hund's moment.

        A spin's exchange is that of an unpolarised atom with twice its electrons.
        """
        moments = tuple(replace(orbital, occupation=orbital.unpaired / 2) for orbital in orbitals)
        if not (self.functional.needs_tau and any(orbital.unpaired for orbital in orbitals)):
            return ()
        density = _densities(self.space, orbitals)
        moment = _densities(self.space, moments)
        _, unpolarised = self._exchange_correlation(density)
        _, up = self._exchange_correlation(density + moment)
        _, down = self._exchange_correlation(density - moment)
        return up - unpolarised, down - unpolarised

    def _exchange_correlation(self, density: Array) -> tuple[Array, Array]:
        total = density + self.core
        e, field = _local_values(self.functional, total)
        if not self.functional.needs_tau:
            return e, field
        _, pbe = _local_values(get_functional("pbe"), total)
        change = (field - pbe) * total[0] ** 2 / (total[0] ** 2 + _THIN**2)
        momenta = (0, 1, 0)  # the derivative by dn/dr is a vector
        smooth = [_low_pass(self.space, l) @ row for l, row in zip(momenta, change, strict=True)]
        return e, pbe + smooth


def _field_matrix(space: RadialSpace, field: Array) -> Array:
    """∫ [v R_i R_j + h (R_i R_j)'] r² dr."""
    v, h, _ = field
    weighted = (space.weights * (v / 2 - h / space.r))[:, None] * space.values
    half = space.values.T @ (weighted + (space.weights * h)[:, None] * space.slopes)
    return half + half.T


def _local_values(functional: Functional, density: Array) -> tuple[Array, Array]:
    n, slope, tau = density
    e, v, h, a = functional.evaluate(n[None], np.outer([1, 0, 0], slope)[None], tau[None])
    return e, np.array([v[0], 0 * n if h is None else h[0, 0], 0 * n if a is None else a[0]])


@cache
def _low_pass(space: RadialSpace, l: int) -> Array:
    """The matrix (q, q) that takes out wavenumbers above _RIPPLES, near the nucleus."""
    from scipy.special import erfc, spherical_jn

    q = np.arange(0.1, _RIPPLES + 8, 0.2)
    window = np.exp(-((space.r / 4) ** 8))
    bessel = spherical_jn(l, np.outer(q, space.r)) * window
    passed = 0.2 * q * q * erfc((q - _RIPPLES) / 2) / np.pi
    return np.diag(1 - window**2) + (bessel.T * passed) @ (bessel * space.weights * space.r**2)


def _slope_matrix(space: RadialSpace, l: int, weight: Array) -> Array | float:
    """½ ∫ a ∇ψ_i · ∇ψ_j."""
    if not weight.any():
        return 0.0
    slopes = space.slopes - space.values / space.r[:, None]
    radial = slopes.T @ ((space.weights * weight)[:, None] * slopes)
    return (radial + space.potential_matrix(l * (l + 1) * weight / space.r**2)) / 2


@cache
def _kinetic_matrix(space: RadialSpace, l: int) -> Array:
    return space.kinetic + space.potential_matrix(l * (l + 1) / (2 * space.r**2))


def _nonlocal_matrix(
    space: RadialSpace, potential: Pseudopotential, l: int, spin_orbit: bool = False
) -> Array:
    for channel in potential.channels:
        coupling = channel.spin_orbit if spin_orbit else channel.coupling
        if channel.l == l and coupling is not None:
            weighted = [p(space.r) * space.r * space.weights for p in channel.projectors]
            overlaps = np.array(weighted) @ space.values
            return overlaps.T @ coupling @ overlaps
    return np.zeros_like(space.kinetic)


def _occupied_orbitals(
    space: RadialSpace, shells: list[tuple[int, int, float]], hamiltonians: dict[int, Array]
) -> tuple[Orbital, ...]:
    """The shells of each l, which come in order of n, take its lowest levels."""
    levels = {}
    for l, hamiltonian in hamiltonians.items():
        energies, vectors = np.linalg.eigh(hamiltonian)
        levels[l] = zip(energies, vectors.T, strict=True)
    orbitals = []
    for n, l, electrons in shells:
        energy, vector = next(levels[l])
        if electrons > 0:
            u = space.values @ vector
            sign = np.sign(u.max() + u.min())
            label = f"{n}{'spdfg'[l]}"
            orbitals.append(Orbital(label, l, electrons, float(energy), sign * vector))
    return tuple(orbitals)


def _densities(space: RadialSpace, orbitals: tuple[Orbital, ...]) -> Array:
    """The rows (n, dn/dr, τ), from u = r R."""
    coefficients = np.array([orbital.weighted for orbital in orbitals])
    centrifugal = np.array([[orbital.l * (orbital.l + 1)] for orbital in orbitals])
    u = coefficients @ space.values.T
    slope = coefficients @ space.slopes.T - u / space.r
    tau = (slope**2 + centrifugal * (u / space.r) ** 2) / 2
    return np.array([u**2, 2 * u * slope, tau]).sum(axis=1) / (4 * np.pi * space.r**2)


def _anderson(fields: Array, residuals: Array, metric: Array) -> Array:
    """A damped step from the combination of the fields so far that has the least residual."""
    weighted = (metric * residuals).reshape(len(residuals), -1)
    shares = np.linalg.lstsq((weighted[-1] - weighted[:-1]).T, weighted[-1], rcond=1e-10)[0]
    return np.tensordot(np.append(shares, 1 - shares.sum()), fields + _DAMPING * residuals, axes=1)
