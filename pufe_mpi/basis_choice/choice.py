"""From an accuracy, the atoms and the cell to a recipe."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.atom.softening import solved_atom
from pufe_mpi.atom.species import ORBITAL_RADIUS, Species
from pufe_mpi.basis.recipe import Recipe, Shell
from pufe_mpi.basis_choice import constants as fitted
from pufe_mpi.basis_choice.radial_fit import fit_shells
from pufe_mpi.cache import cached
from pufe_mpi.kernels.spline import RadialSpline, knots
from pufe_mpi.mesh.shapes import serendipity
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.grid_ladder import repeating_axes
from pufe_mpi.model.lattice import neighbour_pairs
from pufe_mpi.model.limits import MAX_POISSON_ORDER
from pufe_mpi.model.settings import BasisSettings, Model, Radii
from pufe_mpi.parallel import Comm, share_out
from pufe_mpi.potentials.pseudopotential import Pseudopotential
from pufe_mpi.reading.elements import atomic_number

_PAPER_CUTOFF = 6.0  # bohr: r_c of the orbitals that hats multiply
_NEIGHBOURS = 8.0  # bohr


def is_automatic(settings: BasisSettings) -> bool:
    """Whether the functions are left to `accuracy`, so that they may be refined."""
    chosen = (
        settings.mesh,
        settings.order,
        settings.support_radius,
        settings.cutoff_radius,
        settings.orbital_tolerance,
        settings.fitted_spacing,
    )
    return settings.enrichment in (None, "tied") and all(value is None for value in chosen)


def bonding(atoms: Sequence[Species]) -> float:
    """The error grows with the electrons that bond. This goes up to 1, or further for a large
    cell's open shells."""
    shares = np.minimum([atom.outer_electrons / fitted.FULL_SHELL for atom in atoms], 1)
    most, enough = fitted.OPEN_SHELLS
    open_share = sum(map(_has_open_shell, atoms)) / len(atoms) * (len(atoms) > fitted.LARGE_CELL)
    return float(np.mean(shares**fitted.BONDING_POWER) * most ** min(open_share / enough, 1))


def _has_open_shell(atom: Species) -> bool:
    return any(
        0 < held < {"d": 10, "f": 14}.get(label[-1], 0)
        for label, held in atom.atomic_occupations.items()
    )


def nearness(crystal: Crystal) -> float:
    """From 1, in most solids, to 32 in water. It is rounded, so that small moves and strains seldom
    change it."""
    usual, most = fitted.NEARNESS
    vectors = neighbour_pairs(crystal.cell, crystal.scaled_positions, _NEIGHBOURS)[2]
    distances = np.linalg.norm(vectors, axis=1) * _rounding(crystal.cell)
    mean = np.sum(distances**-6.0) / len(crystal.symbols)
    return float(2 ** np.round(np.log2(np.clip(mean / usual, 1, most))))


def is_large(crystal: Crystal) -> bool:
    return len(crystal.symbols) > fitted.LARGE_CELL


def _tightness(aim: float) -> float:
    """From 0 for a loose aim to 1 for a tight one."""
    return float(
        np.clip(np.log(fitted.LOOSE_AIM / aim) / np.log(fitted.LOOSE_AIM / fitted.TIGHT_AIM), 0, 1)
    )


