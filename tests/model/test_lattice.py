import numpy as np
import pytest
from ase.geometry import minkowski_reduce
from ase.neighborlist import primitive_neighbor_list

from pufe_mpi.model.lattice import neighbour_pairs, reduction, unimodular_inverse

CELLS = {
    "cubic": np.eye(3),
    "fcc": 1 - np.eye(3),
    "bcc": 1 - 2 * np.eye(3),
    "hexagonal": np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 1.6]]),
    "long axis first": np.array([[0, 0, 12], [1, 0, 0], [0.5, 0.75**0.5, 0]]),
}


def shear(rng, steps=5):
    matrix = np.eye(3, dtype=int)
    for _ in range(steps):
        i, j = rng.permutation(3)[:2]
        matrix[i] += rng.integers(-3, 4) * matrix[j]
    return matrix


@pytest.mark.parametrize("name", CELLS)
def test_ties_and_small_strains_leave_a_reduced_cell_alone(name):
    for strain in np.random.default_rng(0).uniform(-1, 1, (20, 3, 3)) * (
        0.003 if "long" in name else 0.015
    ):
        assert np.array_equal(reduction(CELLS[name] @ (np.eye(3) + strain)), np.eye(3))


@pytest.mark.parametrize("seed", range(30))
def test_reduction_reaches_the_minkowski_lengths(seed):
    rng = np.random.default_rng(seed)
    cell = shear(rng) @ rng.normal(size=(3, 3))
    matrix = reduction(cell)
    assert np.array_equal(matrix @ unimodular_inverse(matrix), np.eye(3))
    shortest = np.linalg.norm(minkowski_reduce(cell)[0], axis=1)
    np.testing.assert_allclose(np.sort(np.linalg.norm(matrix @ cell, axis=1)), shortest, rtol=0.06)


@pytest.mark.parametrize("name", CELLS)
def test_a_small_strain_does_not_change_the_reduction_of_a_skewed_cell(name):
    rng = np.random.default_rng(1)
    cell = shear(rng) @ CELLS[name]
    assert np.array_equal(
        reduction(cell @ (np.eye(3) + 1e-5 * rng.normal(size=(3, 3)))), reduction(cell)
    )


@pytest.mark.parametrize(("atoms", "radius"), [(1, 9.0), (2, 14.0), (2, 0.1), (150, 1.3)])
def test_pairs_are_those_of_ase(atoms, radius):
    rng = np.random.default_rng(atoms)
    cell = shear(rng, 2) @ (6 * np.eye(3) + rng.normal(size=(3, 3)))
    positions = rng.uniform(-3, 3, (atoms, 3))
    positions[0] = [-1e-17, 1.0, 0.0]

    def rows(first, second, vectors):
        return sorted(map(tuple, np.column_stack([first, second, vectors]).round(7)))

    expected = primitive_neighbor_list("ijD", [True] * 3, cell, positions @ cell, radius)
    assert rows(*neighbour_pairs(cell, positions, radius)) == rows(*expected)
