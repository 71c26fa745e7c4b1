"""What the solid needs of one kind of atom, as splines."""

from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.atom.deformations import (
    confined_states,
    empty_shells,
    outer_electrons,
    outer_orbitals,
)
from pufe_mpi.atom.pseudoatom import PseudoAtom
from pufe_mpi.atom.softening import solved_atom
from pufe_mpi.atom.tau import core_tau, shells_tau
from pufe_mpi.cache import cached
from pufe_mpi.kernels.spline import STEP, RadialSpline, knots, spherical
from pufe_mpi.potentials.configurations import next_shell
from pufe_mpi.potentials.pseudopotential import Channel, Pseudopotential
from pufe_mpi.potentials.radii import reach
from pufe_mpi.potentials.tails import MAX_RADIUS, ORBITAL_EDGE, ORBITAL_TAIL, edge
from pufe_mpi.xc.functional import get_functional

# bohr: the reference density's; a larger one costs time, a smaller leaves more to Poisson
NEUTRAL_RADIUS = 4.5
ORBITAL_RADIUS = 25.0  # bohr: as far as the atomic orbitals are kept
_PROBE_RADIUS = 3.5  # bohr: beyond it an atom's energy density is smooth
_BOUND = -0.02  # Ha: an empty level above it is too diffuse to count as an atomic orbital
_WEAKEST = 1e-6  # Ha: a normalised combination of projectors with less coupling is dropped


@dataclass(frozen=True, eq=False)
class Species:
    """Spherical functions are given as shells, whose R Y_00 is the function.

    The nonlocal term is Σ_ij Σ_mm' |p_i Y_m> (δ_ij δ_mm' strengths_i + spin_orbit_ij <m|L·S|m'>)
    <p_j Y_m'|, where p are the `projectors`; atom/spin_orbit.py writes it out as a matrix.

    `atomic_orbitals` are for DFT+U and projections, as Quantum ESPRESSO defines them: the file's
    own in its order, or else the pseudo-atom's. They are normalised, then averaged over j and cut
    at 10 bohr, so that their norms may fall short of 1; they are not to be normalised again.
    `orbitals` are the pseudo-atom's, for the basis.
    """

    charge: float
    outer_electrons: float
    density: RadialSpline  # n_a, of finite range, holding `charge` electrons
    free_density: RadialSpline  # the free atom's own, less the last of its tail
    tau: RadialSpline  # n_a times the free atom's kinetic energy per electron
    unpaired: RadialSpline  # the shape of one unpaired electron
    neutral_potential: RadialSpline  # v_a = V_loc + V_H[n_a]
    self_energy: float  # ½ (n_a|n_a)
    core: RadialSpline | None
    projectors: tuple[RadialSpline, ...]
    strengths: tuple[float, ...]  # Ha; with spin-orbit terms, some may be zero
    # (shells, shells), symmetric, in Ha, zero between different l; None if all would be zero
    spin_orbit: Array | None
    atomic_orbitals: dict[str, RadialSpline]  # by label, such as "3d"
    atomic_occupations: dict[str, float]  # their electrons in the free atom
    orbitals: dict[str, RadialSpline]
    # by wavenumber 0, 1, 2, ...: the energy in the valence shells' multipoles above it
    anisotropy: Array
    # energy densities, of the atom and of its confined states
    probes: tuple[RadialSpline, RadialSpline]
    rule_probes: tuple[RadialSpline, RadialSpline]  # those that the quadrature is sized for


def species_of(potential: Pseudopotential, xc: str) -> Species:
    """From the cache if it is there. A potential with spin-orbit terms has a key of its own."""
    key = (
        "species",
        potential.fingerprint,
        potential.extras_fingerprint,
        potential.valence,
        potential.symbol,
        xc,
    )
    # A meta-GGA adds faint ripples, which would take many times the points. The quadrature's
    # correction meets them.
    smooth = species_of(potential, "pbe").probes if get_functional(xc).needs_tau else None
    return cached(key, lambda: _species(solved_atom(potential, xc), xc, smooth))


