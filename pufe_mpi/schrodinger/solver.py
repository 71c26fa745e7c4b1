"""The levels of one particle in a periodic model potential, by the Kohn-Sham runs' solvers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pufe_mpi.arrays import Array
from pufe_mpi.bands.solver import BandSolver
from pufe_mpi.bands.strategy import Strategy, choose_strategy
from pufe_mpi.basis.crowding import basis_functions
from pufe_mpi.basis.hats import make_space
from pufe_mpi.basis.layout import make_layout
from pufe_mpi.basis.recipe import Recipe, Shell
from pufe_mpi.basis_choice.choice import truncated
from pufe_mpi.kohn_sham.operators import KineticEnergy, Local, OperatorSum
from pufe_mpi.matrices import petsc
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.memory_limits import PYTHON_BYTES, tightest_limit
from pufe_mpi.mesh.grid import Grid
from pufe_mpi.mesh.placement import Superposition
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.lattice import reduction
from pufe_mpi.model.settings import SolverSettings
from pufe_mpi.parallel import Comm, Teams, together
from pufe_mpi.precision import Precision
from pufe_mpi.reading.values import concerning
from pufe_mpi.schrodinger.input import ModelProblem, from_keywords
from pufe_mpi.schrodinger.wells import Function, SolvedWell, Well, evaluate, solve_well
from pufe_mpi.startup import one_thread
from pufe_mpi.workflows.library import communicator

__all__ = ["Levels", "Well", "find_levels", "solve_schrodinger"]

_TOLERANCE = 1e-10  # Ha a band, of the eigensolver
_FINER_QUADRATURE = 0.01  # of the tolerance, in the estimate's solve
_FINER_ORDERS = 2  # likewise; symmetry can make the very next order useless
# The basis is laid out around at least one site.
_NO_WELL = {"none": Well(np.zeros_like, np.zeros((1, 3)))}

_ENTRY_BYTES = 50  # for each entry of the element matrices
_POINT_BYTES = 100  # for each quadrature point
_COEFFICIENT_BYTES = 100  # for each entry of the eigensolver's vectors, or of a dense matrix
_SMALLER_RUN = (
    'lower basis.mesh, basis.order or solver.bands, or leave solver.eigensolver at "auto"'
)


@dataclass(frozen=True, eq=False)
class Levels:
    """`eigenvalues` are (k, bands), in Ha.

    `error_estimates` are how far each moves in a finer basis and quadrature.
    `shells` gives, for each well, the energies of the isolated well's states that enrich the basis.
    """

    eigenvalues: Array
    error_estimates: Array | None
    dofs: int
    quadrature_points: int
    eigensolver: str
    shells: dict[str, dict[str, float]]


def solve_schrodinger(
    cell: ArrayLike,
    wells: Sequence[Well] = (),
    potential: Function | None = None,
    *,
    comm: Comm | None = None,
    **settings: Any,
) -> Levels:
    """The lowest ε of -½ ∇²ψ + V ψ = ε ψ with Bloch boundaries, on every rank of `comm`.

    V is the sum of the `wells` and of `potential`, which maps Cartesian points (n, 3) inside `cell`
    to n values. `settings` are `kpoints` and the keys of the input's [basis] and [solver]; `mesh`
    is required. By default `comm` has all ranks.
    """
    comm = communicator(comm)
    problem = together(comm, lambda: from_keywords(wells, potential, settings | {"cell": cell}))
    with one_thread():
        return find_levels(problem, comm)


def find_levels(problem: ModelProblem, comm: Comm) -> Levels:
    matrix = reduction(problem.cell)
    wells = problem.wells or _NO_WELL
    sites = _sites(wells, matrix @ problem.cell)

    def solved(name: str) -> SolvedWell:
        with concerning(name):
            return solve_well(wells[name], problem.bands, sites.volume)

    kinds = together(comm, lambda: {name: solved(name) for name in wells})
    problem = replace(problem, kpoints=problem.kpoints @ matrix.T)
    levels = _levels(problem, sites, kinds, comm)
    if not problem.estimate:
        return levels
    tolerance = _FINER_QUADRATURE * problem.quadrature_tolerance
    finer = replace(problem, order=problem.order + _FINER_ORDERS, quadrature_tolerance=tolerance)
    finer_levels = _levels(finer, sites, kinds, comm)
    return replace(levels, error_estimates=np.abs(levels.eigenvalues - finer_levels.eigenvalues))


def _sites(wells: Mapping[str, Well], cell: Array) -> Crystal:
    """The wells as the atoms of a crystal, taken into `cell`."""
    positions = {name: np.asarray(well.positions) for name, well in wells.items()}
    names = tuple(name for name, places in positions.items() for _ in places)
    scaled = np.vstack(list(positions.values())) @ np.linalg.inv(cell)
    return Crystal(cell, names, scaled - np.floor(scaled + 1e-6))


def _levels(
    problem: ModelProblem, sites: Crystal, kinds: Mapping[str, SolvedWell], comm: Comm
) -> Levels:
    """In the reduced cell of `sites`, which the problem's k-points refer to."""
    recipe = _recipe(problem, kinds)
    own_elements = np.ceil(np.prod(problem.mesh, dtype=float) / comm.size)
    matrix_bytes = _ENTRY_BYTES * own_elements * basis_functions(recipe, sites) ** 2
    _require(matrix_bytes, comm)

    bands = problem.bands
    space = make_space(recipe, sites)
    solver = SolverSettings(problem.eigensolver, bands, problem.kpoint_groups)
    strategy = choose_strategy(solver, space, bands, len(problem.kpoints), comm.size)
    if strategy.method in ("lobpcg", "shift-invert"):
        together(comm, petsc.load)
    algebra_bytes = matrix_bytes + _eigensolver_bytes(strategy, space.size, bands, comm.size)
    _require(algebra_bytes, comm)

    probes = {name: kind.probes for name, kind in kinds.items()}
    layout = make_layout(recipe, sites, probes, False, comm)
    _require(algebra_bytes + _POINT_BYTES * layout.points / comm.size, comm)
    grid = layout.grid(sites.cell, comm)
    well_potentials = {name: [kind.potential] for name, kind in kinds.items()}
    potential = Superposition(grid, sites, well_potentials).values()[0]
    potential += together(comm, lambda: _background(problem, grid))

    teams = Teams.split(comm, strategy.groups)
    precision = min(Precision.SINGLE_CORRECTIONS, space.lowest_precision)
    basis = Discretisation(space, grid, teams, not problem.kpoints.any(), precision)
    hamiltonian = OperatorSum.of([KineticEnergy(), Local(potential[None])], 1, grid.size)
    with BandSolver(basis, problem.kpoints, strategy, bands) as band_solver:
        solved = band_solver.converge(hamiltonian.matrices(basis, 1), _TOLERANCE * bands)
    eigenvalues = solved.levels[0]
    shells = {name: kinds[name].energies for name in problem.wells if recipe.shells[name]}
    return Levels(eigenvalues, None, int(space.size), layout.points, strategy.method, shells)


