"""From an accuracy, the atoms and the cell to a recipe."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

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
from pufe_mpi.model.lattice import atoms_near
from pufe_mpi.model.limits import MAX_POISSON_ORDER
from pufe_mpi.model.settings import BasisSettings, Model, Radii
from pufe_mpi.parallel import Comm, share_out
from pufe_mpi.reading.elements import atomic_number

_PAPER_CUTOFF = 6.0  # bohr: r_c of the orbitals that hats multiply
_PAPER_SUPPORT = 3.5  # bohr: their r_e
_LONGEST_FITTED = 12.0  # bohr, whatever cutoff is given: the radial fit has no room for more
_NEIGHBOURS = 8.0  # bohr: farther atoms polarise nothing
_BATCH_PAIRS = 5000  # about so many pairs of neighbours are listed at once
_SHELL_CAPACITIES = {"d": 10, "f": 14}
_TEMPERATURE_STEPS = 20  # to a hartree, in the temperature that radial functions are fitted for
_DIAGONALS = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]])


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
    """How much the atoms bond: up to 1, or further for the open shells of a large cell."""
    shares = np.minimum([atom.outer_electrons / fitted.FULL_SHELL for atom in atoms], 1)
    mean = float(np.mean(shares**fitted.BONDING_POWER))
    if len(atoms) <= fitted.LARGE_CELL:
        return mean
    open_share = sum(map(_has_open_shell, atoms)) / len(atoms)
    return float(mean * fitted.OPEN_SHELL_BONDING ** min(open_share / fitted.OPEN_SHELL_SHARE, 1))


def _has_open_shell(atom: Species) -> bool:
    occupations = atom.atomic_occupations.items()
    return any(0 < held < _SHELL_CAPACITIES.get(label[-1], 0) for label, held in occupations)


def _polarisation(crystal: Crystal) -> float:
    """How much close neighbours deform the atoms: from 1, in most solids, to 32 in water.

    It is rounded, so that small moves and strains seldom change it.
    """
    positions = crystal.scaled_positions
    scale = _size_rounding(crystal.cell)
    neighbours = 4 * np.pi / 3 * _NEIGHBOURS**3 * len(positions) / crystal.volume
    batch = int(np.ceil(_BATCH_PAIRS / neighbours))
    ratio = 0.0
    for first in range(0, len(positions), batch):
        centres = positions[first : first + batch]
        vectors = atoms_near(crystal.cell, centres, positions, _NEIGHBOURS)[2]
        distances = scale * np.linalg.norm(vectors, axis=1)
        neighbour_sum = np.sum(distances[distances > 1e-9] ** -6.0)
        ratio += neighbour_sum / len(positions) / fitted.USUAL_NEIGHBOUR_SUM
        if ratio >= fitted.MOST_POLARISATION:  # which spares a dense cell its countless pairs
            return fitted.MOST_POLARISATION
    return float(2 ** np.round(np.log2(max(ratio, 1))))


def is_large(crystal: Crystal) -> bool:
    return len(crystal.symbols) > fitted.LARGE_CELL


@dataclass(frozen=True, eq=False)
class _Demand:
    """What a basis is chosen for. `aim` is in Ha/atom, and `temperature` is kT in Ha."""

    crystal: Crystal
    enrichment: str
    bonding: float
    polarisation: float
    temperature: float
    aim: float

    @property
    def tightness(self) -> float:
        """From 0 for a loose aim to 1 for a tight one."""
        span = np.log(fitted.LOOSE_AIM / fitted.TIGHT_AIM)
        return float(np.clip(np.log(fitted.LOOSE_AIM / self.aim) / span, 0, 1))

    @property
    def favours_polynomials(self) -> bool:
        """Whether the enrichments' integrals cost so much that polynomials should do more."""
        return is_large(self.crystal) and self.enrichment == "tied"


def resolve(
    settings: BasisSettings, crystal: Crystal, bonds: float, temperature: float, aim: float
) -> BasisSettings:
    """Fill in what `settings` leave open, for an error of `aim` Ha/atom.

    `bonds` is the atoms' `bonding`.
    """
    enrichment = settings.enrichment or ("tied" if settings.support_radius is None else "local")
    demand = _Demand(crystal, enrichment, bonds, _polarisation(crystal), temperature, aim)
    lengths = _effective_lengths(crystal.cell)
    if not settings.mesh:
        lengths *= _size_rounding(crystal.cell)
    order, mesh = _cheapest_elements(settings, demand, lengths * _wavenumber(demand))
    spacings = lengths / mesh
    widest = float(spacings.max())
    support_radius = settings.support_radius
    if support_radius is None and enrichment in ("local", "lattice-sum"):
        support_radius = round(fitted.SUPPORT_LENGTH + fitted.SUPPORT_ELEMENTS * widest, 2)
    return replace(
        settings,
        mesh=(mesh[0], mesh[1], mesh[2]),
        order=order,
        enrichment=enrichment,
        support_radius=support_radius,
        orbital_tolerance=settings.orbital_tolerance or _one_digit(_least_gain(demand)),
        fitted_spacing=settings.fitted_spacing or _rounded_spacing(spacings),
        quadrature_tolerance=settings.quadrature_tolerance or _one_digit(_quadrature(demand)),
        poisson_order=settings.poisson_order or _poisson_order(widest, aim),
    )


