"""Pilot k-points, the reduced basis and single precision give what the plain path gives."""

import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from crystals import GENERAL_K, Parts, alloy, ground_state
from derivatives import assert_derivatives_match
from launch import ROOT, python
from mpi4py import MPI

from benchmarks import invariance
from pufe_mpi import read_input, shortcuts, solve
from pufe_mpi.ground_state.solver import GroundStateSolver, Observer
from pufe_mpi.shortcuts.real_form import RealForm, inverted
from pufe_mpi.shortcuts.special_points import choose_special_points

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
    pilots = choose_special_points(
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

    walks = [Parts(posed(symmetry)).basis.walk for symmetry in (True, False)]
    assert len(walks[0].sources) <= 4 and len(walks[1].sources) == 8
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
    numbers, signs = inverted(space, parts.basis.walk.inversion)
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
    assert real.basis.walk.inversion is not None and real.plan.strategy.method == "sweeps"
    np.testing.assert_allclose(real.levels(), dense.levels(), atol=1e-8)


@pytest.mark.parametrize("name", shortcuts.SHORTCUTS)
def test_any_one_can_be_deleted(name, tmp_path):
    """With its file and its line gone, the others still give the plain path's energy."""
    copy = tmp_path / "pufe_mpi"
    shutil.copytree(ROOT / "pufe_mpi", copy, ignore=shutil.ignore_patterns(name, f"{name}.*"))
    listing = copy / "shortcuts" / "__init__.py"
    listing.write_text(listing.read_text().replace(f'    "{name}",\n', ""))
    script = (
        "import pufe_mpi as p; print(p.__file__, p.solve(p.read_input(None, {}))['free_energy'])"
    )
    run = python("-c", script.format(LIH), cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    path, energy = run.stdout.split()
    assert Path(path).parent.samefile(copy)
    assert float(energy) == pytest.approx(plain_lih(), abs=3e-7)


LIH = ["kpoints.grid=[4,4,4]", "basis.accuracy=1e-2", "solver.tolerance=1e-9"]


@cache
def plain_lih():
    return solve(read_input(None, [*LIH, "solver.shortcuts=false"]), MPI.COMM_SELF)["free_energy"]


@pytest.mark.parametrize("seed", [2, 3, 16, 17])
def test_symmetry_and_each_shortcut_stay_within_the_manuals_bounds(seed):
    accuracy = 3e-3
    found = invariance.changes(seed, accuracy)
    assert found.pop("symmetry") < 1 / 10 and found.pop("equal_elements") < 1 / 50
    assert max(found.values()) * accuracy < 2e-7