def resolve(
    settings: BasisSettings, crystal: Crystal, bonds: float, temperature: float, aim: float
) -> BasisSettings:
    """Fill in what `settings` leave open, for an error of `aim` Ha/atom; `bonds` is the atoms'
    `bonding`."""
    cell = crystal.cell
    symbols = crystal.symbols
    enrichment = settings.enrichment or ("tied" if settings.support_radius is None else "local")
    lengths = _effective_lengths(cell) * (1 if settings.mesh else _rounding(cell))
    near = nearness(crystal)
    tightness = _tightness(aim)
    fewer = 1.0
    finer = max(near / fitted.SHORT_BONDS[0], 1) ** (fitted.SHORT_BONDS[1] * (1 - tightness))
    if is_large(crystal) and enrichment == "tied":
        a, b, c = fitted.LARGE_CELL_SHIFT
        finer = finer * a**tightness
        fewer = b / near**c
    wavenumber = _wavenumber(
        aim, bonds * near**fitted.NEARNESS_POWER, temperature, enrichment, finer
    )
    # A lattice sum takes its Bloch phase from the hats alone, so it needs the small elements of a
    # low order.
    orders = (
        [settings.order]
        if settings.order
        else [3]
        if enrichment == "lattice-sum"
        else fitted.ORDERS
    )
    order, mesh = _cheapest(
        orders, settings.mesh, lengths * wavenumber, crystal, temperature, tightness
    )
    spacing = float(np.max(lengths / mesh))
    digits = np.log10(1e-3 / aim)
    poisson_order = (
        np.ceil(spacing * (fitted.POISSON[0] + fitted.POISSON[1] * digits)) + fitted.POISSON[2]
    )
    share, by_aim, by_bonding = fitted.ORBITAL_GAIN
    gain = fewer * share * aim * (aim / 1e-3) ** by_aim / bonds**by_bonding
    gain /= near if repeating_axes(crystal).all() else max(near, fitted.SURFACE)
    if crystal.moment_vectors.any() and aim < fitted.MAGNETIC[1]:
        gain /= fitted.MAGNETIC[0]
    plateau, least_share = fitted.QUADRATURE_FOR_FORCES
    quadrature = min(fitted.QUADRATURE_SHARE * aim, max(plateau, least_share * aim))
    if max(map(atomic_number, set(symbols))) >= fitted.FIRST_HEAVY:
        quadrature = min(quadrature, fitted.HEAVY_QUADRATURE[0] * aim ** fitted.HEAVY_QUADRATURE[1])
    quadrature = float(np.clip(quadrature, *fitted.QUADRATURE_LIMITS))
    # Rounding keeps the functions the same under small strains, and lets the cache serve other
    # cells.
    steps = np.round(fitted.SPACING_STEPS * np.log(lengths / mesh).mean())
    support_radius = settings.support_radius
    if support_radius is None and enrichment in ("local", "lattice-sum"):
        support_radius = round(fitted.SUPPORT[0] + fitted.SUPPORT[1] * spacing, 2)
    return replace(
        settings,
        mesh=(mesh[0], mesh[1], mesh[2]),
        order=order,
        enrichment=enrichment,
        support_radius=support_radius,
        orbital_tolerance=settings.orbital_tolerance or float(f"{gain:.1g}"),
        fitted_spacing=settings.fitted_spacing
        or round(float(np.exp(steps / fitted.SPACING_STEPS)), 4),
        quadrature_tolerance=settings.quadrature_tolerance or float(f"{quadrature:.1g}"),
        poisson_order=settings.poisson_order or int(np.clip(poisson_order, 2, MAX_POISSON_ORDER)),
    )


def _cheapest(
    orders: Sequence[int],
    given: Sequence[int] | None,
    phases: Array,
    crystal: Crystal,
    temperature: float,
    tightness: float,
) -> tuple[int, tuple[int, ...]]:
    """The order and mesh for waves that gain `phases` along the cell's edges.

    High orders fill the matrices, few elements cannot be shared out, and each atom in one
    multiplies its points. Hot matter spends its time on the many bands, and so on the functions
    alone.
    """
    (overhead, by_order, by_heat) = fitted.COST
    atoms = len(crystal.symbols)
    large = is_large(crystal)
    choices = []
    an_element, an_atom = fitted.LARGE_CELL_COST if large else (0, 0)
    for order in orders:
        needed = phases * (1 - fitted.SPARE_LENGTH * large) / _phase(order)
        mesh = given or np.ceil(needed - fitted.SPARE_ELEMENT).clip(1).astype(int)
        elements = np.prod(mesh)
        coarseness = np.max(phases / mesh) / _phase(order)
        crowding = by_order**order * (1 + atoms / elements) ** (2 - tightness * large)
        functions = (elements + overhead) * (
            serendipity(order).per_node + an_element
        ) + an_atom * atoms
        cost = functions * crowding ** (1 / (1 + by_heat * temperature))
        choices.append((max(coarseness, fitted.COARSENESS), cost, order, tuple(map(int, mesh))))
    return min(choices)[2:]


def _effective_lengths(cell: Array) -> Array:
    """The cell's edges, lengthened as it is oblique: serendipity elements are weakest along their
    long diagonal."""
    lengths = np.linalg.norm(cell, axis=1)
    diagonals = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]]) @ (
        cell / lengths[:, None]
    )
    return lengths * np.mean((diagonals**2).sum(1) ** 4 / 81) ** (1 / 8)


def _rounding(cell: Array) -> float:
    """The factor that rounds a small cell's size, so that separate runs at nearby volumes mostly
    get one basis."""
    size = np.cbrt(abs(np.linalg.det(cell)))
    ratio = fitted.SIZE_RATIO
    return (
        ratio ** np.round(np.log(size) / np.log(ratio)) / size
        if size < fitted.LARGEST_ROUNDED_SIZE
        else 1.0
    )