def _wavenumber(demand: _Demand) -> float:
    """The wavenumber, in 1/bohr, up to which the polynomials must be good."""
    bonds = demand.bonding * demand.polarisation**fitted.POLARISATION_POWER
    cold = fitted.WAVENUMBER * (fitted.USUAL_AIM * bonds / demand.aim) ** fitted.WAVENUMBER_POWER
    cold *= fitted.WAVENUMBER_FACTORS[demand.enrichment]

    shortness = max(demand.polarisation / fitted.SHORT_BOND_POLARISATION, 1)
    growth = shortness ** (fitted.SHORT_BOND_POWER * (1 - demand.tightness))
    if demand.favours_polynomials:
        growth *= fitted.LARGE_CELL_WAVENUMBER**demand.tightness

    # Hot electrons are fast ones.
    temperature = demand.temperature
    hot_aim = min(demand.aim, fitted.LOOSEST_HOT_AIM)
    tail = np.log((fitted.HEAT_ERROR + temperature**3) / hot_aim)
    hot_squared = (fitted.HEAT + fitted.HEAT_GROWTH * temperature) * temperature * tail
    return float(np.sqrt((growth * cold) ** 2 + hot_squared))


def _cheapest_elements(
    settings: BasisSettings, demand: _Demand, phases: Array
) -> tuple[int, tuple[int, ...]]:
    """The order and mesh for waves that gain `phases` along the cell's edges."""
    orders: Sequence[int] = fitted.ORDERS
    if settings.order:
        orders = [settings.order]
    elif demand.enrichment == "lattice-sum":
        orders = [fitted.LATTICE_SUM_ORDER]
    spare_length = fitted.SPARE_LENGTH if is_large(demand.crystal) else 0.0
    candidates = []
    for order in orders:
        needed = phases * (1 - spare_length) / _phase(order)
        mesh = settings.mesh or np.ceil(needed - fitted.SPARE_ELEMENT).clip(1).astype(int)
        coarseness = max(np.max(phases / mesh) / _phase(order), fitted.COARSENESS)
        cost = _cost(demand, order, int(np.prod(mesh)))
        candidates.append((coarseness, cost, order, tuple(map(int, mesh))))
    return min(candidates)[2:]


def _cost(demand: _Demand, order: int, elements: int) -> float:
    """High orders fill the matrices, and each atom in an element multiplies its points.

    Few elements cannot be shared out. Hot matter spends its time on the many bands, and so on the
    functions alone.
    """
    atoms = len(demand.crystal.symbols)
    charged_elements = elements + fitted.OVERHEAD_ELEMENTS
    functions = charged_elements * serendipity(order).per_node
    crowding_power = 2.0
    if is_large(demand.crystal):
        functions += charged_elements * fitted.LARGE_CELL_ELEMENT_COST
        functions += atoms * fitted.LARGE_CELL_ATOM_COST
        crowding_power -= demand.tightness  # at a tight aim its enrichments are short
    a_function = fitted.COST_PER_ORDER**order * (1 + atoms / elements) ** crowding_power
    relief = 1 + fitted.COST_RELIEF_BY_HEAT * demand.temperature
    return float(functions * a_function ** (1 / relief))


def _least_gain(demand: _Demand) -> float:
    """The energy, in Ha, that a radial function must win."""
    aim = demand.aim
    polarisation = demand.polarisation
    share = fitted.GAIN_SHARE
    if demand.favours_polynomials:
        share *= fitted.LARGE_CELL_GAIN / polarisation**fitted.LARGE_CELL_POLARISATION_POWER
    gain = share * aim * (aim / fitted.USUAL_AIM) ** fitted.GAIN_AIM_POWER
    gain /= demand.bonding**fitted.GAIN_BONDING_POWER
    if not repeating_axes(demand.crystal).all():
        polarisation = max(polarisation, fitted.SURFACE_POLARISATION)
    gain /= polarisation
    if demand.crystal.moment_vectors.any() and aim < fitted.MAGNETIC_AIM:
        gain /= fitted.MAGNETIC_DIVISOR
    return float(gain)


def _quadrature(demand: _Demand) -> float:
    """The quadrature's tolerance, in Ha."""
    aim = demand.aim
    for_forces = max(fitted.QUADRATURE_PLATEAU, fitted.LEAST_QUADRATURE_SHARE * aim)
    tolerance = min(fitted.QUADRATURE_SHARE * aim, for_forces)
    if max(map(atomic_number, set(demand.crystal.symbols))) >= fitted.FIRST_HEAVY:
        tolerance = min(tolerance, fitted.HEAVY_QUADRATURE * aim**fitted.HEAVY_QUADRATURE_POWER)
    return float(np.clip(tolerance, fitted.TIGHTEST_QUADRATURE, fitted.LOOSEST_QUADRATURE))


