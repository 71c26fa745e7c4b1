"""model.magnetization in the solver."""

from dataclasses import replace

import numpy as np
import pytest
from crystals import alloy, deformed, ground_state, random_direction, slope, with_crystal
from mpi4py import MPI

from pufe_mpi.inputs.input import read_input
from pufe_mpi.model.kpoints import sample_zone
from pufe_mpi.scf.occupations import fill
from pufe_mpi.storage.restart import continued
from pufe_mpi.storage.result import result_table
from pufe_mpi.storage.state import Summary, write_state
from pufe_mpi.structures.atoms import contents_of, to_atoms

HYDROGEN = {"symbols": ["H"], "scaled_positions": [[0, 0, 0]], "cell": 7 * np.eye(3)}
GAMMA = {"grid": [1, 1, 1]}


def held(moment, **model):
    return alloy(model={"magnetization": moment} | model)


@pytest.mark.parametrize("smearing", ["fermi-dirac", "gaussian", "cold"])
@pytest.mark.parametrize("moment", [-4, -1.3, 0.4, 2])
def test_each_spin_gets_its_electrons(smearing, moment):
    random = np.random.default_rng(0)
    levels = np.sort(random.uniform(-0.5, 0.5, (2, 5, 8)))
    weights = random.dirichlet(np.ones(5))
    filling = fill(levels, weights, held(moment, smearing=smearing).model)
    assert filling.occupations.sum(2) @ weights == pytest.approx([2 + moment / 2, 2 - moment / 2])


@pytest.mark.parametrize(("splitting", "gap"), [(1.6, 0.6), (0.5, None)])
def test_a_gap_lies_above_the_filled_levels_of_both_spins(splitting, gap):
    levels = np.arange(5.0) + np.array([0, splitting])[:, None, None]
    filling = fill(levels, np.ones(1), held(2, smearing="none", temperature=None).model)
    assert filling.occupations[:, 0].tolist() == [[1, 1, 1, 0, 0], [1, 0, 0, 0, 0]]
    assert (filling.fermi_level, filling.spin_fermi_levels) == (2, (2, splitting))
    assert filling.gap == pytest.approx(gap) and not filling.is_metal


def test_the_free_energy_has_the_fermi_levels_and_the_forces_as_derivatives():
    solution = ground_state(held(0.7))
    up, down = result_table(solution, MPI.COMM_SELF)["spin_fermi_levels"]
    move, _ = random_direction(0)

    def free_energy(step):
        calculation = held(0.7 + step)
        crystal = deformed(calculation.model.crystal, step * move, 0)
        return ground_state(with_crystal(calculation, crystal)).free_energy

    assert solution.magnetization == pytest.approx(0.7, abs=1e-10)
    expected = (up - down) / 2 - np.vdot(solution.forces, move)
    assert slope(free_energy, 2e-3) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("smearing", ["none", "cold"])
def test_holding_the_moment_of_a_hydrogen_atom_changes_nothing(smearing):
    model = {"pseudopotentials": None, "smearing": smearing, "temperature": None}
    free, fixed = (
        ground_state(alloy(structure=HYDROGEN | moments, model=model | total, kpoints=GAMMA))
        for moments, total in [({"magmoms": [1]}, {}), ({}, {"magnetization": 1})]
    )
    assert not fixed.filling.occupations[1].any()
    assert fixed.free_energy == pytest.approx(free.free_energy, abs=1e-8)
    assert fixed.filling.gap == pytest.approx(free.filling.gap, abs=1e-4)


@pytest.mark.parametrize("moment", [0, 0.5])
def test_spins_are_twins_only_without_a_total(moment):
    pair = {"symbols": ["H", "H"], "scaled_positions": [[0, 0, 0], [0.5] * 3], "magmoms": [1, -1]}
    model = {"pseudopotentials": None, "magnetization": moment}
    model = alloy(structure=HYDROGEN | pair, model=model, kpoints={"grid": [2, 2, 2]}).model
    assert (sample_zone(model, np.eye(3, dtype=int)).twins is None) == bool(moment)
    assert model.starting_moments.sum() == pytest.approx(moment)


def test_atoms_carry_the_total():
    atoms = to_atoms(held(2).model.crystal, magnetization=2)
    assert contents_of(atoms).model["magnetization"] == 2


@pytest.mark.parametrize("stored", [None, 1])
def test_a_restart_holds_a_files_total_only_if_the_stored_run_did(tmp_path, stored):
    (tmp_path / "h.xyz").write_text('1\nLattice="4 0 0 0 4 0 0 0 4" multiplicity=2\nH 0 0 0\n')
    asked = read_input(tmp_path / "h.xyz", ["basis.accuracy=0.1", "kpoints.grid=[1,1,1]"])
    earlier = replace(asked, model=replace(asked.model, magnetization=stored))
    solution = ground_state(earlier)
    path = tmp_path / "state.h5"
    write_state(path, earlier, solution.snapshot, Summary.of(solution), MPI.COMM_SELF)
    assert continued(path, asked, MPI.COMM_SELF).model.magnetization == stored
