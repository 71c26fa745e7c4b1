"""A polar sheet through the commands, in an oblique cell that is much taller than the box it is
solved in."""

import json

import numpy as np
import pytest
from ase.io.cube import read_cube
from launch import pufe

from pufe_mpi.units import ANGSTROM_PER_BOHR

CELL = [[6.0, 0, 0], [1.0, 40.0, 0.5], [3.0, 0, 5.196152423]]
INPUT = f"""
structure.units = "bohr"
structure.cell = {CELL}
structure.symbols = ["Li", "H"]
structure.positions = [[0, -1.1, 0], [0, 1.7, 0]]
model = {{ pseudopotentials = {{ Li = "hgh-lda-q1" }}, smearing = "none", coulomb = "slab" }}
kpoints.grid = [3, 1, 3]
solver.tolerance = 1e-9
basis = {{ accuracy = 0.01, mesh = [2, 5, 2], order = 3, vacuum = 8 }}
"""


def test_a_slab_is_restarted_and_drawn_in_the_users_cell(tmp_path):
    def run(*words, ranks=None):
        done = pufe(*words, cwd=tmp_path, ranks=ranks)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def load(name):
        return json.loads((tmp_path / "sheet" / name).read_text())

    (tmp_path / "sheet.toml").write_text(INPUT)
    assert "work function, upper" in run("scf", "sheet.toml")
    first = load("result.json")
    run("scf", "sheet.toml", "--restart")
    again = load("result.json")
    assert again["iterations"] < first["iterations"] - 2
    assert again["free_energy"] == pytest.approx(first["free_energy"], abs=1e-6)

    run("cube", "sheet", "--quantity", "electrostatic", "--spacing", 0.4, ranks=2)
    planar = load("electrostatic-planar.json")
    heights, averages = planar["heights"][1], planar["averages"][1]
    assert [heights[0], heights[-1]] == pytest.approx([-19.7, 19.9], abs=0.3)
    assert [averages[0], averages[-1]] == pytest.approx(again["vacuum_levels"], abs=2e-4)

    run("cube", "sheet", "--spacing", 0.4)
    with (tmp_path / "sheet" / "density.cube").open() as file:
        cube = read_cube(file)
    density, cell = cube["data"], cube["atoms"].cell.array / ANGSTROM_PER_BOHR
    np.testing.assert_allclose(cell, CELL, atol=1e-3)
    assert density.mean() * abs(np.linalg.det(CELL)) == pytest.approx(2, abs=1e-4)
    peak = np.divide(np.unravel_index(density.argmax(), density.shape), density.shape) @ cell
    from_hydrogen = np.linalg.solve(cell.T, peak + cube["origin"] / ANGSTROM_PER_BOHR - [0, 1.7, 0])
    assert np.linalg.norm((from_hydrogen - np.round(from_hydrogen) * [1, 0, 1]) @ cell) < 0.35

    run("bands", "sheet", "--points", 4, "--window", 0)
    bands = load("bands.json")
    assert bands["path"] == "GMKG"
    assert bands["eigenvalues"][0][0][0] == pytest.approx(again["eigenvalues"][0][0][0], abs=5e-3)
