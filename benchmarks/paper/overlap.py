"""Table 1: the sparsity and the condition, in the 1-norm, of LiH's overlap matrix at Γ."""

from functools import partial

import numpy as np
from mpi4py import MPI

from benchmarks.page import VALIDATION
from benchmarks.paper.lih import CUTOFF_RADIUS
from benchmarks.paper.runs import Runs, enriched, read_case
from benchmarks.peers.job import Table
from pufe_mpi.arrays import Array
from pufe_mpi.basis.space import Space
from pufe_mpi.ground_state.solver import plan_only
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.mesh.shapes import shapes_1d
from pufe_mpi.parallel import Teams

# By copies of the cell along each axis and r_e: the paper's sparsity in per cent, and its condition
# number.
_PAPER = {
    (1, 0): ("51.7", "2.2e+03"),
    (1, 1): ("51.2", "9.2e+06"),
    (1, 2): ("46.8", "1.3e+08"),
    (1, 3): ("38.3", "2.3e+09"),
    (2, 3): ("92.1", ""),
}


def measure(copies: int, basis: Table) -> Table:
    """Each rank does all of it. An entry counts as non-zero if it is stored: if its two functions
    share an element."""
    plan = plan_only(read_case("lih", basis, f"structure.repeat={[copies] * 3}"), MPI.COMM_SELF)
    space, grid = plan.space, plan.layout.grid(plan.problem.crystal.cell, MPI.COMM_SELF)
    matrices = Discretisation(space, grid, Teams(*[MPI.COMM_SELF] * 3), gamma_only=True)
    unit, stored = (
        matrices.tiles.dense(matrices.overlap[None]),
        np.zeros((space.size, space.size), bool),
    )
    for rows, _ in matrices.functions:
        stored[np.ix_(rows, rows)] = True
    unscaled = (unit / np.outer(matrices.scale, matrices.scale))[
        np.ix_(matrices.rows.of, matrices.rows.of)
    ]
    nodal = np.linalg.inv(_values_at_nodes(space))
    return {
        "dofs": int(space.size),
        "sparsity": 100 * (1 - float(stored.mean())),
        "nodal_condition": float(np.linalg.cond(nodal.T @ unscaled @ nodal, 1)),
        "unit_condition": float(np.linalg.cond(unit, 1)),
    }


def _values_at_nodes(space: Space) -> Array:
    """From the hierarchical cubic functions' coefficients to the values at the 32-node element's
    nodes.

    Those are the vertices and the thirds of the edges. The enriched functions are left as they are.
    """
    shapes, matrix = space.shapes, np.eye(space.size)
    nodes = np.vstack([np.zeros(3), np.eye(3) / 3, 2 * np.eye(3) / 3])
    values = np.prod(
        [shapes_1d(3, nodes[:, axis])[0][:, shapes.indices[:, axis]] for axis in range(3)], 0
    )
    for element in range(space.mesh.size):
        rows = matrix[element * len(nodes) : (element + 1) * len(nodes)]
        rows[:] = 0
        rows[:, space.on(element).numbers[: len(shapes)]] = values
    return matrix


def make(runs: Runs) -> None:
    rows = []
    for (copies, radius), (sparsity, condition) in _PAPER.items():
        basis, atoms = enriched(3 * copies, radius, CUTOFF_RADIUS), 2 * copies**3
        found = runs.kept(
            f"overlap, {atoms} atoms, support_radius {radius}",
            basis,
            partial(measure, copies, basis),
        )
        conditions = f"{found['nodal_condition']:.1e}", condition, f"{found['unit_condition']:.1e}"
        rows.append(
            [atoms, radius, f"{found['dofs']:,}", f"{found['sparsity']:.1f}", sparsity, *conditions]
        )
    header = [
        "Atoms",
        "r_e",
        "Functions",
        "Zeros (%)",
        "Paper",
        "Condition, nodal",
        "Paper",
        "Condition, as solved",
    ]
    VALIDATION.write_table("overlap", header, rows)
