"""The self-consistent field loop."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.scf.mixing import PulayMixer
from pufe_mpi.scf.occupations import Filling, occupy
from pufe_mpi.scf.orbitals import Orbitals
from pufe_mpi.scf.system import Fields, Potential
from pufe_mpi.timing import Timer

_FIRST_EIGEN_TOLERANCE = 1e-3  # Ha/atom, from atomic densities; a guess gets a hundredth of it
_EIGEN_SHARE = 0.005  # of the last residual: how well the next step's eigenproblems are solved


@dataclass(frozen=True, eq=False)
class Step:
    """`free_energy` is Harris and Foulkes's, whose error is about `residual` (Ha/atom).

    `potential` belongs to the input density; `output` is the orbitals' own density, before any symmetry is imposed.
    """

    free_energy: float
    residual: float
    converged: bool
    eigenvalues: Array
    filling: Filling
    potential: Potential
    output: Array
    next_density: Array


@dataclass(frozen=True)
class Targets:
    """The residual to reach (Ha/atom), and the most electrons that the top band may hold, if bands may be added."""

    tolerance: float
    empty: float | None


def iterate(
    fields: Fields, orbitals: Orbitals, density: Array, guessed: bool, targets: Targets, timer: Timer
) -> Iterator[Step]:
    """Yield steps from the starting `density`, up to a converged one. Every rank sees the same steps."""
    problem, basis = fields.problem, orbitals.basis
    weights, goal = problem.sampling.weights[:, None], targets.tolerance * problem.atoms
    mixer, filling = PulayMixer(fields.electrostatics.poisson), None
    tolerance = _FIRST_EIGEN_TOLERANCE * problem.atoms / (100 if guessed else 1)
    while True:
        with timer("potential"):
            potential = fields.potential(density, 1e-3 * goal)
        with timer("assembly"):
            hamiltonians = [basis.local_hamiltonian(part) for part in potential.total]
        with timer("eigensolver"):
            eigenvalues, filling = _solve_bands(fields, orbitals, hamiltonians, filling, tolerance, targets.empty)
        with timer("density"):
            output = np.array(
                [basis.density(matrix) for matrix in orbitals.density_matrices(filling.occupations * weights)]
            )
        with timer("mixing"):
            residual = mixer.add(density, fields.symmetrised(output))
        band_energy = float(np.sum(filling.occupations * weights * eigenvalues))
        if not np.isfinite(band_energy + residual):
            raise ArithmeticError("the self-consistent field is not finite")
        converged = residual < goal and orbitals.error() < 0.3 * goal
        if converged:
            with timer("eigensolver"):
                orbitals.confirm(hamiltonians, filling.occupations, 0.3 * goal)
            lowered = np.sum((filling.occupations + 1e-3) * weights * (eigenvalues - orbitals.eigenvalues()))
            converged = bool(lowered < goal)
        converged = fields.grid.comm.bcast(converged)
        with timer("mixing"):
            density = mixer.next_density(filling.gap is None or filling.gap < 0.01)
        free_energy = band_energy + filling.entropy_term + potential.correction
        yield Step(free_energy, residual / problem.atoms, converged, eigenvalues, filling, potential, output, density)
        if converged:
            return
        tolerance = max(min(tolerance, _EIGEN_SHARE * residual), 0.02 * goal)


def _solve_bands(
    fields: Fields,
    orbitals: Orbitals,
    hamiltonians: list[Array],
    last: Filling | None,
    tolerance: float,
    empty: float | None,
) -> tuple[Array, Filling]:
    """Solve and fill the bands, adding more until the highest is empty."""
    model, most = fields.problem.model, orbitals.basis.rows.size // (1 if orbitals.strategy.method == "dense" else 3)
    while True:
        orbitals.solve(hamiltonians, None if last is None else last.occupations, tolerance)
        eigenvalues = orbitals.eigenvalues()
        last = occupy(eigenvalues, fields.problem.sampling.weights, model.electrons, model.smearing, model.temperature)
        if empty is None or top_occupation(last) < empty or orbitals.bands >= most:
            return eigenvalues, last
        orbitals.bands = min(orbitals.bands + max(3, orbitals.bands // 6), most)


def top_occupation(filling: Filling) -> float:
    return float(np.abs(filling.occupations[..., -1]).max())