def _species(
    atom: PseudoAtom, xc: str, rule_probes: tuple[RadialSpline, RadialSpline] | None
) -> Species:
    potential = atom.potential
    r = knots(NEUTRAL_RADIUS)
    sample = atom.space.sample(r)
    shells = np.array(
        [(sample @ orbital.coefficients) ** 2 / (4 * np.pi) for orbital in atom.orbitals]
    )
    occupations = np.array([orbital.occupation for orbital in atom.orbitals])
    valence = occupations @ shells
    density = _confine(valence, potential.charge)
    # A moment sits in the open shells, and most of all in those of high l.
    holes = np.array([orbital.holes for orbital in atom.orbitals])
    preference = np.exp([min(orbital.l, 3) for orbital in atom.orbitals])
    unpaired = occupations * (holes * preference + 1e-6)
    far = knots(max(NEUTRAL_RADIUS, potential.local_radius))
    hartree = np.concatenate([_hartree(density), potential.charge / far[len(r) :]])
    core = potential.core_density
    projectors, strengths, spin_orbit = _diagonal_projectors(potential)
    atomic = _atomic_orbitals(atom)
    neutral_potential = potential.local(far) + hartree
    probes = _probes(atom, xc, valence, neutral_potential)
    return Species(
        charge=potential.charge,
        outer_electrons=outer_electrons(atom),
        density=spherical(density),
        free_density=_free_density(atom),
        tau=spherical(density * _valence_tau(atom, r) / (valence + 1e-12)),
        unpaired=spherical(_confine(unpaired @ shells / unpaired.sum(), 1.0)),
        neutral_potential=spherical(neutral_potential),
        self_energy=volume_integral(density * hartree[: len(r)]) / 2,
        core=None if core is None else spherical(core(knots(potential.core_radius))),
        projectors=projectors,
        strengths=strengths,
        spin_orbit=spin_orbit,
        atomic_orbitals={label: spline for label, (spline, _) in atomic.items()},
        atomic_occupations={label: electrons for label, (_, electrons) in atomic.items()},
        orbitals=_orbitals(atom),
        anisotropy=_anisotropy(atom),
        probes=probes,
        rule_probes=rule_probes or probes,
    )


def volume_integral(samples: Array) -> float:
    """∫ f 4π r² dr from the knots. The plain sum suits an even f that ends smoothly."""
    return float(4 * np.pi * STEP**3 * samples @ np.arange(len(samples)) ** 2)


def _confine(density: Array, charge: float) -> Array:
    """Cut the tail and put its charge back smoothly, leaving the part near the nucleus alone."""
    x2 = np.linspace(0, 1, len(density)) ** 2
    kept = density * (1 - x2**3) ** 4
    bump = x2 * (1 - x2) ** 4
    return kept + (charge - volume_integral(kept)) / volume_integral(bump) * bump


def _free_density(atom: PseudoAtom) -> RadialSpline:
    r = knots(ORBITAL_RADIUS)
    sample = atom.space.sample(r)
    density = np.sum(
        [each.occupation * (sample @ each.coefficients) ** 2 for each in atom.orbitals], 0
    )
    end = np.count_nonzero(STEP * np.cumsum((density * r * r)[::-1]) > 3e-4)  # electrons beyond
    return spherical((density[:end] - density[end - 1]) / (4 * np.pi))


def _valence_tau(atom: PseudoAtom, r: Array) -> Array:
    sample = atom.space.sample(knots(r[-1] + 0.2))
    shells = [
        RadialSpline(orbital.l, np.sqrt(orbital.occupation) * (sample @ orbital.coefficients))
        for orbital in atom.orbitals
    ]
    return shells_tau(shells, r)


def _hartree(density: Array) -> Array:
    """Numerov's method for (r V)'' = -4π r n, with r V = 0 at the origin and constant outside."""
    r = STEP * np.arange(len(density))
    source = 4 * np.pi * r * density
    source[1:-1] += np.diff(source, 2) / 12
    r_times_v = STEP**2 * np.cumsum(np.cumsum(source[::-1])[::-1][1:])
    v = r_times_v / r[1:]
    at_origin = (15 * v[0] - 6 * v[1] + v[2]) / 10  # of the even quartic through these three
    return np.concatenate([[at_origin], v])


