"""Ordinary inputs whose SCF loop can end in a wrong state, or run away."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from crystals import Parts, alloy
from mpi4py import MPI

from pufe_mpi import PUFE, ConvergenceError, read_input, solve
from pufe_mpi.ground_state.solver import GroundStateSolver, Observer
from pufe_mpi.inputs.input import build_calculation
from pufe_mpi.scf.convergence import Convergence
from pufe_mpi.scf.kohn_sham_map import KohnShamMap
from pufe_mpi.scf.loop import iterate
from pufe_mpi.scf.mixing import PulayMixer
from pufe_mpi.timing import Timer

pytestmark = pytest.mark.filterwarnings("ignore:.*was made for")
SELF = MPI.COMM_SELF
ON_ANY_RANKS = pytest.mark.parametrize(
    "comm", [SELF, pytest.param(MPI.COMM_WORLD, marks=pytest.mark.mpi)], ids=["alone", "together"]
)


class Notes(Observer):
    def __init__(self):
        self.notes = []

    def note(self, message):
        self.notes.append(message)


def solved(tables, comm=SELF):
    solution = GroundStateSolver(comm, log := Notes()).solve(build_calculation(tables, Path(), "t"))
    assert solution.converged
    return solution, " | ".join(log.notes)


def atom(symbol, moment, accuracy=1e-2, solver=None, **model):
    structure = {"units": "bohr", "symbols": [symbol], "positions": [[0, 0, 0]]}
    return {
        "structure": structure | {"magmoms": [moment]},
        "model": {"xc": "pbe"} | model,
        "basis": {"accuracy": accuracy, "refine": False},
        "solver": solver or {},
    }


def caesium_chloride(side, symbols, moments, **tables):
    structure = {"units": "bohr", "cell": (side * np.eye(3)).tolist(), "symbols": symbols}
    places = {"scaled_positions": [[0, 0, 0], [0.5, 0.5, 0.5]], "magmoms": moments}
    return {"structure": structure | places} | tables


def test_an_antiferromagnet_with_nearly_empty_spins_has_the_energy_that_it_has_with_no_symmetry():
    def energy(symmetry):
        kpoints = {"grid": [2, 2, 2], "symmetry": symmetry}
        return solved(
            caesium_chloride(6, ["H", "H"], [1, -1], model={"xc": "pbe"}, kpoints=kpoints)
        )

    (symmetric, notes), (plain, _) = energy(True), energy(False)
    assert "shorter waves" in notes and symmetric.error.symmetry < 2.5e-6
    assert symmetric.free_energy / 2 == pytest.approx(plain.free_energy / 2, abs=5e-6)


@ON_ANY_RANKS
def test_the_oxygen_atom_has_whole_occupations(comm):
    solution, notes = solved(atom("O", 2), comm)
    assert "eV lower, and is kept" in notes and solution.has_jumped
    np.testing.assert_allclose(solution.filling.occupations[1, 0, :4], [1, 1, 0, 0], atol=1e-6)


def test_the_key_keeps_the_spherical_atom_and_so_does_a_result_that_lacks_it(tmp_path):
    tables = atom("Al", 1, solver={"break_symmetry": False})
    spherical = solve(build_calculation(tables, Path(), "t"), SELF)
    np.testing.assert_allclose(spherical["occupations"][0][0][1:4], 1 / 3, atol=0.02)
    del spherical["input"]["solver"]["break_symmetry"]
    (tmp_path / "result.json").write_text(json.dumps(spherical))
    again = solve(read_input(tmp_path / "result.json"), SELF)
    assert again["free_energy"] == pytest.approx(spherical["free_energy"], abs=2e-6)
    broken = solve(read_input(tmp_path / "result.json", ["solver.break_symmetry=true"]), SELF)
    assert broken["free_energy"] < spherical["free_energy"] - 1e-3


def test_with_no_smearing_the_atom_has_the_same_state():
    plain, smeared = (solved(atom("Al", 1, **model))[0] for model in ({"smearing": "none"}, {}))
    assert plain.iterations < 12
    assert plain.free_energy == pytest.approx(smeared.free_energy, abs=2e-4)


def test_spins_that_start_equal_part_in_a_molecule():
    assert abs(solved(atom("H", 0.0) | {"model": {"xc": "lda"}})[0].magnetization) > 0.999


def test_a_hot_atom_stays_spherical():
    """At this temperature the entropy of three levels outweighs what one of them gains alone."""
    solution, notes = solved(atom("Al", 1, temperature=0.012))
    assert "no lower state" in notes and not solution.has_jumped
    assert np.ptp(solution.filling.occupations[0, 0, 1:4]) < 0.01
    assert not solution.choices.is_symmetry_broken and not solution.warnings


@ON_ANY_RANKS
def test_a_u_makes_an_insulator_of_a_partly_filled_shell(comm):
    """Far-apart atoms with one p electron each. Whole orbitals gain U/3, less their hopping."""
    cell = {"units": "bohr", "cell": (9.5 * np.eye(3)).tolist(), "symbols": ["Al"]}
    tables = {
        "structure": cell | {"scaled_positions": [[0, 0, 0]], "magmoms": [1]},
        "model": {"hubbard": {"Al-3p": 0.15}},
        "kpoints": {"grid": [2, 2, 2]},
        "basis": {"accuracy": 1e-2, "refine": False},
    }
    symmetric = solved(tables | {"solver": {"break_symmetry": False}}, comm)[0]
    broken = solved(tables, comm)[0]
    assert symmetric.filling.is_metal and broken.filling.gap > 0.05
    assert 0.01 < symmetric.free_energy - broken.free_energy < 0.15 / 3
    assert not broken.calculation.model.kpoints.symmetry and "symmetry" in broken.choices.reasons


def test_moments_that_have_died_come_back_when_a_bond_is_stretched():
    def molecule(length):
        places = [[0, 0, 0], [length, 0, 0]]
        return Atoms("H2", places, cell=[5.5, 3.5, 3.5], pbc=True, magmoms=[1, -1])

    def calculator():
        return PUFE(kpts=(1, 1, 1), accuracy=1e-2, comm=SELF, solver={"tolerance": 1e-8})

    atoms, fresh = molecule(0.75), molecule(2.4)
    atoms.calc, fresh.calc = calculator(), calculator()
    assert np.abs(atoms.get_magnetic_moments()).max() < 1e-2
    atoms.positions = fresh.positions
    assert np.abs(fresh.get_magnetic_moments()).min() > 0.5
    np.testing.assert_allclose(
        atoms.get_magnetic_moments(), fresh.get_magnetic_moments(), atol=0.05
    )


def test_the_hydrogen_atom_converges_in_r2scan():
    """r2SCAN's exchange is exact for this atom, and its correlation vanishes."""
    solution = solved(atom("H", 1, 1e-3, xc="r2scan"))[0]
    assert solution.iterations < 20 and solution.magnetization == pytest.approx(1)
    assert solution.free_energy == pytest.approx(-0.5, abs=1e-3)


