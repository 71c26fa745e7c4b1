"""Both commands with classical forces in the place of the solver's, so that the answers are
known."""

import argparse
import json
import re
import shlex
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import phonopy
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.optimize import BFGS
from launch import ROOT
from mpi4py import MPI

from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.inputs.calculation import resolved_tables
from pufe_mpi.lattice_response.runs import Reference
from pufe_mpi.lattice_response.symmetry import spacious, symmetrised
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.parallel import Comm
from pufe_mpi.workflows.ase_world import SERIAL

CM1 = units._hbar * 1e10 / np.sqrt(units._e * units._amu) / units.invcm  # of √(eV/Å²/u)
EDGE, DEPTH = 3.6, 0.3  # Å and eV
BOND = EDGE / np.sqrt(2)
SPRING = 72 * DEPTH / BOND**2
X, L = [0.5, 0, 0.5], [0.5, 0.5, 0.5]


def springs():
    """In the fcc lattice of EDGE, this joins nearest neighbours by a slack SPRING."""
    return LennardJones(sigma=BOND / 2 ** (1 / 6), epsilon=DEPTH, rc=1.2 * BOND)


class ClassicalRuns:
    def __init__(self, calculator):
        self.calculator, self.solved, self.moved = calculator, [], []

    def with_fixed_kpoints(self, calculation):
        return calculation

    def result(self, crystal):
        atoms = Atoms(
            crystal.symbols,
            crystal.positions * units.Bohr,
            cell=crystal.cell * units.Bohr,
            pbc=True,
        )
        atoms.calc = self.calculator()
        return {
            "forces": atoms.get_forces() * units.Bohr / units.Hartree,
            "stress": atoms.get_stress() * units.Bohr**3 / units.Hartree,
        }

    def reference(self, label, calculation, guess=None):
        self.solved.append(calculation)
        rest = {"gap": 0.1, "error_estimate": 0.0, "input": resolved_tables(calculation)}
        return Reference(label, calculation, self.result(calculation.model.crystal) | rest, Path())

    def around(self, reference, moved):
        self.moved += moved.values()
        return [self.result(crystal) for crystal in moved.values()]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Gives the command's JSON, with its warnings as one text and its `runs`."""

    def command(name, atoms, calculator, *words, **keys):
        structure = {
            "cell": atoms.cell.tolist(),
            "symbols": list(atoms.symbols),
            "positions": atoms.positions.tolist(),
        }
        keys = (
            {f"structure_{key}": value for key, value in structure.items()}
            | {"structure_units": "angstrom"}
            | keys
        )
        lines = [
            f"{key.replace('_', '.', 1)} = {json.dumps(value)}\n" for key, value in keys.items()
        ]
        (tmp_path / "in.toml").write_text("".join(lines) + "kpoints.grid = [6, 6, 5]")
        runs, parser = ClassicalRuns(calculator), argparse.ArgumentParser()
        monkeypatch.setattr("pufe_mpi.cli.response.Runs", lambda *_: runs)
        monkeypatch.setattr("pufe_mpi.cli.series.Series.draw", lambda *_: None)
        module = import_module(f"pufe_mpi.cli.commands.{name}")
        module.add_arguments(parser)
        coarse = ["--grid", "4", "4", "4"] if name == "phonons" else []
        arguments = parser.parse_args(
            [str(tmp_path / "in.toml"), "--output", str(tmp_path), *coarse, *map(str, words)]
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PufeWarning)
            assert module.run(arguments, Comm(MPI.COMM_SELF)) == 0
        said = "\n".join(str(warning.message) for warning in caught)
        return json.loads((tmp_path / f"{name}.json").read_text()) | {
            "warnings": said,
            "runs": runs,
        }

    return command


