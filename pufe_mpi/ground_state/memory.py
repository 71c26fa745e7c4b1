"""How much memory a run will need, and how much it may spend on being faster."""

from dataclasses import dataclass, replace

import numpy as np

from pufe_mpi.atom.species import NEUTRAL_RADIUS
from pufe_mpi.bands.strategy import Strategy
from pufe_mpi.basis.crowding import basis_functions, shell_functions
from pufe_mpi.basis.layout import Layout
from pufe_mpi.basis.recipe import Recipe
from pufe_mpi.errors import InputError
from pufe_mpi.kohn_sham.problem import Problem
from pufe_mpi.matrices.discretisation import MOST_KEPT, KeptBytes
from pufe_mpi.memory_limits import PYTHON_BYTES, Limit
from pufe_mpi.mesh.mesh import Mesh
from pufe_mpi.mesh.shapes import serendipity
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.settings import BasisSettings
from pufe_mpi.xc.functional import get_functional

_SMALLER_RUN = "lower basis.mesh, basis.order or solver.bands, or raise basis.accuracy"
# A rank whose fields, matrices and orbitals need less spends up to the rest on tables.
_MODEST_BYTES = 9e8
_MARGIN = 1.4  # under a limit, so many times the estimate is set aside before anything is kept

_USUAL_VOLUME = 5.0  # bohr³ an atom: diamond has 38, and hydrogen at 400 GPa has 8
# Entries of one element's matrices. With a product for each at ten thousand points, a run of ten
# steps takes an hour for every such element.
_MOST_ENTRIES = 3e8

# These are fitted to the peaks of dense cells.
_INDEX_BYTES = 10  # kept, for an entry of an element's overlaps with projectors
_ENTRY_BYTES = 24  # for an entry of the one element that is being integrated
_FUNCTION_BYTES = 25000  # for the kernels' tables of one of its functions, with gradients
_PROJECTOR_BYTES = 10000  # likewise, without
_PAIR_BYTES = 130  # for an image that the search for an atom's neighbours visits

_EXTERIOR_MODES = 60  # about so many more of Poisson's functions along an open axis
_MODE_BYTES = 100  # for each product of such functions, with those of the error estimate


@dataclass(frozen=True)
class Crowding:
    """The mean numbers of basis functions and of projectors on each of so many elements.

    Every periodic image counts, so in a dense cell they far exceed the size of the basis.
    """

    elements: int
    functions: float
    projectors: float

    @classmethod
    def of(cls, problem: Problem, recipe: Recipe) -> "Crowding":
        crystal = problem.crystal
        mesh = Mesh(crystal.cell, recipe.mesh)
        species = problem.species.items()
        shells = {symbol: list(kind.projectors) for symbol, kind in species}
        if problem.model.hubbard:
            for symbol, kind in species:
                shells[symbol] += kind.atomic_orbitals.values()
        functions = basis_functions(recipe, crystal)
        return cls(mesh.size, functions, shell_functions(mesh, crystal, shells))

    @property
    def entries(self) -> float:
        """Of one element's matrices."""
        return self.functions * (self.functions + self.projectors)

    @property
    def work_bytes(self) -> float:
        """What the integrals of one element take while they last."""
        tables = max(_FUNCTION_BYTES * self.functions, _PROJECTOR_BYTES * self.projectors)
        return _ENTRY_BYTES * self.entries + tables


@dataclass(frozen=True)
class Budget:
    """One rank's `peak`, its room for tabulated enrichments, and a strategy that fits."""

    peak: float
    kept: KeptBytes
    strategy: Strategy


def check_polynomials(
    problem: Problem, basis: BasisSettings, bands: int, limit: Limit, ranks: int
) -> None:
    """Refuse a run whose polynomials alone do not fit. It needs no radial functions."""
    assert basis.mesh and basis.order
    shapes = serendipity(basis.order)
    an_element = 8 * len(shapes) ** 2 + 200 * (basis.order + 3) ** 3 + 8 * shapes.per_node * bands
    elements = float(np.prod(basis.mesh, dtype=float))
    limit.require(PYTHON_BYTES + elements * an_element / ranks, _cure(problem.crystal))