def _poisson_order(spacing: float, aim: float) -> int:
    digits = np.log10(fitted.USUAL_AIM / aim)
    orders_a_bohr = fitted.POISSON_ORDERS_A_BOHR + fitted.POISSON_ORDERS_A_DIGIT * digits
    order = np.ceil(spacing * orders_a_bohr) + fitted.POISSON_EXTRA_ORDERS
    return int(np.clip(order, 2, MAX_POISSON_ORDER))


def _rounded_spacing(spacings: Array) -> float:
    """Rounding keeps the functions under small strains, and lets the cache serve other cells."""
    steps = np.round(fitted.SPACING_STEPS * np.log(spacings).mean())
    return round(float(np.exp(steps / fitted.SPACING_STEPS)), 4)


def _one_digit(value: float) -> float:
    return float(f"{value:.1g}")


def _effective_lengths(cell: Array) -> Array:
    """The cell's edges, lengthened if it is oblique: elements are weakest along a long diagonal."""
    lengths = np.linalg.norm(cell, axis=1)
    diagonals = _DIAGONALS @ (cell / lengths[:, None])
    eighth_powers = (diagonals**2).sum(1) ** 4 / 3**4  # relative to a cube's
    return lengths * np.mean(eighth_powers) ** (1 / 8)


def _size_rounding(cell: Array) -> float:
    """The factor that rounds a small cell's size, so that nearby volumes mostly get one basis."""
    size = np.cbrt(abs(np.linalg.det(cell)))
    if size >= fitted.LARGEST_ROUNDED_SIZE:
        return 1.0
    steps = np.round(np.log(size) / np.log(fitted.SIZE_RATIO))
    return float(fitted.SIZE_RATIO**steps / size)


def _phase(order: int) -> float:
    """The phase across an element of the wave that it holds to 0.1% in energy."""
    return fitted.PHASE_PER_ORDER * (order - fitted.PHASE_OFFSET)


def make_recipe(
    settings: BasisSettings, model: Model, species: Mapping[str, Species], comm: Comm
) -> Recipe:
    """The recipe that resolved `settings` describe."""
    assert settings.mesh and settings.order and settings.enrichment and settings.poisson_order
    assert settings.quadrature_tolerance
    symbols = list(species)

    def shells(index: int) -> tuple[Shell, ...]:
        symbol = symbols[index]
        if settings.enrichment == "none":
            return ()
        if settings.enrichment == "tied":
            return _fitted_shells(settings, symbol, model)
        return _orbital_shells(settings, symbol, species[symbol])

    by_element = dict(zip(symbols, share_out(comm, len(symbols), shells), strict=True))
    return Recipe(
        settings.mesh,
        settings.order,
        settings.enrichment,
        by_element,
        settings.quadrature_tolerance,
        settings.poisson_order,
    )


def _fitted_shells(settings: BasisSettings, symbol: str, model: Model) -> tuple[Shell, ...]:
    """The radial functions that best complete the elements, from the shortest to the longest."""
    order = settings.order
    spacing = settings.fitted_spacing
    gain = settings.orbital_tolerance
    assert order and spacing and gain
    # The elements must hold a function's fading edge, and a smaller gain needs a gentler one.
    edge = fitted.EDGE_PHASE * spacing / _phase(order)
    edge = float(np.clip(edge, fitted.NARROWEST_EDGE, fitted.WIDEST_EDGE))
    edges = 1 + fitted.EDGES_A_DIGIT * np.log10(fitted.ONE_EDGE_GAIN / gain)
    usual = min(edge * float(np.clip(edges, 1, fitted.MOST_EDGES)), fitted.LONGEST_RADIUS)
    longest = min(_radius(settings.cutoff_radius, symbol, None, usual), _LONGEST_FITTED)
    radii = round(min(edge, longest) / 2, 2), round(longest, 2)

    potential = model.potentials[symbol]
    temperature = round(model.temperature * _TEMPERATURE_STEPS) / _TEMPERATURE_STEPS
    numbers = (temperature, order, spacing, radii, gain)
    key = ("shells", potential.fingerprint, potential.symbol, model.xc, numbers)
    splines = cached(key, lambda: fit_shells(solved_atom(potential, model.xc), *numbers))
    # In this order, neighbouring functions reach about equally far.
    return tuple(map(Shell, sorted(splines, key=lambda spline: spline.radius)))


def _orbital_shells(settings: BasisSettings, symbol: str, species: Species) -> tuple[Shell, ...]:
    """The paper's enrichments: each atomic orbital times a cutoff function."""
    shells = []
    for label, orbital in species.orbitals.items():
        cutoff = _radius(settings.cutoff_radius, symbol, label, _PAPER_CUTOFF)
        support = _radius(settings.support_radius, symbol, label, _PAPER_SUPPORT)
        if support > 0:
            spline = truncated(orbital, min(cutoff, ORBITAL_RADIUS))
            shells.append(Shell(spline, min(support, cutoff)))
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