def test_frequencies_and_thermal_properties_of_springs(run, tmp_path):
    keys = {
        "phonons_supercell": [3, 3, 3],
        "phonons_qpoints": [[0, 0, 0], X, L],
        "structure_masses": [50],
    }
    report = run("phonons", bulk("Ca", a=EDGE), springs, "--tmax", 5000, **keys)
    expected = CM1 * np.sqrt(SPRING / 50 * np.array([[0, 0, 0], [4, 4, 8], [2, 2, 8]]))
    assert report["frequencies_cm1"] == pytest.approx(expected, rel=1e-3, abs=0.01)
    assert report["interpolated"] == [False, True, True] and not report["warnings"]
    assert report["supercell_kpoint_grid"] == [2, 2, 2] and len(report["runs"].moved) == 2
    move = report["runs"].moved[0].positions - report["runs"].solved[0].model.crystal.positions
    # along a fourfold axis
    assert np.sort(np.abs(move).ravel())[-2:] == pytest.approx([0, 0.0189], abs=1e-9)

    loaded = phonopy.load(tmp_path / "phonopy_params.yaml")
    assert loaded.run_qpoints([X]).frequencies[0] * 33.35641 == pytest.approx(expected[1], rel=1e-3)

    dos, thermal = report["dos"], report["thermal"]
    frequencies = np.array(dos["frequencies_cm1"])
    states = np.array(dos["states_per_cm1"]) * np.diff(frequencies)[0]
    assert states.sum() == pytest.approx(3, rel=1e-3)
    # the dynamical matrix's trace
    assert states @ frequencies**2 == pytest.approx(12 * SPRING / 50 * CM1**2, rel=3e-3)
    assert thermal["free_energies"][0] == pytest.approx(
        states @ frequencies / 2 * units.invcm / units.Hartree, 1e-3
    )
    assert thermal["heat_capacities_kb"][-1] == pytest.approx(3, rel=1e-3)
    slopes = (
        np.gradient(thermal["free_energies"], thermal["temperatures_k"]) * units.Hartree / units.kB
    )
    assert thermal["entropies_kb"][20:-1] == pytest.approx(-slopes[20:-1], rel=1e-3)


def test_a_conventional_cell_has_the_primitive_cells_dispersion_unless_its_atoms_differ(run):
    atoms, keys = (
        bulk("Ca", a=EDGE, cubic=True),
        {"phonons_supercell": [2, 2, 2], "phonons_qpoints": [[0, 0, 0]]},
    )
    report = run("phonons", atoms, springs, "--path", "GX", structure_masses=[50] * 4, **keys)
    at_x = CM1 * np.sqrt(SPRING / 50 * np.array([4, 4, 8]))
    assert report["dispersion"]["frequencies_cm1"][-1] == pytest.approx(at_x, rel=1e-3)
    assert sorted(np.abs(report["dispersion"]["qpoints"][-1])) == pytest.approx([0, 0, 1])
    assert report["frequencies_cm1"][0][3:] == pytest.approx(np.repeat(at_x, 3), rel=1e-3)

    report = run(
        "phonons", atoms, springs, "--path", "GX", structure_masses=[50, 50, 50, 100], **keys
    )
    squares = np.square(report["dispersion"]["frequencies_cm1"][-1])
    assert len(squares) == 12 and squares.sum() == pytest.approx(
        12 * SPRING * (3 / 50 + 1 / 100) * CM1**2, rel=1e-3
    )

    keys |= {"structure_magmoms": [1, -1, -1, 1]}
    report = run("phonons", atoms, springs, structure_masses=[50] * 4, **keys)
    assert report["frequencies_cm1"][0][3:] == pytest.approx(np.repeat(at_x, 3), rel=1e-3)
    assert len(report["dispersion"]["frequencies_cm1"][0]) == 6
    large = report["runs"].solved[0].model.crystal
    assert large.magmoms == pytest.approx(np.cos(4 * np.pi * large.scaled_positions[:, 2]))


def test_born_charges_split_the_optical_modes(run, tmp_path):
    atoms, born = bulk("CuAu", "cesiumchloride", a=3.05) * (2, 1, 1), tmp_path / "BORN"
    keys = {"phonons_supercell": [1, 2, 2], "structure_masses": [60, 200] * 2}
    plain = run("phonons", atoms, EMT, "--path", "GX", **keys)
    assert "LO-TO" in plain["warnings"] and not plain["lo_to_splitting"]

    born.write_text("2\n3 0 0 0 3 0 0 0 3\n2 0 0 0 2 0 0 0 2\n-2 0 0 0 -2 0 0 0 -2\n")
    split = run("phonons", atoms, EMT, "--path", "GX", "--born", born, **keys)
    assert "LO-TO" not in split["warnings"]
    before, after = (
        np.square(report["dispersion"]["frequencies_cm1"]) for report in (plain, split)
    )
    gain = (
        4 * np.pi * units.Hartree * units.Bohr * 2**2 / (3 * 3.05**3) * (1 / 60 + 1 / 200) * CM1**2
    )
    assert after[0] - before[0] == pytest.approx([0, 0, 0, 0, 0, gain], abs=1e-3 * gain)
    assert after[-1] == pytest.approx(before[-1], rel=1e-3)  # the supercell holds X

    for text, cure in {
        "2\n3 0 0 0 3 0 0 0 3\n2 0 0 0 2 0 0 0 2\n": r"1 \(Cu\), 2 \(Au\)",
        "2\n3 0 0 0 3 0 0 0 3\n2 0 0 0 2 0 0 0 2\n2 0 0 0 2 0 0 0 2\n": "signs",
        "": "not a BORN file",
    }.items():
        born.write_text(text)
        with pytest.raises(InputError, match=cure):
            run("phonons", atoms, EMT, "--born", born, **keys)


