"""kpoints.accuracy. The references are plain runs on far denser grids, which no part of the choice
has a say in."""

import json
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk, fcc100, molecule
from crystals import ground_state
from mpi4py import MPI

from pufe_mpi import PUFE
from pufe_mpi.ground_state.solver import GroundStateSolver, Observer
from pufe_mpi.inputs.calculation import build_calculation
from pufe_mpi.model.grid_ladder import (
    first_kpoints,
    grid_error,
    is_witnessed,
    ladder,
    repeating_axes,
)
from pufe_mpi.model.settings import KPointRequest
from pufe_mpi.storage.restart import continued, read_start
from pufe_mpi.storage.result import result_table
from pufe_mpi.storage.state import Summary, read_state, write_state
from pufe_mpi.structures.atoms import contents_of
from pufe_mpi.workflows.convergence import climb_ladder
from pufe_mpi.workflows.eos import solve_volumes
from pufe_mpi.workflows.points import Points
from pufe_mpi.workflows.surface import Surface
from pufe_mpi.workflows.trajectory import append_frame, choices_in, read_frames

pytestmark = pytest.mark.filterwarnings("ignore:spin is off")
SELF = MPI.COMM_SELF
TINY = {
    "accuracy": 0.1,
    "mesh": [2, 2, 2],
    "order": 3,
    "orbital_tolerance": 1e-3,
    "quadrature_tolerance": 1e-4,
}


def case(atoms, accuracy=None, temperature=0.01, **tables):
    own = {"model": {"temperature": temperature}, "basis": TINY, "solver": {"tolerance": 1e-8}}
    own["kpoints"] = {"accuracy": accuracy} if accuracy else {}
    return build_calculation(own | tables, Path(), "test", contents_of(atoms))


def on_grid(calculation, grid):
    return replace(calculation, model=replace(calculation.model, kpoints=KPointRequest(grid=grid)))


def grid(solution):
    return solution.calculation.model.kpoints.grid


class Searches(Observer):
    grids = 0

    def detail(self, message):
        self.grids += 1


def test_neither_two_grids_that_agree_nor_one_lucky_grid_pass():
    counts = [np.full(3, count) for count in (10, 11, 12, 14)]
    assert not is_witnessed(counts[:2], gapped=True) and not is_witnessed(counts[:3], gapped=False)
    assert is_witnessed(counts, gapped=False)
    assert not is_witnessed(
        [np.array([1, count, count]) for count in (10, 14, 18, 22)], gapped=False
    )
    assert all(
        grid_error(counts, energies, 0, False) > 1 for energies in ([1, 1, 0, 0], [0, 1, 0, 0])
    )
    assert grid_error(counts, [1, 0, 0, 0], 1, False) > 0.5
    assert grid_error(counts, [count[0] ** -3.0 for count in counts], 0, False) == pytest.approx(
        1e-3
    )


def test_only_axes_without_vacuum_are_sampled():
    slab = fcc100("Al", (1, 1, 2), vacuum=6.0)
    for pbc in (True, (True, True, False)):
        slab.pbc = pbc
        model = case(slab, 1e-4, kpoints={"accuracy": 1e-4, "shift": [0.5] * 3}).model
        rungs = list(
            islice(ladder(model.crystal, model.kpoints, repeating_axes(model.crystal)), 12)
        )
        assert {(rung.kpoints.grid[2], rung.kpoints.shift) for rung in rungs} == {
            (1, (0.5, 0.5, 0.0))
        }
        assert (np.diff([rung.kpoints.grid[0] for rung in rungs]) > 0).all()
    for pbc in (True, False):
        model = case(molecule("H2", vacuum=4.0, pbc=pbc)).model
        first = first_kpoints(model.crystal, model.kpoints)
        assert (first.grid, first.accuracy) == ((1, 1, 1), None)


def test_orbitals_that_cross_a_thin_vacuum_get_kpoints():
    sodium = case(
        bulk("Na", "sc", a=5.5), 1e-3, model={"temperature": 0.01, "pseudopotentials": "hgh-lda-q1"}
    )
    assert not repeating_axes(sodium.model.crystal).any()
    assert min(grid(ground_state(sodium))) > 1


@pytest.mark.parametrize(("symbol", "accuracy", "dense"), [("Al", 5e-4, 22), ("Si", 1e-3, 12)])
def test_the_request_is_met_and_the_result_is_that_of_the_chosen_grid(symbol, accuracy, dense):
    calculation = case(bulk(symbol), accuracy, 0.005, output={"stress": True})
    chosen = ground_state(calculation)
    assert grid(chosen) != first_kpoints(calculation.model.crystal, calculation.model.kpoints).grid
    assert 1.5 * grid(chosen)[0] < dense and chosen.kpoint_error < accuracy
    reference = ground_state(on_grid(calculation, (dense,) * 3))
    assert abs(chosen.free_energy - reference.free_energy) < accuracy * chosen.plan.problem.atoms
    table = result_table(chosen, SELF)
    repeated = ground_state(build_calculation(table["input"], Path(), "result"))
    assert table["kpoint_error_estimate"] == chosen.kpoint_error and grid(repeated) == grid(chosen)
    assert repeated.free_energy == pytest.approx(chosen.free_energy, abs=2e-5)
    assert repeated.stress == pytest.approx(chosen.stress, abs=2e-6)


