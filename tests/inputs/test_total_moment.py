"""model.magnetization, on the packaged LiH with its 3 + 1 valence electrons."""

from pathlib import Path

import numpy as np
import pytest

from pufe_mpi.errors import InputError
from pufe_mpi.inputs.input import build_calculation, read_input, resolved_tables
from pufe_mpi.lattice_response.supercell import in_supercell


def lih(total, *overrides):
    return read_input(None, [f"model.magnetization={total}", *overrides])


@pytest.mark.parametrize(
    ("total", "overrides", "moments"),
    [
        (2, [], [1, 1]),
        (-1, ["model.smearing=gaussian"], [-0.5, -0.5]),
        (4, [], [3, 1]),
        (2, ["structure.magmoms=[0, 0]"], [1, 1]),
        (2, ["structure.magmoms=[0.3, 0]"], [0.3, 0]),
        (0, ["structure.magmoms=[1, -1]"], [1, -1]),
        (2, ["solver.bands=3"], [1, 1]),
    ],
)
def test_it_turns_spin_on_and_is_stored(total, overrides, moments):
    first = lih(total, *overrides)
    again = build_calculation(resolved_tables(first), Path(), "test")
    for model in (first.model, again.model):
        assert (model.magnetization, model.spins) == (total, 2)
        assert model.crystal.magmoms.tolist() == moments


def test_a_free_or_idle_total_leaves_the_stored_settings_as_they_were():
    free = resolved_tables(read_input(None))
    assert "magnetization" not in free["model"]
    assert resolved_tables(lih(0)) == free


@pytest.mark.parametrize(
    ("total", "overrides", "words"),
    [
        (2, ["model.spin_orbit=true"], "collinear spin.*model.spin_orbit"),
        (2, ["structure.magmoms=[[1, 0, 0], [0, 1, 0]]"], "collinear spin.*structure.magmoms"),
        (-4.5, [], "exceeds the 4 valence electrons"),
        (1, ["model.smearing=none"], "2.5 electrons up and 1.5 down"),
        (-2, ["model.smearing=none", "solver.bands=2"], "at least 3"),
    ],
)
def test_what_cannot_be_held_is_refused(total, overrides, words):
    with pytest.raises(InputError, match=words):
        lih(total, *overrides)


def test_it_grows_with_a_supercell():
    scaled = np.array([[0, 0, 0], [0.25, 0.5, 0.5], [0.5, 0, 0], [0.75, 0.5, 0.5]])
    large = in_supercell(lih(2), np.array([2, 1, 1]), scaled, np.array([0, 1, 0, 1]))
    assert large.model.magnetization == 4
