"""Work in the potential of a saved state."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.ground_state.plan import make_plan
from pufe_mpi.ground_state.solution import Snapshot
from pufe_mpi.kohn_sham.problem import pose
from pufe_mpi.model.settings import BasisSettings, Calculation, KPointRequest, SolverSettings
from pufe_mpi.parallel import Comm, Teams, summed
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
    assert snapshot.basis
    problem = pose(calculation.model, comm, snapshot.matrix, snapshot.basis, snapshot.state.box)
    basis = problem.resolve(snapshot.basis, snapshot.basis.accuracy)
    plan = make_plan(replace(calculation, solver=_SOLVER), problem, basis, comm)
    functional = KohnSham(plan.system(Teams.split(comm, plan.strategy.groups)))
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
    """Every level under `ceiling` (spins, k, bands), at `kpoints` in the input cell's reciprocal
    coordinates.

    Then their weights on the shells of atomic orbitals (spins, k, bands, shells), of which there
    are none without `project`. `progress` hears how many of how many k-points are done.
    """
    assert snapshot.basis
    model = replace(calculation.model, kpoints=KPointRequest(points=kpoints))
    basis = snapshot.basis
    problem = pose(model, comm, snapshot.matrix, snapshot.basis, snapshot.state.box)
    hotter = replace(
        problem, model=replace(problem.model, temperature=model.temperature + _EMPTY_BAND_HEAT)
    )
    if basis.enrichment == "tied":
        basis = hotter.resolve(BasisSettings(basis.accuracy), basis.accuracy)
    bands = model.spinor_size * int(model.electrons / 2 + 4 + 0.03 * problem.crystal.volume)
    plan = replace(
        make_plan(Calculation(hotter.model, basis, _SOLVER), hotter, basis, comm, bands=bands),
        problem=problem,
    )
    teams = Teams.split(comm, plan.strategy.groups)
    most = model.spinor_size * plan.space.size
    functional = KohnSham(plan.system(teams))
    matrices = functional.matrices(
        functional.hamiltonian(snapshot.state.restored(functional.parts))
    )
    characters = ShellWeights(functional.system) if project else None
    levels: list[Array] = []
    weights: list[Array] = []
    done = 0
    while done < len(kpoints):
        batch = problem.kpoints[done : done + _BATCH * plan.strategy.groups]
        with plan.band_solver(functional.system.basis, batch) as solver:
            levels.append(solver.converge(matrices, _LEVEL_TOLERANCE * plan.bands))
        weights.append(np.zeros((*levels[-1].shape, characters.count if characters else 0)))
        if characters:
            for (spin, k), vectors in solver.vectors.items():
                weights[-1][spin, k] = characters(batch[k], vectors[:, : plan.bands])
        done += len(batch)
        if levels[-1][..., -1].min() < ceiling and plan.bands < most:
            plan = replace(plan, bands=min(plan.bands + max(4, plan.bands // 2), most))
            levels = []
            weights = []
            done = 0
        elif progress:
            progress(done, len(kpoints))
    found = np.concatenate(levels, 1), summed(teams.across, np.concatenate(weights, 1))
    teams.free()
    return found