def test_warnings_of_unstable_and_unrelaxed_structures(run):
    simple_cubic = bulk("Cu", "sc", a=2.41)
    report = run(
        "phonons", simple_cubic, EMT, phonons_supercell=[2, 2, 2], phonons_qpoints=[[0.5, 0, 0]]
    )
    assert "unstable" in report["warnings"] and report["frequencies_cm1"][0][0] < -5
    report = run("elastic", simple_cubic, EMT)
    assert "unstable" in report["warnings"] and not report["stable"] and report["moduli"] is None

    pushed = bulk("Cu", "hcp", a=2.4)
    pushed.positions[0, 2] += 0.05
    said = run(
        "phonons",
        pushed,
        EMT,
        phonons_supercell=[1, 1, 1],
        structure_fixed=[[True] * 3, [False] * 3],
    )
    assert all(
        part in said["warnings"]
        for part in ("has a force of", "under a stress of", "structure.fixed")
    )


def test_a_layer_is_repeated_and_drawn_only_in_its_plane(run):
    report = run("phonons", fcc111("Cu", (1, 1, 1), a=EDGE, vacuum=8), springs)
    assert report["supercell"] == [4, 4, 1] and report["dispersion"]["path"] == "GMKG"


def test_an_open_axis_has_no_symmetry_through_its_ends():
    dimer = Crystal(3 * np.eye(3), ("H", "H"), np.array([[0, 0, 0], [0, 0, 0.5]]), pbc=(False,) * 3)
    ideal, group = symmetrised(spacious(dimer), 1e-3)
    pull = np.array([[0, 0, 1], [0, 0, -1]])
    assert ideal.positions == pytest.approx(dimer.positions) and group.driving(
        pull
    ) == pytest.approx(pull)


def test_the_manual_has_every_option():
    page = (ROOT / "docs" / "phonons.md").read_text()
    for name in ("phonons", "elastic"):
        parser = argparse.ArgumentParser(add_help=False)
        import_module(f"pufe_mpi.cli.commands.{name}").add_arguments(parser)
        options = vars(
            parser.parse_args(shlex.split(re.search(f"    pufe {name} (.*)", page)[1]))
        ).keys() - {"input"}
        assert [option for option in options if f"`--{option}" not in page] == []


def test_elastic_constants_and_moduli_of_springs(run):
    report = run("elastic", bulk("Ca", a=EDGE), springs)
    unit = SPRING / EDGE / units.GPa
    expected = unit * (np.eye(6) + np.outer(*[[1, 1, 1, 0, 0, 0]] * 2))
    assert report["tensor_gpa"] == pytest.approx(expected, abs=5e-3 * unit)
    assert report["stable"] and not report["warnings"] and len(report["runs"].moved) == 4
    for name, shear in {"voigt": 4 / 5, "reuss": 5 / 7, "hill": 53 / 70}.items():
        moduli = report["moduli"][name]
        assert [moduli["bulk_modulus_gpa"], moduli["shear_modulus_gpa"]] == pytest.approx(
            [4 / 3 * unit, shear * unit], rel=5e-3
        )
    # Cauchy's relation
    assert report["moduli"]["voigt"]["poisson_ratio"] == pytest.approx(0.25, abs=1e-3)
    assert report["moduli"]["voigt"]["young_modulus_gpa"] == pytest.approx(2 * unit, rel=5e-3)