def test_a_step_that_runs_away_is_taken_back():
    class Cliff(KohnShamMap):
        """Its third step falls into a false level, which takes all the electrons."""

        def __call__(self, state, request):
            output = super().__call__(state, request)
            if request.count != 3:
                return output
            wrong = {"density": output.state["density"][:, ::-1] * 3}
            return replace(output, state=wrong, free_energy=output.free_energy - 20)

    def steps(kind):
        parts = Parts(alloy(solver={"tolerance": 1e-9}))
        plan, functional = parts.plan, parts.functional
        scf_map = kind(
            functional, parts.solver, plan.problem.sampling.weights, plan.targets, Timer()
        )
        convergence = Convergence(functional.system, plan.targets)
        start = functional.first_state(), convergence.first_request(False)
        return list(iterate(scf_map, PulayMixer(functional.metric, Timer()), convergence, *start))

    plain, upset = steps(KohnShamMap), steps(Cliff)
    second, third, fourth = (step.hamiltonian.state["density"] for step in upset[1:4])
    assert np.abs(fourth - second).max() < np.abs(third - second).max() / 2
    assert len(upset) <= len(plain) + 2
    assert upset[-1].free_energy == pytest.approx(plain[-1].free_energy, abs=1e-8)


def test_a_failure_names_the_cure_that_suits_it():
    with pytest.raises(ConvergenceError, match="max_iterations.*model.temperature"):
        solve(build_calculation(atom("Al", 1, solver={"max_iterations": 2}), Path(), "t"), SELF)


def test_refinement_that_has_stalled_is_not_begun_again():
    """No basis cures the error of so low an order in Poisson's equation."""
    structure = {"units": "bohr", "cell": (4 * np.eye(3)).tolist(), "symbols": ["H", "H"]}
    solver, sizes = GroundStateSolver(SELF, log := Notes()), set()
    for x in (0.3, 0.36, 0.42):
        tables = {
            "structure": structure | {"scaled_positions": [[0, 0, 0], [x, 0.1, 0.05]]},
            "kpoints": {"grid": [1, 1, 1]},
            "model": {"temperature": 0.02},
            "basis": {"accuracy": 1e-4, "poisson_order": 2},
        }
        solution = solver.solve(build_calculation(tables, Path(), "t"))
        assert solution.choices.is_basis_settled
        assert x > 0.3 or "not reached" in solution.warnings[0]
        sizes.add(solution.plan.space.size)
        assert x == 0.3 or not any("finer" in note for note in log.notes)
        log.notes.clear()
    assert len(sizes) == 1
