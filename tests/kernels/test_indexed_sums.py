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