def relaxed_stress(atoms, strain):
    strained = atoms.copy()
    strained.set_cell(atoms.cell @ (np.eye(3) + strain), scale_atoms=True)
    strained.calc = EMT()
    BFGS(strained, logfile=None, comm=SERIAL).run(fmax=1e-5)
    return strained.get_stress() / units.GPa


@pytest.mark.parametrize("skewed", [False, True])
def test_the_tensor_is_that_of_ions_relaxed_at_every_strain(run, skewed):
    atoms = bulk("Cu", "hcp", a=2.65)
    atoms.rotate(25, (1, 2, 3), rotate_cell=True)
    if skewed:  # no symmetry is left, and the ions are far from rest
        atoms.symbols[1] = "Au"
        atoms.set_cell(atoms.cell @ [[1.05, 0.03, 0], [0, 1, 0.02], [0, 0, 1.03]], scale_atoms=True)
        atoms.positions[1] += [0.1, 0.05, -0.08]
    axes, slopes = np.eye(3), []
    for i, j in ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)):
        strain = 1e-3 * (np.outer(axes[i], axes[j]) + np.outer(axes[j], axes[i]))
        slopes.append((relaxed_stress(atoms, strain) - relaxed_stress(atoms, -strain)) / 4e-3)
    report = run("elastic", atoms, EMT)
    assert np.abs(report["tensor_gpa"] - (slopes + np.transpose(slopes)) / 2).max() < 0.3
    assert np.abs(np.subtract(report["tensor_gpa"], report["clamped_tensor_gpa"])).max() > 2
    assert report["asymmetry_gpa"] < 0.3
    assert ("were first relaxed" in report["warnings"]) == skewed


def swapped(atoms):
    """The same crystal, on axes of the other handedness."""
    other = atoms.copy()
    other.set_cell(atoms.cell[[1, 0, 2]])
    return other


@pytest.mark.parametrize("copies", [1, 2])
def test_left_handed_axes_give_the_same_phonons(run, tmp_path, copies):
    right = bulk("CuAu", "zincblende", a=5.6) * (1, 1, copies)
    born = tmp_path / "BORN"
    born.write_text("\n3 0 0 0 3 0 0 0 3\n2 0 0 0 2 0 0 0 2\n-2 0 0 0 -2 0 0 0 -2\n")
    size = [2, 2, 2 // copies]
    reports = [
        run("phonons", atoms, EMT, "--born", born, phonons_supercell=size, phonons_qpoints=qpoints)
        for atoms, qpoints in (
            (right, [[0.01, 0.01, 0.01], [0.1, 0.2, 0.3]]),
            (swapped(right), [[0.01, 0.01, 0.01], [0.2, 0.1, 0.3]]),
        )
    ]
    expected, found = (np.array(report["frequencies_cm1"]) for report in reports)
    assert found == pytest.approx(expected, abs=0.05)
    expected, found = (np.array(report["dispersion"]["frequencies_cm1"]) for report in reports)
    assert found == pytest.approx(expected, abs=0.05)
    expected, found = (report["thermal"]["free_energies"] for report in reports)
    assert found == pytest.approx(expected, rel=1e-4)

    loaded = phonopy.load(tmp_path / "phonopy_params.yaml")
    assert loaded.unitcell.volume == pytest.approx(right.get_volume())
    modes = loaded.run_qpoints([[0.01, 0.01, 0.01]]).frequencies * 1e10 / units._c
    assert modes[0] == pytest.approx(reports[0]["frequencies_cm1"][0], abs=0.05)


def test_left_handed_axes_give_the_same_elastic_tensor(run):
    right = bulk("Cu", "hcp", a=2.54)
    right.translate([0.3, 0.2, 0.1])
    expected, found = (run("elastic", atoms, EMT) for atoms in (right, swapped(right)))
    assert np.array(found["tensor_gpa"]) == pytest.approx(
        np.array(expected["tensor_gpa"]), abs=0.05
    )


@pytest.mark.parametrize("side", [12, -12])
def test_a_molecule_around_the_origin_stays_whole(run, side):
    dimer = Atoms("Cu2", [[0, 0, -1.1], [0, 0, 1.1]], cell=side * np.eye(3))
    report = run("phonons", dimer, EMT, structure_pbc=[False] * 3)
    solved = report["runs"].solved[0].model.crystal
    assert solved.positions * units.Bohr == pytest.approx(dimer.positions)