def _diagonal_projectors(
    potential: Pseudopotential,
) -> tuple[tuple[RadialSpline, ...], tuple[float, ...], Array | None]:
    """The combinations of projectors in which h is diagonal, that diagonal, and k."""
    splines: list[RadialSpline] = []
    strengths: list[float] = []
    size = sum(len(channel.projectors) for channel in potential.channels)
    spin_orbit = np.zeros((size, size))
    for channel in potential.channels:
        rows, h, k = _independent(channel)
        values, vectors = np.linalg.eigh(h)
        kept = (values != 0) | k.any()
        values = values[kept]
        vectors = vectors[:, kept]
        block = slice(len(splines), len(splines) + kept.sum())
        spin_orbit[block, block] = vectors.T @ k @ vectors
        splines += [RadialSpline(channel.l, samples) for samples in vectors.T @ rows]
        strengths += values.tolist()
    spin_orbit = spin_orbit[: len(splines), : len(splines)]
    return tuple(splines), tuple(strengths), spin_orbit if spin_orbit.any() else None


def _independent(channel: Channel) -> tuple[Array, Array, Array]:
    """Linearly independent projectors on the knots, with their h and k.

    Separate projectors for k, as in psp8, span little that those of h do not.
    """
    r = knots(channel.radius)
    rows = channel.sample(r)
    if channel.spin_orbit is None:
        return rows, channel.coupling, 0 * channel.coupling
    directions, norms, _ = np.linalg.svd(rows * r * np.sqrt(STEP), full_matrices=False)
    scaled = directions * norms
    h = scaled.T @ channel.coupling @ scaled
    k = scaled.T @ channel.spin_orbit @ scaled
    kept = np.abs(np.hstack([h, k])).max(axis=1) > _WEAKEST
    orthonormal = (directions[:, kept] / norms[kept]).T @ rows
    return orthonormal, h[np.ix_(kept, kept)], k[np.ix_(kept, kept)]


def _atomic_orbitals(atom: PseudoAtom) -> dict[str, tuple[RadialSpline, float]]:
    """The file's orbitals or else the pseudo-atom's, each with its electrons.

    The pseudo-atom's include bound empty shells: d, f, and any l below the occupied ones.
    """
    if given := atom.potential.orbitals:
        return {o.label: (RadialSpline.of(o.function, o.radius, o.l), o.occupation) for o in given}
    shells = {
        orbital.label: (orbital.l, orbital.coefficients, orbital.occupation)
        for orbital in atom.orbitals
    }
    momenta = {orbital.l for orbital in atom.orbitals}
    for l in sorted({*range(max(momenta)), 2, 3} - momenta):
        energies, vectors = np.linalg.eigh(atom.hamiltonian(l))
        if energies[0] < _BOUND:
            shells[next_shell(atom.potential, l, shells)] = l, vectors[:, 0], 0.0
    r = knots(MAX_RADIUS + ORBITAL_EDGE)
    sample = atom.space.sample(r)
    orbitals = {}
    for label, (l, coefficients, electrons) in shells.items():
        radial = sample @ coefficients
        cut = min(reach(r, r * radial, ORBITAL_TAIL * np.abs(r * radial).max()), MAX_RADIUS)
        radial *= np.sign(radial @ r) * edge((r - cut) / ORBITAL_EDGE)
        orbitals[label] = RadialSpline(l, radial[: len(knots(cut + ORBITAL_EDGE))]), electrons
    return orbitals


def _orbitals(atom: PseudoAtom) -> dict[str, RadialSpline]:
    """The occupied orbitals, and the lowest of each empty l below theirs, as a lanthanide's d."""
    sample = atom.space.sample(knots(ORBITAL_RADIUS))
    orbitals = {
        orbital.label: RadialSpline(orbital.l, sample @ orbital.coefficients)
        for orbital in atom.orbitals
    }
    momenta = {orbital.l for orbital in atom.orbitals}
    period = max(int(label[:-1]) for label in orbitals)
    for l in sorted(set(range(max(momenta))) - momenta):
        lowest = np.linalg.eigh(atom.hamiltonian(l))[1][:, 0]
        orbitals[f"{period - max(l - 1, 0)}{'spdf'[l]}"] = RadialSpline(l, sample @ lowest)
    return orbitals


