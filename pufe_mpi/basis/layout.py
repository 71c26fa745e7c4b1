"""What is held fixed while atoms move a little: the functions, the quadrature and its owners."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.hats import make_space
from pufe_mpi.basis.recipe import Recipe
from pufe_mpi.basis.space import Space
from pufe_mpi.mesh.grid import Grid, Rules
from pufe_mpi.mesh.mesh import Mesh
from pufe_mpi.mesh.quadrature import Probes, RuleMaker
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.symmetry import Symmetry
from pufe_mpi.parallel import Comm, balanced_bounds, even_bounds

# With fewer orbits a rank, sharing out the elements gains more than keeping equal ones together.
_ORBITS_A_RANK = 1.5
_IMAGE_COST = 0.25  # of its source's: its fields, and the error estimate


@dataclass(frozen=True, eq=False)
class Layout:
    """It holds while each atom stays within its `slack` of its place in the space's anchor.

    `rules` are those of this rank's elements. `costs` are of all, in flops a step. The last three
    are totals: of points, of the enrichments' values on them, and of the element matrices' entries.
    """

    space: Space
    slack: Array
    owners: Array
    rules: list[Rules]
    costs: Array
    points: int
    stored_values: float
    entries: float

    @property
    def recipe(self) -> Recipe:
        return self.space.recipe

    @property
    def anchor(self) -> Crystal:
        return self.space.anchor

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
    space = make_space(recipe, anchor)
    mesh = space.mesh
    maker = RuleMaker(
        mesh, anchor, probes, recipe.quadrature_tolerance, recipe.order, closed, reach
    )
    images = space.orbits(symmetry).images if symmetry else {}
    sources = np.array([images[e].source if e in images else e for e in range(mesh.size)])
    distinct = mesh.curve[sources[mesh.curve] == mesh.curve]
    first, end = even_bounds(len(distinct), comm.size)[comm.rank : comm.rank + 2]
    rules = {int(element): maker.rules(element) for element in distinct[first:end]}

    figures = comm.allgather([_work(space, element, own) for element, own in rules.items()])
    work = np.zeros((mesh.size, 4))
    work[distinct] = [row for part in figures for row in part]
    costs, points, stored_values, entries = work[sources].T
    if len(distinct) < _ORBITS_A_RANK * comm.size:
        sources = np.arange(mesh.size)
    costs[sources != np.arange(mesh.size)] *= _IMAGE_COST
    owners = _owners(mesh, sources, costs, comm.size)

    for element, image in images.items():
        if image.source in rules:
            rules[element] = image.rules(rules[image.source])
    totals = int(points.sum()), stored_values.sum(), entries.sum()
    return Layout(space, maker.slack, owners, _sent_to_owners(rules, owners, comm), costs, *totals)


def _owners(mesh: Mesh, sources: Array, costs: Array, ranks: int) -> Array:
    """Runs of equal cost along the mesh's curve. Each element goes with its source."""
    distinct = mesh.curve[sources[mesh.curve] == mesh.curve]
    orbit_costs = np.bincount(sources, costs, mesh.size)[distinct]
    owners = np.empty(mesh.size, int)
    owners[distinct] = np.repeat(np.arange(ranks), np.diff(balanced_bounds(orbit_costs, ranks)))
    return owners[sources]


def _sent_to_owners(rules: Mapping[int, Rules], owners: Array, comm: Comm) -> list[Rules]:
    outgoing: list[dict[int, Rules]] = [{} for _ in range(comm.size)]
    for element, own in rules.items():
        outgoing[owners[element]][element] = own
    arrived = {element: own for part in comm.alltoall(outgoing) for element, own in part.items()}
    return [arrived[element] for element in sorted(arrived)]


def _work(space: Space, element: int, rules: Rules) -> tuple[float, ...]:
    """The flops of one step, the points, the stored values and the entries of one element."""
    points = float(np.prod([rule.size for rule in rules]))
    functions = space.on(element)
    enrichments, stored = functions.load(rules)
    flops = points * (4 * enrichments * (enrichments + 6 * space.shapes.order + 20) + 2000)
    return flops, points, points * stored, len(functions.numbers) ** 2
