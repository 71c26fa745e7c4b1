"""r2SCAN: against ABINIT, and what its operator, its saved state and its spins must satisfy."""

from dataclasses import replace

import numpy as np
import pytest
from crystals import Parts, alloy, ground_state, slope, with_core
from mpi4py import MPI

from pufe_mpi.atom.species import volume_integral
from pufe_mpi.atom.tau import gas_like_tau
from pufe_mpi.errors import InputError
from pufe_mpi.ground_state.fixed_density import restore
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.kernels.spline import knots, spherical
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.storage.state import Summary, read_state, write_state

R2SCAN = {"xc": "r2scan"}
SELF = MPI.COMM_SELF


def test_silicon_matches_abinit_and_restarts(tmp_path):
    """ABINIT at 50 Ha, with the same potential."""
    structure = {
        "cell": 5.13060643 * (1 - np.eye(3)),
        "symbols": ["Si"] * 2,
        "scaled_positions": [[0] * 3, [0.26] * 3],
    }
    calculation = alloy(
        structure=structure,
        model=R2SCAN | {"pseudopotentials": "gth-pbe", "temperature": 0.01},
        kpoints={"grid": [2, 2, 2]},
        basis=dict.fromkeys(["mesh", "order", "orbital_tolerance", "quadrature_tolerance"])
        | {"accuracy": 1e-3},
        solver={"bands": None, "tolerance": 1e-8},
    )
    solution = ground_state(calculation)
    error = (solution.free_energy + 7.78504958) / 2
    assert 0.5 * solution.error.total < error < 2 * solution.error.total < 1e-3
    assert solution.forces[0] == pytest.approx([0.00576561] * 3, abs=5e-4)
    levels = solution.eigenvalues[0, 0, :4]
    assert levels - levels[0] == pytest.approx(
        np.array([-0.20682, 0.24961, 0.24961, 0.27548]) + 0.20682, abs=1e-3
    )

    write_state(tmp_path / "state.h5", calculation, solution.snapshot, Summary.of(solution), SELF)
    functional, hamiltonian = restore(
        calculation, read_state(tmp_path / "state.h5", SELF).snapshot, SELF
    )
    with solution.plan.band_solver(functional.system.basis) as solver:
        again = solver.converge(functional.matrices(hamiltonian), 1e-9).levels
    assert again[..., :4] == pytest.approx(solution.eigenvalues[..., :4], abs=1e-4)


def test_each_spins_operator_is_the_derivative_of_the_energy():
    """Janak's theorem: the energy's derivative by an occupation is that orbital's level."""
    parts = Parts(with_core(alloy(model=R2SCAN, structure={"magmoms": [1, 0.3]})))
    functional, levels, kpoints = parts.functional, parts.levels(), parts.plan.problem.kpoints
    weights = np.array([[[1, 0.9, 0.4, 0.2, 0, 0]], [[1, 0.3, 0.2, 0, 0, 0]]])
    change = (
        np.array([[[0, 1, -2, 0, 0, 0]], [[0, -1, 2, 0, 0, 0]]])
        + np.array([[[1]], [[-1]]]) * np.eye(6)[0]
    )

    def orbitals(weights):
        return Orbitals(parts.basis, kpoints, parts.bands.vectors, levels, weights, 2)

    def energy(step):
        own = orbitals(weights + step * change)
        return sum(
            functional.energy_terms(functional.hamiltonian(functional.measure(own)), own).values()
        )

    hamiltonian, changed = (
        functional.hamiltonian(functional.measure(orbitals(weights))),
        orbitals(change),
    )
    local = parts.basis.trace(changed.density_matrices, functional.matrices(hamiltonian).local)
    expected = local + sum(
        operator.expectation(changed) for operator in hamiltonian.operators.low_rank
    )
    assert slope(energy, 1e-4) == pytest.approx(expected, abs=1e-6)


def test_a_gaussian_core_has_the_tau_of_its_formula():
    """For n = exp(-r²), ∫ τ_W = (3/4) π^(3/2) and ∫ n^(5/3) = (3π/5)^(3/2)."""
    tau = gas_like_tau(spherical(np.exp(-(knots(5.0) ** 2))))
    expected = 0.75 * np.pi**1.5 + 2.871234 * (0.6 * np.pi) ** 1.5
    assert volume_integral(tau.samples) / np.sqrt(4 * np.pi) == pytest.approx(expected, rel=1e-5)


def test_non_collinear_spin_is_refused():
    with pytest.raises(InputError, match="meta-GGA .* with non-collinear spin"):
        alloy(model=R2SCAN, structure={"magmoms": [[0, 0, 1], [0.3, 0, 0]]})


@pytest.mark.mpi
def test_ranks_agree():
    calculation = with_core(alloy(model=R2SCAN, structure={"magmoms": [1, 0.3]}))
    calculation = replace(
        calculation, solver=replace(calculation.solver, max_iterations=2, eigensolver="dense")
    )
    shared, alone = (GroundStateSolver(comm).solve(calculation) for comm in (MPI.COMM_WORLD, SELF))
    assert shared.free_energy == pytest.approx(alone.free_energy, abs=1e-6)
