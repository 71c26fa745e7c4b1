"""The names of saved points."""

from dataclasses import dataclass, replace

import pytest

from pufe_mpi import read_input
from pufe_mpi.inputs.schema import SETTINGS
from pufe_mpi.model.settings import SolverSettings
from pufe_mpi.reading.keys import key
from pufe_mpi.reading.values import flag
from pufe_mpi.storage.digest import digest


def name(*overrides):
    return digest(read_input(None, overrides))


@pytest.mark.filterwarnings("ignore:the .* potential")
def test_points_that_the_last_release_saved_keep_their_names():
    assert name() == "debbff8d6e40eccc"
    assert name("model.xc=pbe", "output.stress=true", "solver.tolerance=1e-9") == "7f05ab655e366adc"


@pytest.mark.parametrize(
    "override",
    [
        "solver.shortcuts=false",
        "solver.eigensolver=dense",
        "solver.bands=9",
        "solver.tolerance=1e-9",
        "model.charge=2",
        "basis.poisson_order=4",
        "kpoints.symmetry=false",
    ],
)
def test_what_can_change_a_result_changes_the_name(override):
    assert name(override) != name()


def test_nothing_else_does():
    idle = ["solver.max_iterations=7", "solver.kpoint_groups=1", "output.orbitals=true"]
    idle += ["structure.masses={H=2}", "phonons.supercell=[2,2,2]", "phonons.displacement=0.1"]
    assert name(*idle) == name()
    assert name("solver.eigensolver=dense") == name("solver.eigensolver=lobpcg")
    plain = "solver.shortcuts=false"
    assert name(plain, "solver.eigensolver=dense") == name(plain)


@pytest.mark.parametrize(
    ("system", "released"),
    [
        (["model.hubbard={H-1s=0.1}"], "36ec4e0872bfa1c7"),
        (
            ["structure.cell=[[20,0,0],[0,20,0],[0,0,20]]", "kpoints.grid=[1,1,1]"],
            "9aa6c7ec927762c3",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::pufe_mpi.PufeWarning")
def test_a_point_that_was_not_tested_for_a_lower_state_is_not_taken_for_one(system, released):
    assert name(*system, "solver.break_symmetry=false") == released != name(*system)
    assert name("solver.break_symmetry=false") == name()


def test_a_new_key_counts_once_it_leaves_its_default(monkeypatch):
    @dataclass(frozen=True)
    class Extended(SolverSettings):
        novelty: bool = key(flag, True)

    calculation = read_input(None)
    before = digest(calculation)
    monkeypatch.setitem(SETTINGS, "solver", Extended)
    assert digest(replace(calculation, solver=Extended())) == before
    assert digest(replace(calculation, solver=Extended(novelty=False))) != before