def _phase(order: int) -> float:
    """The phase across an element of the wave that it holds to 0.1% in energy."""
    return fitted.PHASE_PER_ORDER * (order - fitted.PHASE_OFFSET)


def _wavenumber(
    aim: float, bonds: float, temperature: float, enrichment: str, finer: float = 1.0
) -> float:
    """The wavenumber, in 1/bohr, up to which the polynomials must be good. Hot electrons are fast
    ones."""
    cold = (
        fitted.WAVENUMBER
        * (1e-3 * bonds / aim) ** fitted.WAVENUMBER_POWER
        * fitted.WAVENUMBER_FACTORS[enrichment]
    )
    a, b, c = fitted.HEAT
    hot2 = (
        (a + b * temperature)
        * temperature
        * np.log((c + temperature**3) / min(aim, fitted.LOOSEST_HOT_AIM))
    )
    return float(np.sqrt((finer * cold) ** 2 + hot2))


def make_recipe(
    settings: BasisSettings, model: Model, species: Mapping[str, Species], comm: Comm
) -> Recipe:
    """The recipe that resolved `settings` describe."""
    assert settings.mesh and settings.order and settings.enrichment and settings.poisson_order
    assert settings.orbital_tolerance and settings.fitted_spacing and settings.quadrature_tolerance
    symbols = list(species)
    order = settings.order
    spacing = settings.fitted_spacing
    tolerance = settings.orbital_tolerance
    # The elements must hold a function's fading edge, and a tighter tolerance needs a gentler one.
    width = float(np.clip(fitted.EDGE_PHASE * spacing / _phase(order), *fitted.EDGE_WIDTHS))
    (a, b, c) = fitted.RADIUS_GROWTH
    usual = min(
        width * float(np.clip(1 + a * np.log10(b / tolerance), 1, c)), fitted.LONGEST_RADIUS
    )

    def shells(index: int) -> tuple[Shell, ...]:
        symbol = symbols[index]
        if settings.enrichment != "tied":
            return (
                ()
                if settings.enrichment == "none"
                else _orbital_shells(settings, symbol, species[symbol])
            )
        longest = min(_radius(settings.cutoff_radius, symbol, None, usual), 12.0)
        radii = round(min(width, longest) / 2, 2), round(longest, 2)
        splines = _fitted(model.potentials[symbol], model, order, spacing, radii, tolerance)
        # neighbours then reach equally far
        return tuple(map(Shell, sorted(splines, key=lambda each: each.radius)))

    by_element = dict(zip(symbols, share_out(comm, len(symbols), shells), strict=True))
    return Recipe(
        settings.mesh,
        order,
        settings.enrichment,
        by_element,
        settings.quadrature_tolerance,
        settings.poisson_order,
    )


def _fitted(
    potential: Pseudopotential,
    model: Model,
    order: int,
    spacing: float,
    radii: tuple[float, float],
    tolerance: float,
) -> list[RadialSpline]:
    numbers = (round(model.temperature * 20) / 20, order, spacing, radii, tolerance)
    key = ("shells", potential.fingerprint, potential.symbol, model.xc, numbers)
    return cached(key, lambda: fit_shells(solved_atom(potential, model.xc), *numbers))


def _orbital_shells(settings: BasisSettings, symbol: str, species: Species) -> tuple[Shell, ...]:
    """The paper's enrichments: each atomic orbital times a cutoff function."""
    shells = []
    for label, orbital in species.orbitals.items():
        cutoff = _radius(settings.cutoff_radius, symbol, label, _PAPER_CUTOFF)
        support = _radius(settings.support_radius, symbol, label, 3.5)
        if support > 0:
            shells.append(
                Shell(truncated(orbital, min(cutoff, ORBITAL_RADIUS)), min(support, cutoff))
            )
    return tuple(shells)


def truncated(orbital: RadialSpline, radius: float) -> RadialSpline:
    """The orbital times Pask and Sukumar's C³ cutoff function."""
    r = knots(radius)
    x = np.minimum(r / radius, 1)
    return RadialSpline(orbital.l, orbital(r) * (1 + x**4 * (-35 + x * (84 + x * (-70 + 20 * x)))))


def _radius(radii: Radii | None, symbol: str, label: str | None, default: float) -> float:
    """The entry for an orbital, or with no `label` the largest of the element's."""
    entry = radii.get(symbol) if isinstance(radii, Mapping) else radii
    if isinstance(entry, Mapping):
        entry = max(entry.values(), default=None) if label is None else entry.get(label)
    return default if entry is None else float(entry)
