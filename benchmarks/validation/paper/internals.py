"""What the paper shows and no public name gives: the enrichments, and the overlap matrix."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from mpi4py import MPI

from benchmarks.inputs import Table, write_input
from pufe_mpi import read_input
from pufe_mpi.arrays import Array
from pufe_mpi.basis.space import Space
from pufe_mpi.basis_choice.choice import truncated
from pufe_mpi.ground_state.plan import Plan
from pufe_mpi.ground_state.solver import plan_only
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.mesh.shapes import shapes_1d
from pufe_mpi.parallel import Teams
from pufe_mpi.schrodinger.input import read_model_problem
from pufe_mpi.schrodinger.wells import solve_well

Radial = Callable[[Array], Array]


def _plan(case: Table) -> Plan:
    with tempfile.TemporaryDirectory() as folder:
        return plan_only(read_input(write_input(case, Path(folder) / "case.toml")), MPI.COMM_SELF)


def radial_enrichments(case: Table) -> dict[str, list[tuple[str, int, Radial]]]:
    """By element: each shell's name, angular momentum and radial function."""
    plan = _plan(case)
    enrichments = {}
    for symbol, shells in plan.layout.recipe.shells.items():
        named = zip(plan.problem.species[symbol].orbitals, shells, strict=True)
        enrichments[symbol] = [(name, shell.spline.l, shell.spline) for name, shell in named]
    return enrichments


def well_enrichment(path: Path) -> Radial:
    """The radial function of the one kind of well in an input of pufe schrodinger."""
    problem = read_model_problem(path)
    (well,) = problem.wells.values()
    (orbital,) = solve_well(well, 1, np.linalg.det(problem.cell)).orbitals.values()
    return truncated(orbital, problem.cutoff_radius)


def overlap_matrices(case: Table) -> tuple[Array, Array, Array]:
    """The overlap at Γ as it is solved, that of the nodal functions, and which entries are stored.

    An entry is stored if its two functions share an element.
    """
    plan = _plan(case)
    space = plan.space
    grid = plan.layout.grid(plan.problem.crystal.cell, MPI.COMM_SELF)
    matrices = Discretisation(space, grid, Teams(*[MPI.COMM_SELF] * 3), gamma_only=True)
    as_solved = matrices.tiles.dense(matrices.overlap[None])
    stored = np.zeros((space.size, space.size), bool)
    for rows, _ in matrices.functions:
        stored[np.ix_(rows, rows)] = True
    unscaled = as_solved / np.outer(matrices.scale, matrices.scale)
    by_function = unscaled[np.ix_(matrices.rows.of, matrices.rows.of)]
    from_nodes = np.linalg.inv(_values_at_nodes(space))
    return as_solved, from_nodes.T @ by_function @ from_nodes, stored


def _values_at_nodes(space: Space) -> Array:
    """From the coefficients of the hierarchical cubics to the values at a cubic element's 32 nodes.

    Those are the vertices and the thirds of the edges. The enriched functions are left as they are.
    """
    shapes = space.shapes
    nodes = np.vstack([np.zeros(3), np.eye(3) / 3, 2 * np.eye(3) / 3])
    factors = [shapes_1d(3, nodes[:, axis])[0][:, shapes.indices[:, axis]] for axis in range(3)]
    values = np.prod(factors, 0)
    matrix = np.eye(space.size)
    for element in range(space.mesh.size):
        rows = matrix[element * len(nodes) : (element + 1) * len(nodes)]
        rows[:] = 0
        rows[:, space.on(element).numbers[: len(shapes)]] = values
    return matrix