def _anisotropy(atom: PseudoAtom) -> Array:
    """By wavenumber, the energy above it if each shell's top multipole held half its charge.

    The shells are those that bond, and those that a crystal may fill.
    """
    from scipy.special import spherical_jn

    r = knots(NEUTRAL_RADIUS)[::4]
    q = np.arange(80.0)
    sample = atom.space.sample(r)
    volumes = r[1] * r * r * np.exp(-12 * (r / r[-1]) ** 4)
    shells = [(orbital.l, orbital.weighted) for orbital in outer_orbitals(atom)]
    power = np.zeros(len(q))
    for l, coefficients in [*shells, *empty_shells(atom)]:
        # an s shell's dipole vanishes at the nucleus
        shape = (sample @ coefficients) ** 2 * (1 if l else np.tanh(r))
        power += (spherical_jn(max(2 * l, 1), np.outer(q, r)) @ (volumes * shape) / 2) ** 2
    return np.cumsum((asymmetry_kernel(q) * power * q**2 / (2 * np.pi**2))[::-1])[::-1]


def asymmetry_kernel(wavenumbers: Array) -> Array:
    """Half the exchange kernel, with a gradient term: a stray δn costs this times ∫ δn²."""
    return 0.05 * (1 + wavenumbers**2 / 50)


def _energy_density(atom: PseudoAtom, states: list[tuple[int, Array]], potential: Array) -> Array:
    """Σ ½|∇ψ|² + (V - ε) ψ² + 2 ψ V_nl ψ over `states`.

    To first order, its quadrature error is that of the energy.
    """
    r = knots(_PROBE_RADIUS)
    space = atom.space
    sample = space.sample(r)
    result = np.zeros(len(r))
    for l, coefficients in states:
        radial = sample @ coefficients
        slope = RadialSpline(l, radial).slope(np.minimum(r, r[-2]))
        over_r = np.concatenate([slope[:1], radial[1:] / r[1:]])
        energy = coefficients @ atom.hamiltonian(l) @ coefficients / (coefficients @ coefficients)
        result += (slope**2 + l * (l + 1) * over_r**2) / 2 + (potential - energy) * radial**2
        for channel in (channel for channel in atom.potential.channels if channel.l == l):
            overlaps = [
                (p(space.r) * space.r * space.weights) @ (space.values @ coefficients)
                for p in channel.projectors
            ]
            applied = (channel.coupling @ overlaps) @ channel.sample(r)
            result += 2 * radial * applied
    return result / (4 * np.pi)


def _probes(
    atom: PseudoAtom, xc: str, density: Array, potential: Array
) -> tuple[RadialSpline, RadialSpline]:
    """The energy densities of the free and the confined atom, without their smooth tails.

    `density` and the electrostatic `potential` are the atom's, on the knots.
    """
    r = knots(_PROBE_RADIUS)
    core = atom.potential.core_density
    density = density[: len(r)] + (0 if core is None else core(r))
    potential = potential[: len(r)]
    gradient = np.outer([1, 0, 0], RadialSpline(0, density).slope(np.minimum(r, r[-2])))
    occupied = [(orbital.l, orbital.weighted) for orbital in atom.orbitals]
    tau = _valence_tau(atom, r) + core_tau(atom.potential)(r) / np.sqrt(4 * np.pi)
    free = _energy_density(atom, occupied, potential)
    free += get_functional(xc).evaluate(density[None], gradient[None], tau[None]).energy
    confined = _energy_density(atom, list(confined_states(atom, 0.0)), potential)
    window = np.exp(-16 * (r / _PROBE_RADIUS) ** 4)
    return spherical(window * free), spherical(window * confined)
