"""What is held fixed while atoms move a little: the recipe, the quadrature rules and their
owners."""

from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.recipe import Recipe
from pufe_mpi.basis.space import Space
from pufe_mpi.mesh.grid import Grid, Rules
from pufe_mpi.mesh.mesh import Mesh
from pufe_mpi.mesh.orbits import find_orbits
from pufe_mpi.mesh.quadrature import Probes, RuleMaker
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.symmetry import Symmetry
from pufe_mpi.parallel import Comm, balanced_bounds, even_bounds

# with fewer, the ranks gain more by sharing the elements than by keeping equal ones together
_ORBITS_A_RANK = 1.5
_IMAGE_COST = 0.25  # of its source's: its fields, and the error estimate


@dataclass(frozen=True, eq=False)
class Layout:
    """Made for the crystal `anchor`, and good while each atom stays within its `slack` of that.

    `rules` are those of this rank's elements; `costs` are of all, in flops a step.
    """

    recipe: Recipe
    anchor: Crystal
    slack: Array
    owners: Array
    rules: list[Rules]
    costs: Array
    points: int
    stored_values: float
    entries: float

    def grid(self, cell: Array, comm: Comm) -> Grid:
        return Grid(Mesh(cell, self.recipe.mesh), comm, self.owners, self.rules)


def make_layout(
    recipe: Recipe,
    anchor: Crystal,
    probes: Probes,
    closed: bool,
    comm: Comm,
    reach: float | None = None,
    symmetry: Symmetry | None = None,
) -> Layout:
    """Each rank sizes the rules of a run of elements; the elements are then dealt out by cost.

    Beyond `reach` from the atoms is vacuum. Elements that `symmetry` makes equal get equal rules,
    and one owner.
    """
    space = Space(recipe, anchor, anchor)
    mesh = space.mesh
    maker = RuleMaker(
        mesh, anchor, probes, recipe.quadrature_tolerance, recipe.order, closed, reach
    )
    images = find_orbits(mesh, anchor, symmetry).images if symmetry and not recipe.has_hats else {}
    sources = np.array([images[e].source if e in images else e for e in range(mesh.size)])
    distinct = mesh.curve[sources[mesh.curve] == mesh.curve]
    planned = distinct[slice(*even_bounds(len(distinct), comm.size)[comm.rank : comm.rank + 2])]
    rules = {int(element): maker.rules(element) for element in planned}
    work = np.zeros((mesh.size, 4))
    figures = [_work(space, element, rules[element]) for element in planned]
    work[distinct] = [row for part in comm.allgather(figures) for row in part]
    work = work[sources]
    owners = np.empty(mesh.size, int)
    if len(distinct) < _ORBITS_A_RANK * comm.size:
        sources = np.arange(mesh.size)
        distinct = mesh.curve
    work[sources != np.arange(mesh.size), 0] *= _IMAGE_COST
    costs = np.bincount(sources, work[:, 0], mesh.size)[distinct]
    owners[distinct] = np.repeat(np.arange(comm.size), np.diff(balanced_bounds(costs, comm.size)))
    owners = owners[sources]
    rules |= {
        e: image.rules(rules[image.source]) for e, image in images.items() if image.source in rules
    }
    outgoing = [
        {e: rule for e, rule in rules.items() if owners[e] == rank} for rank in range(comm.size)
    ]
    own = {element: rule for part in comm.alltoall(outgoing) for element, rule in part.items()}
    own_rules = [own[e] for e in sorted(own)]
    totals = work.sum(0)
    return Layout(
        recipe,
        anchor,
        maker.slack,
        owners,
        own_rules,
        work[:, 0],
        int(totals[1]),
        totals[2],
        totals[3],
    )


def _work(space: Space, element: int, rules: Rules) -> tuple[float, ...]:
    """The flops of one step, the points, the stored values and the matrix entries of one
    element."""
    points = float(np.prod([rule.size for rule in rules]))
    functions = space.on(element)
    enriched = stored = float(len(functions.numbers) - len(space.shapes))
    if functions.hats is None:
        edges = (
            np.array([rule.nodes[[0, rule.size // 2, -1]] for rule in rules])
            + space.mesh.origins[element, :, None]
        )
        halves = np.indices((2, 2, 2)).reshape(3, -1).T
        reached = functions.placement.reaching(edges[range(3), halves], edges[range(3), halves + 1])
        enriched = stored = float((reached @ functions.placement.sizes).mean())
    else:
        stored = functions.hats.placed.rows
    flops = points * (4 * enriched * (enriched + 6 * space.shapes.order + 20) + 2000)
    return flops, points, points * stored, len(functions.numbers) ** 2
