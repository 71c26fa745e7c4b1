"""Forces and stress against finite differences of the self-consistent free energy."""

import numpy as np
import pytest
from crystals import BASES, VOIGT, alloy, deformed, random_direction, slope, with_core, with_crystal
from mpi4py import MPI

from pufe_mpi.ground_state.solver import GroundStateSolver

# The group is 3m. Its axis misses the nodes, so the mesh has none of it.
TRIGONAL = {
    "structure": {
        "cell": 4.4 * np.eye(3) + 0.5,
        "scaled_positions": np.array([[0], [0.44]]) + [0.07, 0.13, 0.21],
    },
    "kpoints": {"grid": [2, 2, 2]},
}
CASES = {
    "lda": lambda: alloy(),
    "no-smearing": lambda: alloy(model={"smearing": "none", "temperature": None}),
    "cold-core-local": lambda: with_core(
        alloy(model={"smearing": "cold", "temperature": 0.1}, basis=BASES["local"])
    ),
    "gaussian-gga": lambda: alloy(model={"smearing": "gaussian", "temperature": 0.1, "xc": "pbe"}),
    "spin-gga-core": lambda: with_core(
        alloy(
            structure={"symbols": ["Al", "Be"], "magmoms": [1, 0]},
            model={
                "xc": "pbe",
                "pseudopotentials": {"default": "hgh-lda", "Be": "hgh-lda-q2"},
                "temperature": 0.003,
            },
        )
    ),
    "symmetry": lambda: alloy(**TRIGONAL),
}


@pytest.mark.parametrize("case", CASES)
def test_forces_and_stress_are_the_free_energys_derivatives(case):
    calculation, solver = CASES[case](), GroundStateSolver(MPI.COMM_SELF)
    crystal, solution = calculation.model.crystal, solver.solve(calculation)
    move, strain = random_direction(2)
    if case == "symmetry":
        assert len(solution.plan.problem.sampling.symmetry) == 6
        move, strain = move[:, :1] * np.ones(3), strain[0, 0] * np.eye(3) + strain[0, 1]
    if calculation.model.spins == 2:
        assert solution.magnetization > 0.5

    def free_energy(move, strain):
        moved = solver.solve(with_crystal(calculation, deformed(crystal, move, strain)))
        assert moved.converged
        return moved.free_energy

    force, stress = np.vdot(solution.forces, move), np.vdot(solution.stress[VOIGT], strain)
    assert abs(force) > 1e-4 and abs(stress) > 1e-5
    assert force == pytest.approx(-slope(lambda h: free_energy(h * move, 0), 1e-3), abs=1e-5)
    assert stress == pytest.approx(
        slope(lambda h: free_energy(0 * move, h * strain), 5e-4) / crystal.volume, abs=1e-6
    )
