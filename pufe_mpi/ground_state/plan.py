"""Everything about a run that is known before it is solved."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.atom.species import NEUTRAL_RADIUS
from pufe_mpi.basis.layout import Layout, make_layout
from pufe_mpi.basis.space import Space
from pufe_mpi.basis_choice.choice import make_recipe
from pufe_mpi.errors import InputError
from pufe_mpi.kernels.shells import GRADIENTS, VALUES
from pufe_mpi.kohn_sham.problem import Problem
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.matrices import petsc
from pufe_mpi.matrices.discretisation import KEPT_BYTES, Discretisation
from pufe_mpi.mesh.shapes import serendipity
from pufe_mpi.model.settings import BasisSettings, Calculation
from pufe_mpi.parallel import Comm, Teams, together
from pufe_mpi.scf.band_count import empty_occupation, first_band_count
from pufe_mpi.scf.bands import BandSolver
from pufe_mpi.scf.loop import Targets
from pufe_mpi.scf.strategy import Strategy, choose_strategy
from pufe_mpi.xc.functional import get_functional

_FINEST_ROUGH = 3e-10  # Ha/atom: the least SCF tolerance at which elements may use single precision
_SMALL_CELL = 5000  # functions
_MODEST_BYTES = 9e8  # a rank that needs less spends up to the rest on speed
_PYTHON_BYTES = 1.5e8  # the interpreter and its libraries


@dataclass(frozen=True, eq=False)
class Plan:
    """`basis` is resolved in full. `memory_bytes` is the estimate for one rank, of which up to
    `kept_bytes` are tabulated enrichments."""

    problem: Problem
    basis: BasisSettings
    layout: Layout
    space: Space
    bands: int
    strategy: Strategy
    targets: Targets
    memory_bytes: float
    kept_bytes: float

    def system(self, teams: Teams) -> System:
        tolerance = self.targets.tolerance
        rough = _is_rough(self.targets)
        inner = 1e-3 * tolerance * self.problem.atoms
        return System(
            self.problem, self.layout, teams, inner, rough, self.targets.shortcuts, self.kept_bytes
        )

    def band_solver(self, basis: Discretisation, kpoints: Array | None = None) -> BandSolver:
        """By default for the problem's own k-points."""
        model = self.problem.model
        kpoints = self.problem.kpoints if kpoints is None else kpoints
        return BandSolver(
            basis, kpoints, self.strategy, self.bands, self.problem.spins, model.spinor_size
        )


def make_plan(
    calculation: Calculation,
    problem: Problem,
    basis: BasisSettings,
    comm: Comm,
    layout: Layout | None = None,
    bands: int | None = None,
) -> Plan:
    """Lay out the resolved `basis`, unless `layout` already does; `bands` is a first count, if the
    user gives none."""
    model = problem.model
    crystal = problem.crystal
    solver = calculation.solver
    targets = _targets(calculation)
    bands = (
        solver.bands or bands or first_band_count(model, empty_occupation(model, basis.accuracy))
    )
    if layout is None:
        assert basis.mesh and basis.order
        elements = float(np.prod(basis.mesh))
        shapes = serendipity(basis.order)
        least = elements * (
            8 * len(shapes) ** 2 + 200 * (basis.order + 3) ** 3 + 8 * shapes.per_node * bands
        )
        _check_memory(least / comm.size, comm)
        recipe = make_recipe(basis, model, problem.species, comm)
        probes = {symbol: kind.rule_probes for symbol, kind in problem.species.items()}
        closed = get_functional(model.xc).is_gga
        layout = make_layout(
            recipe, crystal, probes, closed, comm, NEUTRAL_RADIUS, problem.sampling.symmetry
        )
    space = Space(layout.recipe, crystal, layout.anchor)
    bands = (
        bands
        if solver.bands
        else min(bands, model.spinor_size * max(space.size, int(np.ceil(model.electrons / 2))))
    )
    # A small cell that has yet to choose its grid is about to solve many k-points, each best left
    # to one rank.
    kpoints = len(problem.kpoints) * (
        comm.size if problem.is_provisional and space.size < _SMALL_CELL else 1
    )
    strategy = choose_strategy(solver, space, bands, kpoints, comm.size, model.spinor_size)
    tabulated = (
        4 * layout.stored_values / comm.size
        if _is_rough(targets) and not space.recipe.has_hats
        else 0.0
    )
    memory = _memory_bytes(problem, layout, space, bands, strategy, comm.size, tabulated)
    kept = float(np.clip(_MODEST_BYTES - memory, 0, KEPT_BYTES[VALUES]))
    memory += min(kept, tabulated)
    _check_memory(memory, comm)
    if strategy.method in ("lobpcg", "shift-invert"):
        together(comm, petsc.load)
    return Plan(problem, basis, layout, space, bands, strategy, targets, memory, kept)


def _targets(calculation: Calculation) -> Targets:
    """The energy's error is of second order in the density's, and that of its derivatives of
    first."""
    accuracy = calculation.basis.accuracy
    solver = calculation.solver
    output = calculation.output
    needed = (
        min(8e-5 * accuracy, 1e-8) if output.forces or output.stress else min(1e-3 * accuracy, 1e-6)
    )
    tolerance = solver.tolerance or needed
    grows = solver.bands is None and calculation.model.smearing != "none"
    empty = empty_occupation(calculation.model, accuracy) if grows else None
    reduction = (
        min(accuracy / 15, 2e3 * tolerance)
        if solver.eigensolver == "auto" and tolerance > _FINEST_ROUGH
        else None
    )
    return Targets(tolerance, solver.max_iterations, empty, solver.shortcuts, reduction)


def _is_rough(targets: Targets) -> bool:
    return targets.shortcuts and targets.tolerance > _FINEST_ROUGH


def _memory_bytes(
    problem: Problem,
    layout: Layout,
    space: Space,
    bands: int,
    strategy: Strategy,
    ranks: int,
    tabulated: float,
) -> float:
    """At the peak: fields on the points, matrices, and the eigensolver's vectors.

    The enrichments' values would take `tabulated` bytes more; a meta-GGA keeps their gradients.
    """
    spins = problem.model.spin_components
    group = ranks // strategy.groups
    size = problem.model.spinor_size * space.size
    scalar = 16 if problem.kpoints.any() or problem.model.spinors else 8
    problems = problem.spins * -(-len(problem.kpoints) // strategy.groups)
    on_points = (8 * layout.points * (14 + 18 * spins) + 4 * layout.entries) / ranks
    if get_functional(problem.model.xc).needs_tau:
        on_points += (
            min(3 * tabulated, KEPT_BYTES[GRADIENTS]) + 8 * layout.points * 22 * spins / ranks
        )
    matrices = (18 + 10 * spins) * layout.entries / group
    vectors = scalar * size * bands * (problems + 10) / group
    if strategy.method == "dense":
        vectors += scalar * size**2 * 12
    return _PYTHON_BYTES + on_points + matrices + vectors


def _check_memory(bytes_a_rank: float, comm: Comm) -> None:
    neighbours = comm.allgather(os.uname().nodename).count(os.uname().nodename)

    def check() -> None:
        needed = bytes_a_rank * neighbours
        available = machine_bytes()
        if needed > available:
            raise InputError(
                f"the run needs about {needed / 1e9:.0f} GB on a node with {available / 1e9:.0f} GB; spread it over "
                "more nodes, or lower basis.mesh, basis.order or solver.bands, or raise basis.accuracy"
            )

    together(comm, check)


def machine_bytes() -> float:
    """The node's memory, or the container's limit if that is lower."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical
