import numpy as np
import pytest
from crystals import GENERAL_K, Parts, alloy
from mpi4py import MPI

from pufe_mpi.errors import InputError
from pufe_mpi.kohn_sham.problem import pose
from pufe_mpi.projections.characters import ShellWeights, averaged_over, named_groups


@pytest.mark.parametrize("spinor_size", [1, 2])
def test_all_levels_together_hold_each_orbital_once(spinor_size):
    parts = Parts(alloy(model={"spin_orbit": spinor_size == 2}, basis={"order": 3}))
    values, axes = np.linalg.eigh(parts.matrix(parts.basis.overlap, GENERAL_K))
    orthonormal = np.kron(axes / np.sqrt(values), np.eye(spinor_size))
    weights = ShellWeights(parts.functional.system)(GENERAL_K, orthonormal)
    # Al 3s, Al 3p and Li 2s. The others leave little of the last but its cut at 10 bohr, which is
    # too sharp to hold.
    assert np.all(np.abs(weights.sum(0) / spinor_size - [1, 3, 1]) < [0.002, 0.02, 0.1])
    assert weights.sum(1).max() < 1


def test_names_stand_for_their_shells():
    symbols = ["Li", "Al", "Al"]
    species = pose(alloy().model, MPI.COMM_SELF).species
    assert named_groups(symbols, species, ["shells"]) == {
        "Li-2s": [0],
        "Al-3s": [1, 3],
        "Al-3p": [2, 4],
    }
    found = named_groups(symbols, species, ["al", "Al3", "Al2-3p"])
    assert found == {"Al": [1, 2, 3, 4], "Al3": [3, 4], "Al2-3p": [2]}
    with pytest.raises(InputError, match="'Al1' names no orbitals"):
        named_groups(symbols, species, ["Al1"])


def test_equivalent_atoms_share_their_weights():
    mean = averaged_over(
        np.array([[0, 1, 2], [2, 1, 0]]), np.array([1.0, 2, 7, 3, 6]), np.array([2, 1, 2])
    )
    assert mean.tolist() == [2, 4, 7, 2, 4]
