"""The compiled indexed sums against NumPy's."""

import numpy as np
import pytest

from pufe_mpi.kernels.indexing import SparseMap, add_rows, number_keys


def test_adding_to_chosen_rows():
    rng, rows = np.random.default_rng(0), np.array([4, 1, 8, 1], np.int32)
    matrix, part = rng.random((9, 4)), rng.random((4, 4))
    np.add.at(expected := matrix.copy(), rows, part)
    add_rows(matrix, rows, part)
    assert np.array_equal(matrix, expected)


@pytest.mark.parametrize("count", [0, 1, 30])
def test_wanted_keys_are_numbered_in_rising_order(count):
    rng, span = np.random.default_rng(0), 200
    tables = [
        (rng.integers(9, size=4) << 30, rng.integers(50, size=4), rng.integers(150, size=n))
        for n in range(count)
    ]
    keys = np.concatenate(
        [np.zeros(0, int), *(np.add.outer(a * span + b, c) for a, b, c in tables)], None
    )
    wanted = rng.random(len(keys)) < 0.8
    distinct, places = number_keys(tables, wanted, span)
    assert np.array_equal(distinct, np.unique(keys[wanted]))
    assert np.array_equal(distinct[places[wanted]], keys[wanted])
    assert (places[~wanted] == -1).all()


@pytest.mark.parametrize("rows", [1, 4, 7])
def test_a_matrix_between_sparse_maps(rows):
    rng = np.random.default_rng(0)
    left, right = (
        rng.normal(size=shape) * (rng.random(shape) < 0.5) for shape in [(rows, 5), (6, 9)]
    )
    left_map, right_map = (
        SparseMap(*dense.nonzero(), dense[dense.nonzero()], dense.shape) for dense in (left, right)
    )
    matrix = rng.normal(size=(5, 9))
    found = left_map.around(matrix, right_map)
    np.testing.assert_allclose(found, left @ matrix @ right.T, atol=1e-13)
    back = left_map.transposed.around(found, right_map.transposed)
    np.testing.assert_allclose(back, left.T @ found @ right, atol=1e-12)
