"""The levels of one particle in a periodic model potential, in the basis and by the solvers of the
Kohn-Sham runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pufe_mpi.arrays import Array
from pufe_mpi.bands.solver import BandSolver
from pufe_mpi.bands.strategy import choose_strategy
from pufe_mpi.basis.hats import make_space
from pufe_mpi.basis.layout import make_layout
from pufe_mpi.basis.recipe import Recipe, Shell
from pufe_mpi.basis_choice.choice import truncated
from pufe_mpi.errors import InputError
from pufe_mpi.ground_state.memory import machine_bytes
from pufe_mpi.kohn_sham.operators import KineticEnergy, Local, OperatorSum
from pufe_mpi.matrices import petsc
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.mesh.grid import Grid
from pufe_mpi.mesh.placement import Superposition
from pufe_mpi.mesh.shapes import serendipity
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
# the basis is laid out around at least one site
_NO_WELL = {"none": Well(np.zeros_like, np.zeros((1, 3)))}


@dataclass(frozen=True, eq=False)
class Levels:
    """`eigenvalues` (k, bands) in Ha. `error_estimates` are how far each moves in a finer basis and
    quadrature.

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
    """The lowest ε of -½ ∇²ψ + V ψ = ε ψ with Bloch boundaries, on every rank of `comm` (default:
    all).

    V is the sum of the `wells` and of `potential`, which maps Cartesian points (n, 3) inside `cell`
    to n values. `settings` are `kpoints` and the keys of the input's [basis] and [solver]; `mesh`
    is required.
    """
    comm = communicator(comm)
    problem = together(comm, lambda: from_keywords(wells, potential, settings | {"cell": cell}))
    with one_thread():
        return find_levels(problem, comm)


def find_levels(problem: ModelProblem, comm: Comm) -> Levels:
    matrix = reduction(problem.cell)
    wells = problem.wells or _NO_WELL
    cell = matrix @ problem.cell
    positions = [np.asarray(well.positions) for well in wells.values()]
    names = tuple(name for name, own in zip(wells, positions, strict=True) for _ in own)
    scaled = np.vstack(positions) @ np.linalg.inv(cell)
    sites = Crystal(cell, names, scaled - np.floor(scaled + 1e-6))

    def solved(name: str) -> SolvedWell:
        with concerning(name):
            return solve_well(wells[name], problem.bands, sites.volume)

    kinds = together(comm, lambda: {name: solved(name) for name in wells})
    problem = replace(problem, kpoints=problem.kpoints @ matrix.T)
    levels = _levels(problem, sites, kinds, comm)
    if not problem.estimate:
        return levels
    tolerance = _FINER_QUADRATURE * problem.quadrature_tolerance
    # Two orders, because symmetry can make the next one useless.
    finer = _levels(
        replace(problem, order=problem.order + 2, quadrature_tolerance=tolerance),
        sites,
        kinds,
        comm,
    )
    return replace(levels, error_estimates=np.abs(levels.eigenvalues - finer.eigenvalues))


def _levels(
    problem: ModelProblem, sites: Crystal, kinds: Mapping[str, SolvedWell], comm: Comm
) -> Levels:
    """In the reduced cell of `sites`, which the problem's k-points refer to."""
    _check_memory(
        50 * np.prod(problem.mesh, dtype=float) * len(serendipity(problem.order)) ** 2 / comm.size,
        comm,
    )
    recipe = _recipe(problem, kinds)
    bands = problem.bands
    space = make_space(recipe, sites)
    solver = SolverSettings(problem.eigensolver, bands, problem.kpoint_groups)
    strategy = choose_strategy(solver, space, bands, len(problem.kpoints), comm.size)
    dense = strategy.method == "dense"
    _check_memory(
        100.0 * space.size * (space.size if dense else bands * strategy.groups / comm.size), comm
    )
    if strategy.method in ("lobpcg", "shift-invert"):
        together(comm, petsc.load)
    layout = make_layout(
        recipe, sites, {name: kind.probes for name, kind in kinds.items()}, False, comm
    )
    grid = layout.grid(sites.cell, comm)
    potential = Superposition(
        grid, sites, {name: [kind.potential] for name, kind in kinds.items()}
    ).values()[0]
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


def _recipe(problem: ModelProblem, kinds: Mapping[str, SolvedWell]) -> Recipe:
    cutoff = problem.cutoff_radius
    support = 0.0 if problem.enrichment == "none" else min(problem.support_radius, cutoff)
    shells = {
        name: tuple(
            Shell(truncated(orbital, cutoff), support)
            for orbital in kind.orbitals.values()
            if support
        )
        for name, kind in kinds.items()
    }
    return Recipe(
        problem.mesh, problem.order, problem.enrichment, shells, problem.quadrature_tolerance, 1
    )


def _background(problem: ModelProblem, grid: Grid) -> Array:
    """The part of the potential that is no well, on the grid, whose points are taken back into the
    user's cell."""
    if problem.potential is None or not grid.size:
        return np.zeros(grid.size)
    points = np.hstack(
        [grid.mesh.points(*grid.coordinates(index)) for index in range(len(grid.elements))]
    ).T
    with concerning("potential"):
        return evaluate(
            problem.potential, (points @ np.linalg.inv(problem.cell)) % 1 @ problem.cell
        )


def _check_memory(bytes_a_rank: float, comm: Comm) -> None:
    def check() -> None:
        if bytes_a_rank > machine_bytes():
            raise InputError(
                f"a rank needs about {bytes_a_rank / 1e9:.0f} GB on a node with "
                f"{machine_bytes() / 1e9:.0f} GB; lower basis.mesh, basis.order or solver.bands, "
                'leave solver.eigensolver at "auto", or use more nodes'
            )

    together(comm, check)
