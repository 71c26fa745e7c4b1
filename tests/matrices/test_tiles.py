"""The compiled products of tiled matrices against NumPy's."""

from functools import cache

import numpy as np
import pytest
from crystals import GENERAL_K, Parts, alloy

from pufe_mpi.matrices.pairs import PairList

parts = cache(lambda: Parts(alloy(basis={"order": 3})))
CASES = pytest.mark.parametrize(
    ("kpoint", "scalar"), [(GENERAL_K, complex), (np.array([0.5, 0, 0.5]), float)]
)


def block(width, scalar, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, parts().plan.space.size, width))
    return real if scalar is float else real + 1j * imaginary


@CASES
@pytest.mark.parametrize("width", [1, 7, 26])
def test_products(kpoint, scalar, width):
    basis, x = parts().basis, block(width, scalar)
    both = basis.kinetic, basis.overlap
    for count in (1, 2):
        found = basis.tiles.multiply(
            [basis.tiles.matrix(values, kpoint) for values in both[:count]], x
        )
        np.testing.assert_allclose(
            found, [parts().matrix(values, kpoint) @ x for values in both[:count]], atol=1e-11
        )


@CASES
def test_a_density_matrix_gives_expectations(kpoint, scalar):
    basis, left, right = parts().basis, block(5, scalar), block(5, scalar, seed=1)
    matrix = np.zeros_like(basis.kinetic)
    basis.tiles.add_outer(matrix, kpoint, left, right)
    expected = np.vdot(left, parts().matrix(basis.kinetic, kpoint) @ right).real
    assert np.vdot(matrix, basis.kinetic) == pytest.approx(expected, rel=1e-12)


def test_entries_are_found_among_more_than_two_billion_keys():
    basis, far = parts().basis, np.array([[9, -9, 9]])
    row, column, columns = basis.rows.size - 1, 4321, 2**33 // 19**3 // basis.rows.tile_count + 5000
    block = (np.array([row]), 0 * far), (np.array([column]), far), np.ones((1, 1), bool)
    pairs = PairList(basis.teams, basis.rows, columns, [block], False)
    assert (pairs.tiles.tolist(), pairs.columns.tolist()) == ([row // 4], [column])
    assert np.array_equal(pairs.lattice_vectors[pairs.shifts], far)
