import numpy as np
import pytest
from crystals import Parts, alloy, ground_state

from pufe_mpi.ground_state.populations import populations
from pufe_mpi.mesh.placement import Superposition


def test_overlapping_free_atoms_are_neutral_and_keep_their_own_share_of_a_magnetisation():
    functional = Parts(alloy(basis={"quadrature_tolerance": 1e-5})).functional
    system = functional.system
    free = Superposition(
        system.grid, system.crystal, {s: [kind.free_density] for s, kind in system.species.items()}
    )
    direction = np.array([0.2, -0.3, 0.6])
    found = populations(
        functional, {"density": free.values(), "magnetisation": direction[:, None] * free.values()}
    )
    assert found.charges == pytest.approx([0, 0], abs=5e-3)
    assert found.moments == pytest.approx(np.outer([3, 1], direction), abs=5e-3)
    assert found.absolute_magnetization == pytest.approx(4 * 0.7, abs=5e-3)


def test_charges_and_moments_add_up():
    solution = ground_state(alloy(structure={"magmoms": [1.0, 0.5]}, model={"temperature": 0.002}))
    by_atom = solution.populations
    assert by_atom.charges.sum() == pytest.approx(0, abs=1e-6) and abs(by_atom.charges[0]) > 1e-3
    assert by_atom.moments.sum() == pytest.approx(solution.magnetization, abs=1e-4)
    assert by_atom.absolute_magnetization >= abs(solution.magnetization) - 1e-4
