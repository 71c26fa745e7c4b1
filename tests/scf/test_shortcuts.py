"""Pilot k-points, the reduced basis and single precision give what the plain path gives."""

import numpy as np
import pytest
from crystals import GENERAL_K, Parts, alloy, ground_state
from derivatives import assert_derivatives_match
from mpi4py import MPI

from pufe_mpi.eigensolvers.real_form import RealForm
from pufe_mpi.ground_state.solver import GroundStateSolver, Observer
from pufe_mpi.scf.pilots import Schedule, choose_pilots

TETRAGONAL = {"cell": np.diag([5, 5, 5.6]), "scaled_positions": [[0, 0, 0], [0.5, 0.5, 0.43]]}
CENTRED = TETRAGONAL | {"scaled_positions": [[0, 0, 0], [0.5, 0.5, 0.5]]}
DENSE = {"grid": [10, 10, 12]}
CASES = {
    "pilots": ({"kpoints": {"grid": [3, 3, 3]}}, "sweeps"),
    "reduced": ({"structure": TETRAGONAL, "kpoints": DENSE, "order": 6}, "sweeps+reduced"),
    "reduced-spin-u": (
        {
            "structure": CENTRED | {"magmoms": [1, 0.5]},
            "kpoints": DENSE,
            "model": {"hubbard": {"Al-3p": 0.1}},
        },
        "sweeps+reduced",
    ),
    "reduced-spinors": (
        {"structure": CENTRED, "kpoints": DENSE, "model": {"spin_orbit": True}, "bands": 12},
        "sweeps+reduced",
    ),
}


class Counter(Observer):
    def __init__(self):
        self.solved = []

    def stepped(self, iteration, step, snapshot):
        self.solved.append(step.solved)
        return False


def calculation(case, **solver):
    changes = dict(CASES[case][0])
    solver = {"tolerance": 1e-9, "bands": changes.pop("bands", 6)} | solver
    basis = {"order": changes.pop("order", 4), "accuracy": 1e-4, "refine": False}
    return alloy(**changes, basis=basis, solver=solver)


@pytest.mark.parametrize("case", CASES)
def test_they_agree_with_the_plain_path(case):
    counter, plain = Counter(), ground_state(calculation(case, shortcuts=False))
    fast = GroundStateSolver(MPI.COMM_SELF, counter).solve(calculation(case))
    assert fast.converged and (fast.eigensolver, plain.eigensolver) == (CASES[case][1], "sweeps")
    assert counter.solved[0] < counter.solved[-1] == plain.eigenvalues.shape[1]
    assert fast.free_energy == pytest.approx(
        plain.free_energy, abs=1e-5 if "reduced" in case else 1e-7
    )
    np.testing.assert_allclose(fast.forces, plain.forces, atol=2e-5)
    np.testing.assert_allclose(fast.stress, plain.stress, atol=1e-6)
    filled = plain.filling.occupations > 0.01
    np.testing.assert_allclose(fast.eigenvalues[filled], plain.eigenvalues[filled], atol=1e-4)


@pytest.mark.mpi
@pytest.mark.parametrize("case", ["pilots", "reduced"])
def test_and_on_several_ranks(case):
    shared, alone = ground_state(calculation(case), MPI.COMM_WORLD), ground_state(calculation(case))
    assert shared.free_energy == pytest.approx(
        alone.free_energy, abs=5e-6 if "reduced" in case else 1e-7
    )


