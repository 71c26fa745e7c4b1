"""The end of a relaxation, where its first choices and its electronic state are checked."""

import json
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms, units
from ase.io import read
from launch import command
from mpi4py import MPI

from pufe_mpi import PUFE, ConvergenceError, PufeWarning, read_input, solve
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.workflows.final_check import FinalCheck
from pufe_mpi.workflows.surface import Surface

HELIUM = """
structure.units = "bohr"
structure.cell = [[0, 3.2, 3.2], [3.2, 0, 3.2], [3.2, 3.2, 0]]
structure.symbols = ["He"]
structure.scaled_positions = [[0, 0, 0]]
basis.accuracy = 1e-2
"""
GPA = units.Hartree / units.Bohr**3 / units.GPa


def hydrogen(moments, **keywords):
    """A stretched molecule, whose ground state has opposite moments."""
    atoms = Atoms("H2", [[0, 0, 0], [2.4, 0, 0]], cell=[6, 3.5, 3.5], pbc=True, magmoms=moments)
    settings = {"accuracy": 1e-2, "kpts": (1, 1, 1), "symmetry": False} | keywords
    calculation = PUFE(**settings).calculation_for(atoms)
    return atoms, calculation


def on_surface(atoms, calculation, start=None):
    atoms.calc = Surface(calculation, GroundStateSolver(MPI.COMM_SELF), start)
    atoms.get_forces()
    return atoms.calc


@pytest.fixture
def solves(monkeypatch):
    """Grows with each solve."""
    calls = []
    plain = GroundStateSolver.solve

    def counted(*arguments, **keywords):
        calls.append(None)
        return plain(*arguments, **keywords)

    monkeypatch.setattr(GroundStateSolver, "solve", counted)
    return calls


@pytest.mark.parametrize("sampling", ["kpoints.spacing=0.9", "kpoints.accuracy=3e-3"])
def test_a_cell_that_has_shrunk_is_relaxed_in_a_fresh_run_too(tmp_path, sampling):
    path = tmp_path / "he.toml"
    path.write_text(HELIUM)
    command("relax", path, "--cell", "--pressure", 50, "--set", sampling, "--output", tmp_path)
    relaxed = json.loads((tmp_path / "result.json").read_text())["input"]
    cell = f"structure.cell={relaxed['structure']['cell']}"
    first = solve(read_input(path, [sampling]))
    fresh = solve(read_input(path, [sampling, cell, "output.stress=true"]))
    assert first["input"]["kpoints"] != fresh["input"]["kpoints"] == relaxed["kpoints"]
    volume = read(tmp_path / "relaxed.xyz", parallel=False).cell.volume
    tolerance = 0.01 / volume / units.GPa  # what --fmax allows
    assert np.multiply(fresh["stress"][:3], GPA) == pytest.approx([-50] * 3, abs=tolerance)


def test_a_restart_keeps_the_grid_that_the_check_has_chosen(tmp_path):
    path = tmp_path / "he.toml"
    path.write_text(HELIUM + "kpoints.spacing = 0.9")
    grids = []
    for flags in ("--cell --pressure 50 --steps 5", "--restart --steps 5"):
        with pytest.raises(ConvergenceError, match="above --fmax"):
            command("relax", path, "--output", tmp_path, *flags.split())
        grids.append(json.loads((tmp_path / "result.json").read_text())["input"]["kpoints"]["grid"])
    assert read_input(path).model.kpoints.grid == (2, 2, 2)
    assert grids == [[3, 3, 3]] * 2


def test_choices_that_still_hold_cost_no_solve(solves):
    surface = on_surface(*hydrogen(None, accuracy=0.1))
    assert not FinalCheck(surface, 1.0, starts_fresh=False)(lambda: 0.0)
    assert len(solves) == 1


def test_a_check_that_keeps_failing_is_given_up_with_a_warning(solves):
    surface = on_surface(*hydrogen([1, -1], accuracy=0.1))
    check = FinalCheck(surface, 0.01, starts_fresh=False)
    for _ in range(3):
        assert check(iter([0.0, 0.5]).__next__)
    count = len(solves)
    with pytest.warns(PufeWarning, match="forces of 0.5 eV"):
        check(lambda: 0.0)
    assert len(solves) == count


@pytest.mark.parametrize(("given", "followed"), [([1, -1], [1, 1]), ([1, 1], [1, -1])])
def test_the_lower_of_the_fresh_and_the_followed_state_is_kept(given, followed, recwarn):
    other = on_surface(*hydrogen(followed, accuracy=1e-3)).solution.snapshot
    atoms, calculation = hydrogen(given, accuracy=1e-3)
    surface = on_surface(atoms, calculation, other)
    assert atoms.get_magnetic_moments().round().tolist() == followed
    FinalCheck(surface, 1.0, starts_fresh=False)(lambda: 0.0)
    assert atoms.get_magnetic_moments().round().tolist() == [1, -1]
    warned = any("above the relaxed magnetic state" in str(each.message) for each in recwarn)
    assert warned == (given == [1, 1])


def test_moments_that_return_on_the_way_are_a_jump():
    atoms, calculation = hydrogen([1, -1])
    atoms.positions[1, 0] = 0.8
    surface = on_surface(atoms, calculation)
    check = FinalCheck(surface, 0.01, starts_fresh=True)
    assert np.abs(atoms.get_magnetic_moments()).max() < 0.01 and not check(lambda: 1.0)
    atoms.positions[1, 0] = 2.4
    assert np.abs(atoms.get_magnetic_moments()).min() > 0.5 and check(lambda: 1.0)


def test_a_warning_is_given_once_and_only_the_last_geometrys_is_stored(tmp_path, monkeypatch):
    plain = GroundStateSolver.solve
    scripted = iter([("off by 1.0e-03", "a metal"), ("off by 2.5e-03", "a metal")])

    def warning(*arguments, **keywords):
        return replace(plain(*arguments, **keywords), warnings=next(scripted, ("off by 4e-03",)))

    monkeypatch.setattr(GroundStateSolver, "solve", warning)
    path = tmp_path / "he.toml"
    path.write_text(HELIUM + "kpoints.grid = [1, 1, 1]\nstructure.repeat = [2, 1, 1]")
    assert command("md", path, "--steps", 2, "--output", tmp_path) == ["off by 1.0e-03", "a metal"]
    assert json.loads((tmp_path / "result.json").read_text())["warnings"] == ["off by 4e-03"]
