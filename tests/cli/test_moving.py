"""What the structure says, and the error estimate, on their way through pufe relax and pufe md."""

import json

import numpy as np
import pytest
from ase import units
from ase.io import read, write
from launch import ROOT, pufe
from mpi4py import MPI
from structure_samples import pwi, xyz

from pufe_mpi import read_input, solve
from pufe_mpi.storage.restart import continued

SETTINGS = ["kpoints.grid=[1,1,1]", "basis.mesh=[2,2,2]", "basis.order=3", "basis.accuracy=0.1"]
CHEAP = [word for setting in SETTINGS for word in ("--set", setting)]
HELD = [[False] * 3, [True, False, False]]
LID = xyz("Li 0 0 0\nD 1.25 1.25 1.15", 'Lattice="2.5 0 0 0 2.5 0 0 0 2.5"')


def assert_the_estimate_is_the_last_geometrys(folder, start):
    """Against runs of their own, at the first geometry and at the last."""
    reported = json.loads((folder / "result.json").read_text())["error_estimate"]
    settings = [*SETTINGS, "output.forces=true"]
    first, last = (
        solve(read_input(path, settings))["error_estimate"]
        for path in (start, folder / "result.json")
    )
    assert reported != pytest.approx(first, rel=1e-4)
    assert reported == pytest.approx(last, rel=0.05)


def test_dynamics_has_the_isotopes_mass_and_the_last_estimate(tmp_path):
    (tmp_path / "lid.xyz").write_text(LID)
    words = ("md", "lid.xyz", "--steps", 1, "--timestep", 4, "--temperature", 1000, *CHEAP)
    run = pufe(*words, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    before, after = read(tmp_path / "lid" / "md.traj", ":", parallel=False)
    step = 4 * units.fs
    expected = step * (before.get_momenta() + step * before.get_forces() / 2) / [[6.94], [2.014102]]
    np.testing.assert_allclose(
        np.diff(after.positions - before.positions - expected, axis=0), 0, atol=1e-6
    )
    assert_the_estimate_is_the_last_geometrys(tmp_path / "lid", tmp_path / "lid.xyz")
    run = pufe(*words, "--restart", "--set", "structure.masses={D=3}", cwd=tmp_path)
    assert run.returncode == 2 and "other masses" in run.stderr


def test_a_relaxation_has_the_last_estimate_and_its_structure_keeps_the_charge(tmp_path):
    (tmp_path / "ion.xyz").write_text(LID.replace('2.5"', '2.5" charge=2').replace("1.15", "1.2"))
    first = np.linalg.norm(
        solve(read_input(tmp_path / "ion.xyz", [*SETTINGS, "output.forces=true"]))["forces"], axis=1
    )
    fmax = 0.99 * first.max() * units.Hartree / units.Bohr
    run = pufe(
        "relax",
        "ion.xyz",
        "--fmax",
        fmax,
        "--steps",
        3,
        "--set",
        f"structure.fixed={HELD}".lower(),
        *CHEAP,
        cwd=tmp_path,
    )
    assert run.returncode == 0, run.stderr
    assert "model.charge = 2, from ion.xyz" in run.stdout
    assert_the_estimate_is_the_last_geometrys(tmp_path / "ion", tmp_path / "ion.xyz")
    relaxed = read_input(tmp_path / "ion" / "relaxed.xyz")
    assert relaxed.fixed.tolist() == HELD
    assert (relaxed.model.charge, relaxed.masses[1]) == (2, pytest.approx(2.014102))


def test_a_constraint_that_cannot_be_held_stops_a_relaxation(tmp_path):
    (tmp_path / "a.in").write_text(pwi() + "CONSTRAINTS\n1\n'distance' 1 2\n")
    run = pufe("relax", "a.in", cwd=tmp_path)
    assert run.returncode == 2 and "not by CONSTRAINTS" in run.stderr


def test_a_run_stored_without_open_boundaries_stays_periodic(tmp_path, every_feature):
    atoms, stored = (
        read(ROOT / "examples" / "si.cif", parallel=False),
        ROOT / "tests" / "data" / "format-1",
    )
    atoms.pbc = False
    write(tmp_path / "a.xyz", atoms, parallel=False)
    with pytest.warns(UserWarning, match="vacuum"):
        molecule = read_input(tmp_path / "a.xyz")
    assert continued(tmp_path / "state.h5", molecule, MPI.COMM_SELF).model.coulomb == "isolated"
    assert continued(stored / "state.h5", molecule, MPI.COMM_SELF).model.coulomb == "periodic"
    assert read_input(stored / "result.json").model.coulomb == "periodic"
