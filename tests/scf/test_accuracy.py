"""LiH against ABINIT's planewaves at 400 Ha, which are converged to 3e-8 Ha/atom."""

import json

import numpy as np
import pytest
from crystals import alloy, ground_state
from launch import ROOT
from mpi4py import MPI

from pufe_mpi.errors import InputError
from pufe_mpi.ground_state import plan
from pufe_mpi.ground_state.solver import GroundStateSolver, Observer
from pufe_mpi.inputs.input import read_input

CASE = ROOT / "benchmarks" / "cases" / "lih.toml"
REFERENCE = json.loads(CASE.with_suffix(".json").read_text())


def lih(*overrides):
    solution = ground_state(read_input(CASE, overrides))
    return solution, abs(solution.free_energy - REFERENCE["free_energy"]) / 2


@pytest.mark.parametrize("accuracy", [1e-3, 1e-4])
def test_the_accuracy_is_reached_and_the_error_is_estimated(accuracy):
    solution, error = lih(f"basis.accuracy={accuracy}", "output.stress=true")
    assert error < accuracy and not solution.warnings
    assert error / 3 < solution.error.total < 3 * error
    # The terms are integrated one by one, and the free energy comes from the sum of the levels.
    assert sum(solution.terms.values()) == pytest.approx(solution.free_energy, abs=1e-6)
    np.testing.assert_allclose(solution.stress, REFERENCE["stress"], atol=0.2 * accuracy)
    gap = np.diff(REFERENCE["first_kpoint_eigenvalues"])
    assert np.diff(solution.eigenvalues[0, 0, :2]) == pytest.approx(gap, abs=3 * accuracy)


@pytest.mark.parametrize("enrichment", ["local", "lattice-sum"])
def test_the_papers_cubic_elements_reach_a_millihartree(enrichment):
    keys = f"enrichment={enrichment} mesh=[3,3,3] order=3 support_radius=3 cutoff_radius=9.26"
    solution, error = lih(*(f"basis.{key}" for key in keys.split()))
    assert error < 1e-3
    assert error / 3 < solution.error.total < 3 * error


def test_a_first_basis_that_misses_the_accuracy_is_refined():
    coarse, error = lih("basis.accuracy=3e-2")
    assert error > 3e-4
    refined, kept = (
        GroundStateSolver(MPI.COMM_SELF).solve(
            read_input(CASE, ["basis.accuracy=3e-4", switch]), coarse.snapshot
        )
        for switch in ("basis.refine=true", "basis.refine=false")
    )
    assert kept.plan.space.size == coarse.plan.space.size and "was not reached" in kept.warnings[0]
    assert refined.plan.space.size > coarse.plan.space.size and not refined.warnings
    assert abs(refined.free_energy - REFERENCE["free_energy"]) / 2 < 3e-4


def test_a_large_cell_leaves_a_poor_basis_before_it_has_converged_in_it():
    class Residuals(Observer):
        def __init__(self):
            self.by_run = []

        def planned(self, plan):
            self.by_run.append([])

        def stepped(self, iteration, step, snapshot):
            self.by_run[-1].append(step.residual)
            return False

    settings = ["structure.repeat=[3,2,2]", "kpoints.grid=[1,1,1]"]
    coarse = GroundStateSolver(MPI.COMM_SELF).solve(
        read_input(CASE, [*settings, "basis.accuracy=3e-2"])
    )
    calculation = read_input(CASE, [*settings, "basis.accuracy=1e-3", "solver.tolerance=1e-9"])
    found = GroundStateSolver(MPI.COMM_SELF, log := Residuals()).solve(calculation, coarse.snapshot)
    assert found.converged and found.error.total < 1e-3 < coarse.error.total
    assert log.by_run[0][-1] > 1e-8 > log.by_run[-1][-1]
    assert "finer" in found.choices.reasons["basis"]


def test_the_estimate_holds_with_projectors():
    """LiH has none. A far richer basis stands in for the complete one."""
    basis = {"quadrature_tolerance": 1e-5, "poisson_order": 10}
    coarse, rich = (
        ground_state(
            alloy(
                basis=basis | own,
                solver={"tolerance": 1e-7},
                output={"forces": False, "stress": False},
            )
        )
        for own in ({"order": 3}, {"order": 6, "orbital_tolerance": 1e-5})
    )
    error = (coarse.free_energy - rich.free_energy) / 2
    assert error / 2 < coarse.error.basis < 2 * error


def test_the_bands_that_are_left_out_show_in_the_estimate():
    few, many = (
        ground_state(
            alloy(
                model={"temperature": 0.2},
                basis={"order": 3},
                solver={"bands": bands, "tolerance": 1e-7},
            )
        )
        for bands in (12, 40)
    )
    missed = (few.free_energy - many.free_energy) / 2
    assert missed / 3 < few.error.bands < 3 * missed


def test_a_basis_that_is_too_small_gets_a_warning():
    solution, error = lih("basis.enrichment=none", "basis.mesh=[2,2,2]", "basis.order=3")
    assert error > 1e-2 and "was not reached" in solution.warnings[0]


def test_a_metal_with_no_smearing_gets_a_warning():
    beryllium = [
        "structure.symbols=['Be', 'Be']",
        "model.pseudopotentials={Be='hgh-lda-q2'}",
        "basis.accuracy=1e-2",
    ]
    solution, _ = lih(*beryllium, "kpoints.grid=[3,3,3]")
    assert any("this is a metal" in message for message in solution.warnings)


def test_a_finer_basis_that_has_no_room_leaves_a_result_and_a_warning(monkeypatch):
    coarse, _ = lih("basis.accuracy=3e-2")

    def make_recipe(basis, *others, original=plan.make_recipe):
        if basis.orbital_tolerance < coarse.plan.basis.orbital_tolerance:
            raise InputError("there is no room")
        return original(basis, *others)

    monkeypatch.setattr(plan, "make_recipe", make_recipe)
    calculation = read_input(CASE, ["basis.accuracy=3e-4"])
    found = GroundStateSolver(MPI.COMM_SELF).solve(calculation, coarse.snapshot)
    assert found.converged and found.plan.space.size == coarse.plan.space.size
    assert "was not reached" in found.warnings[0] and "room" in found.choices.reasons["basis"]