def _eigensolver_bytes(strategy: Strategy, size: int, bands: int, ranks: int) -> float:
    columns = size if strategy.method == "dense" else bands * strategy.groups / ranks
    return _COEFFICIENT_BYTES * float(size) * columns


def _require(bytes_a_rank: float, comm: Comm) -> None:
    tightest_limit(comm).require(PYTHON_BYTES + bytes_a_rank, _SMALLER_RUN)


def _recipe(problem: ModelProblem, kinds: Mapping[str, SolvedWell]) -> Recipe:
    cutoff = problem.cutoff_radius
    support = 0.0 if problem.enrichment == "none" else min(problem.support_radius, cutoff)
    shells = {}
    for name, kind in kinds.items():
        orbitals = list(kind.orbitals.values()) if support else []
        shells[name] = tuple(Shell(truncated(orbital, cutoff), support) for orbital in orbitals)
    return Recipe(
        problem.mesh, problem.order, problem.enrichment, shells, problem.quadrature_tolerance, 1
    )


def _background(problem: ModelProblem, grid: Grid) -> Array:
    """The part of the potential that is no well, on the grid."""
    if problem.potential is None or not grid.size:
        return np.zeros(grid.size)
    by_element = [grid.mesh.points(*grid.coordinates(index)) for index in range(len(grid.elements))]
    scaled = np.hstack(by_element).T @ np.linalg.inv(problem.cell)
    in_users_cell = (scaled % 1) @ problem.cell
    with concerning("potential"):
        return evaluate(problem.potential, in_users_cell)
