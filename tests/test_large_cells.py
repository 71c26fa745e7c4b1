"""Cells of more than 20 atoms, solved as users solve them, in the basis that `accuracy` picks.

Only such cells get the large cell's basis and an error estimate made midway. Three cubic cells of
silicon in a row also have sparse projectors, and enough enrichments to be treated atom by atom.
"""

import json

import numpy as np
import pytest
from ase.build import bulk
from ase.units import Bohr, Hartree
from launch import pufe

from pufe_mpi import PUFE, read_input, solve
from pufe_mpi.eigensolvers.preconditioner import MOST_REMAINDERS
from pufe_mpi.mesh.shapes import serendipity

ACCURACY = 3e-3  # Ha/atom
FINE_ACCURACY = 1e-4  # of the small cell that is the reference
CELLS = 3
# Forces in Ha/bohr and stress in Ha/bohr³ err in the first order of what the basis lacks.
FORCE_ERROR = 3e-3
STRESS_ERROR = 5e-5
KPOINT_SHIFTS = {"gamma": [0, 0, 0], "general": [0.25, 0.1, 0]}


def silicon():
    """Eight atoms, with no symmetry and with forces on all."""
    atoms = bulk("Si", cubic=True)
    atoms.rattle(0.08, seed=1)
    return atoms


def write_input(folder, atoms, accuracy, kpoints):
    path = folder / "input.toml"
    path.write_text(f"""
        structure.units = "angstrom"
        structure.cell = {atoms.cell.tolist()}
        structure.symbols = {atoms.get_chemical_symbols()}
        structure.positions = {atoms.positions.tolist()}
        kpoints.points = {kpoints}
        basis.accuracy = {accuracy}
        output = {{ forces = true, stress = true }}
    """)
    return path


@pytest.fixture(scope="module", params=KPOINT_SHIFTS.values(), ids=KPOINT_SHIFTS)
def kpoint(request):
    return request.param


@pytest.fixture(scope="module")
def supercell_input(kpoint, tmp_path_factory):
    atoms = silicon().repeat((1, 1, CELLS))
    return write_input(tmp_path_factory.mktemp("supercell"), atoms, ACCURACY, [kpoint])


@pytest.fixture(scope="module")
def supercell(supercell_input):
    return solve(read_input(supercell_input))


@pytest.fixture(scope="module")
def folded(kpoint, tmp_path_factory):
    """One cell, at the k-points that fold onto the supercell's."""
    kpoints = [[*kpoint[:2], n / CELLS] for n in range(CELLS)]
    path = write_input(tmp_path_factory.mktemp("folded"), silicon(), FINE_ACCURACY, kpoints)
    return solve(read_input(path))


def energy_per_atom(result):
    return result["free_energy"] / len(result["forces"])


def test_the_supercell_has_enough_enrichments_to_test_a_large_cells_eigensolver(supercell):
    basis = supercell["input"]["basis"]
    polynomials = np.prod(basis["mesh"]) * serendipity(basis["order"]).per_node
    assert supercell["dofs"] - polynomials > MOST_REMAINDERS
    assert supercell["eigensolver"] == "sweeps"


def test_a_supercell_equals_the_folded_grid(supercell, folded):
    assert supercell["accuracy_reached"]
    assert -FINE_ACCURACY < energy_per_atom(supercell) - energy_per_atom(folded) < ACCURACY
    forces = np.tile(folded["forces"], (CELLS, 1))
    assert np.abs(forces).max() > 10 * FORCE_ERROR
    np.testing.assert_allclose(supercell["forces"], forces, rtol=0, atol=FORCE_ERROR)
    np.testing.assert_allclose(supercell["stress"], folded["stress"], rtol=0, atol=STRESS_ERROR)


def test_a_supercell_misses_none_of_the_folded_levels(supercell, folded):
    filled = 2 * len(supercell["forces"])
    expected = np.sort(folded["eigenvalues"], axis=None)[:filled]
    levels = supercell["eigenvalues"][0][0][:filled]
    np.testing.assert_allclose(levels, expected, rtol=0, atol=ACCURACY)


def test_the_estimate_made_midway_is_the_error_within_a_factor_of_two(supercell, folded):
    error = energy_per_atom(supercell) - energy_per_atom(folded)
    assert 0.5 < supercell["error_estimate"] / error < 2


def test_two_ranks_agree_with_one(supercell_input, supercell, tmp_path):
    run = pufe("scf", supercell_input, "--output", tmp_path, ranks=2)
    assert run.returncode == 0, run.stderr
    shared = json.loads((tmp_path / "result.json").read_text())
    assert (shared["ranks"], shared["kpoint_groups"], shared["dofs"]) == (2, 1, supercell["dofs"])
    # The SCF tolerance is 1e-8 Ha/atom, and derivatives err by about its root times a stiffness.
    assert energy_per_atom(shared) == pytest.approx(energy_per_atom(supercell), abs=1e-7)
    np.testing.assert_allclose(shared["forces"], supercell["forces"], rtol=0, atol=5e-5)
    np.testing.assert_allclose(shared["stress"], supercell["stress"], rtol=0, atol=2e-7)
    assert shared["error_estimate"] == pytest.approx(supercell["error_estimate"], rel=0.05)


def test_forces_are_the_slope_of_the_energy_along_a_calculators_trajectory():
    """Simpson's rule for the work done is exact up to the fifth order in the move."""
    atoms = silicon().repeat((1, 1, CELLS))
    atoms.calc = PUFE(kpts=(1, 1, 1), accuracy=ACCURACY)
    # Partly downhill, so that the work is large, and partly at random, so that no cells stay alike.
    downhill = atoms.get_forces() / np.linalg.norm(atoms.get_forces())
    random = np.random.default_rng(0).normal(size=downhill.shape)
    step = 0.02 * (downhill + random / np.linalg.norm(random))  # Å
    energies = []
    slopes = []
    for _ in range(3):
        energies.append(atoms.get_potential_energy(force_consistent=True))
        slopes.append(-np.vdot(atoms.get_forces(), step))
        atoms.positions += step
    length = 2 * np.linalg.norm(step) / Bohr
    mean_slope = np.dot([1, 4, 1], slopes) / 3 / Hartree / length
    assert mean_slope < -0.01
    assert (energies[2] - energies[0]) / Hartree / length == pytest.approx(mean_slope, abs=2e-5)


def test_a_metal_whose_first_basis_falls_short_still_reaches_its_accuracy():
    """Magnesium at half its volume, which the estimate made midway sends on to a finer basis."""
    accuracy = 2e-3
    repeats = (1, 2, 3)
    model = {"pseudopotentials": {"Mg": "hgh-lda-q2"}, "temperature": 0.3}
    cell = bulk("Mg", "fcc", a=3.3, cubic=True)
    large = cell.repeat(repeats)
    large.calc = PUFE(kpts=(1, 1, 1), accuracy=accuracy, **model)
    cell.calc = PUFE(kpts=(*repeats, "gamma"), accuracy=FINE_ACCURACY, **model)
    found, expected = (
        atoms.get_potential_energy(force_consistent=True) / Hartree / len(atoms)
        for atoms in (large, cell)
    )
    assert -FINE_ACCURACY < found - expected < accuracy