def check_crowding(problem: Problem, recipe: Recipe, limit: Limit, ranks: int) -> None:
    """Refuse a run whose elements are reached by too many functions, before any is laid out."""
    crystal = problem.crystal
    crowding = Crowding.of(problem, recipe)
    if crowding.entries > _MOST_ENTRIES:
        cure = _cure(crystal) if _is_dense(crystal) else "raise basis.mesh"
        raise InputError(
            f"about {crowding.functions + crowding.projectors:,.0f} functions of the atoms and "
            f"their periodic images reach each element, too many to integrate; {cure}"
        )
    indices = 4 * crowding.elements * crowding.functions**2 / ranks
    work = max(crowding.work_bytes, _neighbour_bytes(crystal))
    limit.require(PYTHON_BYTES + indices + work, _cure(crystal))


def budget(
    problem: Problem,
    layout: Layout,
    bands: int,
    strategy: Strategy,
    limit: Limit,
    ranks: int,
    keeps_tables: bool,
) -> Budget:
    """Preconditioners and tables are kept as far as they fit. If the rest does not, it refuses."""
    core = _core_bytes(problem, layout, bands, strategy, ranks)
    needed = core + _exterior_bytes(problem, layout.recipe) / ranks
    limit.require(needed, _cure(problem.crystal))
    spare = max(limit.bytes_a_rank - _MARGIN * needed, 0)

    if strategy.factor_bytes > spare:
        strategy = replace(strategy, keep_factors=False)
    factors = strategy.factor_bytes if strategy.keep_factors else 0.0
    spare -= factors

    all_values = 4 * layout.stored_values / ranks if keeps_tables else 0.0
    room_for_gradients = min(MOST_KEPT.gradients, spare)
    gradients = 0.0
    if get_functional(problem.model.xc).needs_tau:
        gradients = min(3 * all_values, room_for_gradients)
    modest = max(_MODEST_BYTES - core - gradients, 0)
    room_for_values = min(MOST_KEPT.values, modest, spare - gradients)
    peak = needed + factors + gradients + min(all_values, room_for_values)
    return Budget(peak, KeptBytes(room_for_values, room_for_gradients), strategy)


def _core_bytes(
    problem: Problem, layout: Layout, bands: int, strategy: Strategy, ranks: int
) -> float:
    """Of one rank: what it holds throughout, and the largest of the things that come and go."""
    model = problem.model
    group = ranks // strategy.groups
    fields = 14 + 18 * model.spin_components
    if get_functional(model.xc).needs_tau:
        fields += 22 * model.spin_components
    on_points = (8 * layout.points * fields + 4 * layout.entries) / ranks
    matrices = (18 + 10 * model.spin_components) * layout.entries / group

    # The matrices' bytes allow for as many projectors on an element as it has functions.
    crowding = Crowding.of(problem, layout.recipe)
    more_projectors = max(crowding.projectors - crowding.functions, 0)
    own_elements = -(-crowding.elements // ranks)
    matrices += _INDEX_BYTES * own_elements * crowding.functions * more_projectors

    scalar = 16 if problem.kpoints.any() or model.spinors else 8
    size = model.spinor_size * layout.space.size
    block = scalar * size * bands / group
    orbitals = block * problem.spins * -(-len(problem.kpoints) // strategy.groups)
    eigensolver = 10 * block
    if strategy.method == "dense":
        eigensolver += 12 * scalar * size**2

    passing = max(eigensolver, crowding.work_bytes, _neighbour_bytes(problem.crystal))
    return PYTHON_BYTES + on_points + matrices + orbitals + passing


def _exterior_bytes(problem: Problem, recipe: Recipe) -> float:
    """Over all ranks, for the potential outside an open box."""
    inside = np.array(recipe.mesh, float) * (recipe.poisson_order + 2)
    modes = np.where(problem.periodic, inside, inside + _EXTERIOR_MODES)
    return _MODE_BYTES * float(modes.prod() - inside.prod())


def _neighbour_bytes(crystal: Crystal) -> float:
    """Every rank lists the pairs of ions whose reference densities overlap."""
    atoms = len(crystal.symbols)
    searched_volume = (3 * 2 * NEUTRAL_RADIUS) ** 3
    return _PAIR_BYTES * atoms**2 * searched_volume / crystal.volume


def _is_dense(crystal: Crystal) -> bool:
    return crystal.volume < _USUAL_VOLUME * len(crystal.symbols)


def _cure(crystal: Crystal) -> str:
    if not _is_dense(crystal):
        return _SMALLER_RUN
    volume = crystal.volume / len(crystal.symbols)
    return (
        f"check structure.cell and its units: it has {volume:.2g} bohr³ for each atom, where "
        "diamond has 38. If that is meant, raise basis.accuracy or lower basis.cutoff_radius"
    )