def test_pilots_sum_the_nearest_lattice_waves_as_the_grid_does():
    points = (np.indices((6, 6, 6)).reshape(3, -1).T + 0.5) / 6
    pilots = choose_pilots(
        points, np.full(216, 1 / 216), np.array([np.eye(3), -np.eye(3)]), 8 * np.eye(3), 2
    )
    weights = np.bincount(pilots.leaders, pilots.weights, 216)
    assert weights.sum() == pytest.approx(1) and np.count_nonzero(weights) < 20
    assert np.bincount(pilots.chosen % 2).tolist() == [len(pilots.chosen) // 2] * 2
    assert np.abs(weights @ np.cos(2 * np.pi * points)).max() < 0.03


@pytest.mark.parametrize(
    "structure",
    [
        {"cell": 4.2 * (1 - np.eye(3)), "scaled_positions": [[0, 0, 0], [0.24, 0.24, 0.24]]},
        TETRAGONAL | {"magmoms": [1, 0.5]},
    ],
)
def test_elements_that_symmetry_makes_equal_are_integrated_once(structure):
    def posed(symmetry):
        model, basis = (
            {"xc": "pbe", "hubbard": {"Al-3p": 0.1}},
            {"order": 3, "orbital_tolerance": 3e-5, "quadrature_tolerance": 1e-6},
        )
        changes = {"structure": structure, "kpoints": {"grid": [2, 2, 2], "symmetry": symmetry}}
        return alloy(**changes, model=model, basis=basis)

    assert (
        len(Parts(posed(True)).basis.images.maps) >= 4 and not Parts(posed(False)).basis.images.maps
    )
    fast, plain = ground_state(posed(True)), ground_state(posed(False))
    assert fast.free_energy == pytest.approx(plain.free_energy, abs=1e-6)
    np.testing.assert_allclose(fast.forces, plain.forces, atol=1e-5)
    np.testing.assert_allclose(fast.stress, plain.stress, atol=2e-7)
    assert_derivatives_match(posed(True), symmetric=True)


INVERTED = {
    "cell": [[5, 0, 0], [0, 4.6, 0], [-0.5, 0, 5.4]],
    "symbols": ["Li", "Li", "Si"],
    "scaled_positions": [[0.2, 0, 0.17], [0.8, 0, 0.83], [0.5, 0.5, 0.5]],
}


def test_a_centre_of_inversion_makes_the_overlap_real():
    parts = Parts(
        alloy(
            structure=INVERTED, kpoints={"grid": [3, 3, 1]}, basis={"mesh": [3, 2, 2], "order": 4}
        )
    )
    rows, space = parts.basis.rows, parts.basis.space
    numbers, signs = space.inverted(parts.basis.inversion)
    phases = np.exp(2j * np.pi * space.centres() @ GENERAL_K)
    form = RealForm(rows.of[numbers[rows.numbers]], signs[rows.numbers], phases[rows.numbers])
    turn, overlap = form.to_complex(np.eye(rows.size)), parts.matrix(parts.basis.overlap, GENERAL_K)
    np.testing.assert_allclose(turn.conj().T @ turn, np.eye(rows.size), atol=1e-14)
    assert (
        np.abs(overlap.imag).max() > 0.01
        and np.abs((turn.conj().T @ overlap @ turn).imag).max() < 1e-12
    )


@pytest.mark.parametrize("spin", [{}, {"magmoms": [0.5, 0.5, 1]}])
def test_and_leaves_the_levels_as_lapack_finds_them(spin):
    changes = {
        "structure": INVERTED | spin,
        "kpoints": {"grid": [3, 3, 1]},
        "basis": {"mesh": [3, 2, 2], "order": 4},
    }
    real, dense = (
        Parts(alloy(**changes, solver={"eigensolver": name})) for name in ("auto", "dense")
    )
    assert real.basis.inversion is not None and real.plan.strategy.method == "sweeps"
    np.testing.assert_allclose(real.levels(), dense.levels(), atol=1e-8)


@pytest.mark.parametrize(
    ("corrections", "kept"), [((1e-5, 1e-8), True), ((1e-2,), False), ((1e-4, 5e-5), False)]
)
def test_pilots_are_given_up_if_their_corrections_are_large_or_do_not_settle(corrections, kept):
    schedule = Schedule(object(), lasting=True, guessed=False, goal=1e-9, atoms=1, length=8.0)
    for step, correction in enumerate(corrections, 5):
        schedule.checked(step, correction, correction, needless=False)
    assert (schedule.few(8, 1.0, metal=True) is not None) == kept


@pytest.mark.parametrize(
    ("length", "metal", "checks"), [(40, True, True), (40, False, False), (8, True, False)]
)
def test_a_long_metal_checks_its_pilots_early(length, metal, checks):
    schedule = Schedule(object(), lasting=True, guessed=False, goal=1e-9, atoms=1, length=length)
    assert (schedule.few(3, 1e-3, metal) is None) == checks
