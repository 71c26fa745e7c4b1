"""Work in the potential of a saved state."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.ground_state.plan import Plan, make_plan
from pufe_mpi.ground_state.solution import Snapshot
from pufe_mpi.kohn_sham.operators import Matrices
from pufe_mpi.kohn_sham.problem import pose
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.model.settings import BasisSettings, Calculation, KPointRequest, SolverSettings
from pufe_mpi.parallel import Comm, summed
from pufe_mpi.projections.characters import ShellWeights
from pufe_mpi.scf.functional import Hamiltonian, KohnSham

_SOLVER = SolverSettings(tolerance=1e-9)  # which sets that of the Poisson solve
_LEVEL_TOLERANCE = 1e-7  # Ha
_EMPTY_BAND_HEAT = 0.1  # Ha: empty bands get the basis of electrons this much hotter
_BATCH = 16  # k-points a group, between reports of progress


def restore(
    calculation: Calculation, snapshot: Snapshot, comm: Comm
) -> tuple[KohnSham, Hamiltonian]:
    """The saved state's Hamiltonian, on the quadrature of the run that saved it."""
    saved = snapshot.choices.basis
    assert saved
    problem = pose(calculation.model, comm, snapshot.matrix, saved, snapshot.state.box)
    basis = problem.resolve(saved, saved.accuracy)
    plan = make_plan(replace(calculation, solver=_SOLVER), problem, basis, comm)
    functional = plan.functional(comm)
    return functional, functional.hamiltonian(snapshot.state.restored(functional.parts))


def band_energies(
    calculation: Calculation,
    snapshot: Snapshot,
    kpoints: Array,
    ceiling: float,
    comm: Comm,
    progress: Callable[[int, int], None] | None = None,
    project: bool = False,
) -> tuple[Array, Array]:
    """`FixedDensity.levels_under`, for one set of k-points."""
    return FixedDensity(calculation, snapshot, kpoints, comm).levels_under(
        ceiling, progress, project
    )


class FixedDensity:
    """A saved state's Hamiltonian, in a basis for empty bands, at `kpoints` of the input cell."""

    def __init__(
        self, calculation: Calculation, snapshot: Snapshot, kpoints: Array, comm: Comm
    ) -> None:
        self._plan = _plan_for_empty_bands(calculation, snapshot, kpoints, comm)
        functional = self._plan.functional(comm)
        self._system = functional.system
        state = snapshot.state.restored(functional.parts)
        self._matrices = functional.matrices(functional.hamiltonian(state))

    def levels_under(
        self,
        ceiling: float,
        progress: Callable[[int, int], None] | None = None,
        project: bool = False,
    ) -> tuple[Array, Array]:
        """Every level under `ceiling` (spins, k, bands).

        Then their weights on the shells of atomic orbitals (spins, k, bands, shells), of which
        there are none without `project`. `progress` hears how many of how many k-points are done.
        """
        plan = self._plan
        kpoints = plan.problem.kpoints
        most_bands = plan.problem.model.spinor_size * plan.space.size
        characters = ShellWeights(self._system) if project else None
        batches: list[tuple[Array, Array]] = []
        done = 0
        while done < len(kpoints):
            batch = kpoints[done : done + _BATCH * plan.strategy.groups]
            levels, weights = _solve_batch(plan, self._system, self._matrices, batch, characters)
            batches.append((levels, weights))
            done += len(batch)
            if levels[..., -1].min() < ceiling and plan.bands < most_bands:
                plan = replace(plan, bands=min(plan.bands + max(4, plan.bands // 2), most_bands))
                batches.clear()
                done = 0
            elif progress:
                progress(done, len(kpoints))
        levels, weights = (np.concatenate(parts, 1) for parts in zip(*batches, strict=True))
        return levels, summed(self._system.teams.across, weights)

    def lowest_levels(self, kpoints: Array, bands: int) -> Array:
        """(spins, k, bands), at other `kpoints`. Its own must be more than Γ alone."""
        plan = replace(self._plan, bands=bands)
        reduced = kpoints @ plan.problem.matrix.T * plan.problem.periodic
        return _solve_batch(plan, self._system, self._matrices, reduced, None)[0]


def _plan_for_empty_bands(
    calculation: Calculation, snapshot: Snapshot, kpoints: Array, comm: Comm
) -> Plan:
    basis = snapshot.choices.basis
    assert basis
    model = replace(calculation.model, kpoints=KPointRequest(points=kpoints))
    problem = pose(model, comm, snapshot.matrix, basis, snapshot.state.box)
    hotter_model = replace(problem.model, temperature=model.temperature + _EMPTY_BAND_HEAT)
    hotter = replace(problem, model=hotter_model)
    if basis.enrichment == "tied":
        basis = hotter.resolve(BasisSettings(basis.accuracy), basis.accuracy)
    majority = (model.electrons + abs(model.magnetization or 0)) / 2
    bands = model.spinor_size * int(majority + 4 + 0.03 * problem.crystal.volume)
    plan = make_plan(Calculation(hotter_model, basis, _SOLVER), hotter, basis, comm, bands=bands)
    return replace(plan, problem=problem)


def _solve_batch(
    plan: Plan, system: System, matrices: Matrices, kpoints: Array, characters: ShellWeights | None
) -> tuple[Array, Array]:
    """The levels, and this group's part of their weights."""
    with plan.band_solver(system.basis, kpoints) as solver:
        bands = solver.converge(matrices, _LEVEL_TOLERANCE * plan.bands)
    weights = np.zeros((*bands.levels.shape, characters.count if characters else 0))
    if characters:
        for (spin, k), vectors in bands.vectors.items():
            weights[spin, k] = characters(kpoints[k], vectors[:, : plan.bands])
    return bands.levels, weights
