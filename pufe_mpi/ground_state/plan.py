"""Everything about a run that is known before it is solved."""

from dataclasses import dataclass, replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.atom.species import NEUTRAL_RADIUS
from pufe_mpi.bands.solver import BandSolver
from pufe_mpi.bands.strategy import Strategy, choose_strategy
from pufe_mpi.basis.layout import Layout, make_layout
from pufe_mpi.basis.space import Space
from pufe_mpi.basis_choice.choice import make_recipe
from pufe_mpi.ground_state.memory import budget, check_crowding, check_polynomials
from pufe_mpi.kohn_sham.frame import Frame
from pufe_mpi.kohn_sham.problem import Problem
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.matrices import petsc
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.memory_limits import Limit, tightest_limit
from pufe_mpi.model.settings import BasisSettings, Calculation
from pufe_mpi.parallel import Comm, Teams, together
from pufe_mpi.precision import Precision
from pufe_mpi.scf.band_count import empty_occupation, first_band_count
from pufe_mpi.scf.convergence import Targets
from pufe_mpi.scf.functional import KohnSham
from pufe_mpi.scf.methods import Methods
from pufe_mpi.shortcuts import methods_for
from pufe_mpi.xc.functional import get_functional

_SMALL_CELL = 5000  # functions
_INNER_SHARE = 1e-3  # of the SCF loop's tolerance: that of Poisson's equation


@dataclass(frozen=True, eq=False)
class Plan:
    """`basis` is resolved in full, and `memory_bytes` is the estimate for one rank."""

    problem: Problem
    basis: BasisSettings
    layout: Layout
    bands: int
    strategy: Strategy
    targets: Targets
    methods: Methods
    memory_bytes: float

    @property
    def space(self) -> Space:
        return self.layout.space

    def functional(self, comm: Comm, earlier: System | None = None) -> KohnSham:
        """It keeps the frame of an `earlier` system, if that has the same layout and groups."""
        teams = Teams.split(comm, self.strategy.groups)
        if earlier and earlier.layout is self.layout and earlier.teams == teams:
            system = earlier.move(self.problem, self.methods)
        else:
            frame = Frame(self.layout, self.problem.crystal.cell, teams)
            system = System(frame, self.problem, self.methods)
        return KohnSham(system, self.methods.assembler)

    def band_solver(self, basis: Discretisation, kpoints: Array | None = None) -> BandSolver:
        """By default for the problem's own k-points."""
        return BandSolver(
            basis,
            self.problem.kpoints if kpoints is None else kpoints,
            self.strategy,
            self.bands,
            self.problem.spins,
            self.problem.model.spinor_size,
            self.methods.substitute,
        )


def make_plan(
    calculation: Calculation,
    problem: Problem,
    basis: BasisSettings,
    comm: Comm,
    layout: Layout | None = None,
    bands: int | None = None,
) -> Plan:
    """Lay out the resolved `basis`, unless `layout` already does.

    `bands` is a first count, if the user gives none.
    """
    model, solver = problem.model, calculation.solver
    bands = solver.bands or bands
    bands = bands or first_band_count(model, empty_occupation(model, basis.accuracy))
    if layout is None:
        limit = tightest_limit(comm)
        check_polynomials(problem, basis, bands, limit, comm.size)
        layout = _lay_out(problem, basis, limit, comm)
    space = layout.space
    if not solver.bands:
        bands = min(bands, model.spinor_size * max(space.size, int(np.ceil(model.electrons / 2))))
    kpoints = len(problem.kpoints)
    if problem.is_provisional and space.size < _SMALL_CELL:
        kpoints *= comm.size  # it is about to solve many, each of which is best left to one rank
    strategy = choose_strategy(solver, space, bands, kpoints, comm.size, model.spinor_size)
    if strategy.method in ("lobpcg", "shift-invert"):
        together(comm, petsc.load)

    targets = _targets(calculation)
    methods = methods_for(calculation, targets)
    precision = min(methods.precision, space.lowest_precision)
    keeps_tables = precision >= Precision.SINGLE_INTEGRALS
    limit = tightest_limit(comm)  # PETSc may have been mapped by now
    memory = budget(problem, layout, bands, strategy, limit, comm.size, keeps_tables)
    inner = _INNER_SHARE * targets.tolerance * problem.atoms
    methods = replace(methods, precision=precision, kept_bytes=memory.kept, tolerance=inner)
    return Plan(problem, basis, layout, bands, memory.strategy, targets, methods, memory.peak)


def _lay_out(problem: Problem, basis: BasisSettings, limit: Limit, comm: Comm) -> Layout:
    recipe = make_recipe(basis, problem.model, problem.species, comm)
    check_crowding(problem, recipe, limit, comm.size)
    probes = {symbol: kind.rule_probes for symbol, kind in problem.species.items()}
    closed = get_functional(problem.model.xc).is_gga
    symmetry = problem.sampling.symmetry
    return make_layout(recipe, problem.crystal, probes, closed, comm, NEUTRAL_RADIUS, symmetry)


def _targets(calculation: Calculation) -> Targets:
    """The energy's error is of second order in the density's, and its derivatives' of first."""
    accuracy, solver = calculation.basis.accuracy, calculation.solver
    if calculation.output.forces or calculation.output.stress:
        needed = min(8e-5 * accuracy, 1e-8)
    else:
        needed = min(1e-3 * accuracy, 1e-6)
    empty = None
    if solver.bands is None and calculation.model.smearing != "none":
        empty = empty_occupation(calculation.model, accuracy)
    return Targets(solver.tolerance or needed, solver.max_iterations, empty)