def test_logged_energies_are_those_of_runs_on_their_grids():
    logged = {}

    class Listener(Observer):
        def detail(self, message):
            _, name, energy, *_ = message.split()
            logged[name] = float(energy)

    accuracy = 5e-5
    calculation = case(bulk("Si"), accuracy, 0.001, basis={"accuracy": 1e-2, "refine": False})
    solution = GroundStateSolver(SELF, Listener()).solve(calculation)
    name = "x".join(map(str, grid(solution))) + ":"
    assert logged[name] == pytest.approx(solution.free_energy / 2, abs=accuracy / 2)


@pytest.mark.mpi
@pytest.mark.parametrize("groups", [{}, {"kpoint_groups": 1}])
def test_ranks_choose_as_one_does(groups):
    """The request is a tenth or more from the estimates of the nearest grids, which vary by less
    with the ranks."""
    calculation = case(bulk("Al"), 1.2e-3, solver=groups | {"tolerance": 1e-8})
    alone, shared = ground_state(calculation), ground_state(calculation, MPI.COMM_WORLD)
    assert grid(shared) == grid(alone) and shared.free_energy == pytest.approx(
        alone.free_energy, abs=1e-5
    )


def test_a_request_out_of_reach_ends_with_its_cure(monkeypatch):
    monkeypatch.setattr("pufe_mpi.ground_state.reviews.kpoint_choice.MOST_WORK", 30)
    solution = ground_state(case(bulk("Al"), 1e-4, 0.001))
    assert solution.kpoint_error > 1e-4 and len(solution.plan.problem.kpoints) <= 30
    assert any(
        "kpoints.accuracy" in text and "model.temperature" in text for text in solution.warnings
    )


def test_a_restart_keeps_the_grid_without_a_search(tmp_path):
    calculation, path, observer = case(bulk("Al"), 3e-3), tmp_path / "state.h5", Searches()
    first = ground_state(calculation)
    write_state(path, calculation, first.snapshot, Summary.of(first), SELF)
    assert read_state(path, SELF).calculation.model.kpoints.grid == grid(first)
    again = GroundStateSolver(SELF, observer).solve(
        calculation, read_start(path, calculation, SELF)
    )
    assert (grid(again), again.kpoint_error, observer.grids) == (grid(first), first.kpoint_error, 0)
    assert read_start(path, case(bulk("Al"), 1e-3), SELF).choices.grid is None


def test_a_run_of_the_first_release_keeps_its_grid():
    folder = Path(__file__).parents[1] / "data" / "format-1"
    tables = json.loads((folder / "result.json").read_text())["input"]
    stored = tables.pop("kpoints")
    kpoints = continued(
        folder / "state.h5", build_calculation(tables, folder, "old"), SELF
    ).model.kpoints
    assert kpoints.accuracy is None and kpoints.points.tolist() == stored["points"]


def test_a_trajectory_keeps_one_grid(tmp_path):
    atoms, observer = bulk("Al"), Searches()
    atoms.calc = surface = Surface(case(atoms, 3e-3), GroundStateSolver(SELF, observer))
    atoms.get_stress()
    first, searched = grid(surface.solution), observer.grids
    atoms.set_cell(0.85 * atoms.cell, scale_atoms=True)
    atoms.get_stress()
    assert (grid(surface.solution), observer.grids) == (first, searched) and searched
    append_frame(tmp_path / "md.traj", atoms, True, SELF, surface.solution.choices)
    assert choices_in(read_frames(tmp_path / "md.traj", atoms, SELF)[-1]).grid.kpoints.grid == first


def test_the_calculator_chooses_again_only_for_new_settings():
    atoms = bulk("Al")
    atoms.calc = calculator = PUFE(
        comm=SELF, basis=TINY, temperature=0.3, kpoints={"accuracy": 1e-2}
    )
    atoms.get_potential_energy()
    first = calculator.choices.grid
    atoms.set_cell(0.97 * atoms.cell, scale_atoms=True)
    atoms.get_potential_energy()
    assert calculator.choices.grid is first and len(calculator.get_bz_k_points()) == np.prod(
        first.kpoints.grid
    )
    calculator.set(kpoints={"accuracy": 1e-3})
    atoms.get_potential_energy()
    assert (
        calculator.choices.grid.kpoints.grid > first.kpoints.grid
        and calculator.get_kpoint_error_estimate() < 1e-3
    )


@pytest.mark.filterwarnings("ignore:.*was not reached")
def test_a_series_keeps_one_grid(tmp_path):
    calculation, results = case(bulk("Al"), 1e-2), []
    points = Points(
        tmp_path, GroundStateSolver(SELF), lambda label, result, saved: results.append(result)
    )
    for series in (
        lambda: solve_volumes(calculation, np.array([70.0, 130.0]), points),
        lambda: climb_ladder(calculation, [0.1, 0.05], points),
    ):
        results.clear()
        series()
        assert results[0]["input"]["kpoints"] == results[1]["input"]["kpoints"]
        assert ["kpoint_error_estimate" in result for result in results] == [True, False]
