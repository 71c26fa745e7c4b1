"""What is too long for 32-bit counts on one rank is refused on all, so that none is left
waiting."""

import numpy as np
import pytest
from mpi4py import MPI

from pufe_mpi import arrays
from pufe_mpi.errors import InputError
from pufe_mpi.parallel import Router, Teams, transpose

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD


@pytest.fixture(autouse=True)
def short_indices(monkeypatch):
    monkeypatch.setattr(arrays, "MAX_INT32", 100)


def to_first_rank(count):
    """Only the last rank has anything to send."""
    return np.zeros(count if COMM.rank == COMM.size - 1 else 0, int)


def test_too_many_items_in_one_group_are_refused_in_all():
    group = Teams.split(COMM, COMM.size).group
    with pytest.raises(InputError, match="101 items"):
        Router(group, to_first_rank(101), COMM)


@pytest.mark.skipif(COMM.size == 1, reason="one rank sends no message")
def test_items_arrive_until_they_are_too_wide():
    destinations = to_first_rank(50)
    router = Router(COMM, destinations)
    items = np.arange(2.0 * len(destinations)).reshape(-1, 2)
    assert np.array_equal(router.backward(router.forward(items)), items)
    with pytest.raises(InputError, match="150 numbers"):
        router.forward(np.zeros((len(destinations), 3)))


@pytest.mark.skipif(COMM.size == 1, reason="one rank sends no message")
def test_a_transpose_that_would_gather_too_much_on_one_rank_is_refused_on_all():
    row_bounds = np.arange(COMM.size + 1)
    column_bounds = np.append(0, np.full(COMM.size, 60))  # the first rank gets all
    with pytest.raises(InputError, match="32-bit"):
        transpose(COMM, np.zeros((1, 60)), row_bounds, column_bounds)
