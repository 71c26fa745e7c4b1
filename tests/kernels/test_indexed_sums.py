"""The compiled indexed sums against NumPy's."""

import numpy as np
import pytest

from pufe_mpi.kernels.indexing import add_rows, number_keys


def test_adding_to_chosen_rows():
    rng, rows = np.random.default_rng(0), np.array([4, 1, 8, 1], np.int32)
    matrix, part = rng.random((9, 4)), rng.random((4, 4))
    np.add.at(expected := matrix.copy(), rows, part)
    add_rows(matrix, rows, part)
    assert np.array_equal(matrix, expected)


@pytest.mark.parametrize("count", [0, 1, 5000])
def test_keys_are_numbered_in_order_of_first_appearance(count):
    keys = np.random.default_rng(0).integers(3000, size=count) << 40
    distinct, numbers = number_keys(keys)
    assert distinct.tolist() == list(dict.fromkeys(keys.tolist()))
    assert np.array_equal(distinct[numbers], keys)
