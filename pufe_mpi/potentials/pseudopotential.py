"""A separable norm-conserving pseudopotential, whatever table or file it came from."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.potentials.radii import fingerprint

RadialFunction = Callable[[Array], Array]  # smooth, finite and defined for every r >= 0, in bohr


@dataclass(frozen=True, eq=False)
class Channel:
    """Σ_m Σ_ij |p_i Y_lm> h_ij <p_j Y_lm|.

    `projectors` are the p_i(r), not r p_i, and `coupling` is h, in Ha.
    With `spin_orbit` k, h + k L·S stands for h, where S = σ / 2. h is then the average over j, and
    may be singular.
    """

    l: int
    projectors: tuple[RadialFunction, ...]
    coupling: Array
    radius: float  # the projectors are negligible beyond it
    spin_orbit: Array | None = None

    def sample(self, r: Array) -> Array:
        """The projectors at the radii `r`, one to a row."""
        return np.array([projector(r) for projector in self.projectors])


@dataclass(frozen=True, eq=False)
class AtomicOrbital:
    """A pseudo-atomic orbital R(r) Y_lm that came with the potential."""

    label: str  # such as "3d"
    l: int
    occupation: float
    function: RadialFunction
    radius: float  # it is zero beyond


@dataclass(frozen=True, eq=False)
class Pseudopotential:
    """V = local(r) + the channels, for an ion of `charge` valence electrons.

    As read, it is scalar. If it `has_spin_orbit`, `relativistic` is the potential to use in a run
    with that coupling.
    """

    symbol: str
    name: str  # the built-in name, or the file's absolute path
    fingerprint: str  # a hash of the numbers, which keys caches and saved states
    charge: float
    local: RadialFunction
    local_radius: float  # beyond it, local(r) = -charge / r
    channels: tuple[Channel, ...]  # at most one for each l, none of them empty
    # electrons / bohr³, added to the density in the functional
    core_density: RadialFunction | None = None
    core_radius: float = 0.0
    # "lda", "pbe", or another name, if the source says what it was made for
    functional: str | None = None
    # (n, l, electrons), if the source says
    valence: tuple[tuple[int, int, float], ...] | None = None
    tabulated: bool = False  # interpolated from a radial grid, and not a formula
    notes: tuple[str, ...] = ()  # for the log: where the file was not taken as it stands
    orbitals: tuple[AtomicOrbital, ...] = ()
    # τ = ½ Σ |∇ψ|² of the model core, in Ha / bohr³
    core_kinetic_density: RadialFunction | None = None
    core_kinetic_radius: float = 0.0
    # of the orbitals and τ, which saved states leave out of `fingerprint`
    extras_fingerprint: str = ""
    has_spin_orbit: bool = False  # the source gives the spin-orbit terms
    relativistic: "Pseudopotential | None" = None


def offering_spin_orbit(scalar: Pseudopotential, channels: tuple[Channel, ...]) -> Pseudopotential:
    """`scalar`, with a relativistic form that has these channels and a fingerprint of its own."""
    matrices = [
        m for channel in channels for m in (channel.coupling, channel.spin_orbit) if m is not None
    ]
    scalar = replace(scalar, has_spin_orbit=True)
    relativistic = replace(
        scalar, channels=channels, fingerprint=fingerprint(scalar.fingerprint, matrices)
    )
    return replace(scalar, relativistic=relativistic)


def averaging_shift(scalar: Pseudopotential) -> float:
    """The most that a level differs from its average over j in the relativistic form.

    It is in Ha, and to first order. A potential with no orbitals is probed with r^l exp(-r).
    """
    if scalar.relativistic is None:
        return 0.0
    r = 0.01 * np.arange(1000)
    if scalar.orbitals:
        probes = [(orbital.l, orbital.function(r)) for orbital in scalar.orbitals]
    else:
        probes = [(l, r**l * np.exp(-r)) for l in (1, 2, 3)]

    def level(potential: Pseudopotential, l: int, radial: Array) -> float:
        weights = r[1] * r * r * radial
        for channel in potential.channels:
            if channel.l == l:
                overlaps = channel.sample(r) @ weights
                return float(overlaps @ channel.coupling @ overlaps / (weights @ radial))
        return 0.0

    return max(abs(level(scalar, *probe) - level(scalar.relativistic, *probe)) for probe in probes)
