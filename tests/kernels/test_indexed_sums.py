"""The compiled indexed sums against NumPy's."""

import numpy as np
import pytest

from pufe_mpi.kernels.bloch import bloch_sum, bloch_unfold
from pufe_mpi.kernels.indexing import add_rows, number_keys


@pytest.mark.parametrize("phases", [np.array([1.0, -1, 1]), np.exp(1j * np.array([0, 0.4, -2.2]))])
def test_bloch_sums_and_their_adjoint(phases):
    rng = np.random.default_rng(0)
    slots, shifts, values = rng.integers(50, size=200), rng.integers(3, size=200, dtype=np.int32), rng.random(200)
    expected = np.zeros(50, phases.dtype)
    np.add.at(expected, slots, phases[shifts] * values)
    np.testing.assert_allclose(bloch_sum(slots, shifts, values, phases, 50), expected, atol=1e-14)

    unfolded = values.copy()
    bloch_unfold(slots, shifts, unfolded, phases, expected)
    np.testing.assert_allclose(unfolded, values + (phases[shifts] * expected[slots]).real, atol=1e-14)


@pytest.mark.parametrize("columns", [None, np.array([6, 0, 3])])
def test_adding_to_chosen_rows_and_columns(columns):
    rng, rows = np.random.default_rng(0), np.array([4, 1, 8, 2])
    matrix, place = rng.random((9, 7)), rows if columns is None else np.ix_(rows, columns)
    part, expected = rng.random(matrix[place].shape), matrix.copy()
    expected[place] += part
    add_rows(matrix, rows, columns, part)
    assert np.array_equal(matrix, expected)


@pytest.mark.parametrize("count", [0, 1, 5000])
def test_keys_are_numbered_in_order_of_first_appearance(count):
    keys = np.random.default_rng(0).integers(3000, size=count) << 40
    distinct, numbers = number_keys(keys)
    assert distinct.tolist() == list(dict.fromkeys(keys.tolist()))
    assert np.array_equal(distinct[numbers], keys)
