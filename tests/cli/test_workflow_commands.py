"""The workflows as a user runs them, on the cheapest settings."""

import argparse
import json
import re
import shlex
import signal
from importlib import import_module

import numpy as np
import pytest
from ase.io import read
from ase.io.cube import read_cube_data
from launch import PUFE, ROOT, finish, messages, pufe, start_python

from pufe_mpi.units import ANGSTROM_PER_BOHR

GRID = ("--set", "kpoints.grid=[3,3,3]")
ROCK_SALT = (
    "--set",
    "structure.cell=[[0,3.7,3.7],[3.7,0,3.7],[3.7,3.7,0]]",
    "--set",
    "kpoints.grid=[4,4,4]",
)
RATTLED = (
    *ROCK_SALT,
    "--set",
    "structure.scaled_positions=[[0,0,0],[0.5,0.5,0.54]]",
    "--set",
    "basis.accuracy=3e-3",
)
HELD = ("--set", "structure.fixed=[[true,true,true],[false,false,false]]")


def succeed(*words, **options):
    run = pufe(*words, **options)
    assert run.returncode == 0, run.stderr
    assert "Warning" not in run.stderr
    return run


def load(path):
    return json.loads(path.read_text())


def frames(path):
    return read(path, ":", parallel=False)


def cube_integral(path):
    values, atoms = read_cube_data(path)
    return values.mean() * atoms.cell.volume / ANGSTROM_PER_BOHR**3


def test_the_tutorial(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    commands = re.findall(
        r"^ {4}pufe (.*)$", (ROOT / "docs" / "tutorial.md").read_text(), re.MULTILINE
    )
    assert [command.split()[0] for command in commands] == [
        "relax",
        "bands",
        "dos",
        "cube",
        "phonons",
    ]
    for command in commands:
        assert not messages(succeed(*shlex.split(command), cwd=tmp_path))
    folder = tmp_path / "si"
    atoms, bands, dos = (
        frames(folder / "relaxed.xyz")[0],
        load(folder / "bands.json"),
        load(folder / "dos.json"),
    )
    # Diamond's geometry; LDA gives silicon a = 5.38 to 5.41 Å and an indirect gap of about 0.45 eV.
    assert np.diff(atoms.get_scaled_positions(wrap=False), axis=0) == pytest.approx(
        np.full((1, 3), 0.25), abs=1e-3
    )
    assert (4 * atoms.cell.volume) ** (1 / 3) == pytest.approx(5.39, abs=0.05)
    assert bands["path"] == "GXWKGLUWLK,UX"
    assert bands["gap"] * 27.211 == pytest.approx(0.45, abs=0.2)
    assert bands["valence_kpoint"] == pytest.approx([0, 0, 0])
    assert np.min(np.array(bands["eigenvalues"])[..., -1]) > bands["fermi_level"] + 10 / 27.211
    energies = np.array(dos["energies"])
    assert np.sum(np.array(dos["dos"])[:, energies < dos["reference"]]) * np.diff(energies)[
        0
    ] == pytest.approx(8)
    assert cube_integral(folder / "density.cube") == pytest.approx(8, abs=1e-3)
    # Neutron scattering gives 517 cm⁻¹ at Γ, and at X 150, 411 and 463, each twice.
    dispersion = load(folder / "phonons.json")["dispersion"]
    at_x = np.abs(np.subtract(dispersion["distances"], dispersion["label_distances"][1])).argmin()
    assert dispersion["frequencies_cm1"][0] == pytest.approx(np.repeat([0, 517], 3), abs=20)
    assert dispersion["frequencies_cm1"][at_x] == pytest.approx(
        np.repeat([150, 411, 463], 2), abs=30
    )
    for name in ("bands", "dos", "phonons", "thermal"):
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_the_manual_has_every_option_and_its_examples_parse():
    page = (ROOT / "docs" / "workflows.md").read_text()
    examples = [shlex.split(line) for line in re.findall(r"^ {4}pufe (.*)$", page, re.MULTILINE)]
    assert len(examples) == 7
    for name, *words in examples:
        parser = argparse.ArgumentParser(add_help=False)
        import_module(f"pufe_mpi.cli.commands.{name}").add_arguments(parser)
        options = vars(parser.parse_args(words)).keys() - {"input", "state"}
        assert [option for option in options if f"`--{option}" not in page] == []


def test_a_relaxation_holds_fixed_atoms_and_resumes_on_other_ranks(tmp_path):
    words = ("relax", *RATTLED, *HELD, "--output", tmp_path)
    run = pufe(*words, "--steps", 1)
    assert run.returncode == 3 and "--restart" in run.stderr
    assert (
        not load(tmp_path / "result.json")["converged"] and not (tmp_path / "relaxed.xyz").exists()
    )
    succeed(*words, "--restart", ranks=2)
    result, atoms = load(tmp_path / "result.json"), frames(tmp_path / "relaxed.xyz")[0]
    assert (
        result["converged"]
        and len(frames(tmp_path / "relax.traj")) == result["relaxation"]["steps"] + 1
    )
    assert atoms.get_scaled_positions(wrap=False) == pytest.approx(
        np.array([[0] * 3, [0.5] * 3]), abs=5e-3
    )
    assert not atoms.positions[0].any()

    assert pufe(*words, "--steps", 0).returncode == 3
    assert (
        frames(tmp_path / "relaxed.previous.xyz") == [atoms]
        and not (tmp_path / "relaxed.xyz").exists()
    )
    assert len(frames(tmp_path / "relax.previous.traj")) == result["relaxation"]["steps"] + 1


def test_dynamics_stop_on_a_signal_resume_and_conserve_the_energy(tmp_path):
    words = ("md", *RATTLED, "--output", tmp_path, "--temperature", 500)
    process = start_python(*PUFE, *words, "--steps", 1000)
    next(line for line in process.stdout if line.split()[:2] == ["1", "0.500"])
    process.send_signal(signal.SIGTERM)
    run = finish(process)
    assert run.returncode == 3 and "signal" in run.stderr
    steps = len(frames(tmp_path / "md.traj")) + 1
    succeed(*words, "--steps", steps, "--restart", ranks=2)
    log = np.loadtxt(tmp_path / "md.log")
    assert (
        log[:, 0].tolist()
        == [frame.info["step"] for frame in frames(tmp_path / "md.traj")]
        == [*range(steps + 1)]
    )
    assert np.ptp(log[:, 2]) < 2 * 3e-4 * 27.211  # a tenth of the accuracy


def test_spin_in_a_skewed_cell_on_two_ranks(tmp_path):
    (tmp_path / "h.toml").write_text(
        """
        kpoints = {grid = [1, 1, 1]}
        basis = {accuracy = 1e-2}
        [structure]
        units = "bohr"
        cell = [[7, 0, 0], [14, 7, 0], [0, 0, 8]]
        symbols = ["H"]
        positions = [[1, 2, 3]]
        magmoms = [1]
        """
    )
    succeed("scf", "h.toml", cwd=tmp_path)
    succeed("cube", "h/state.h5", "--quantity", "spin-density", cwd=tmp_path, ranks=2)
    succeed("bands", "h", "--path", "GX", "--points", 3, cwd=tmp_path, ranks=2)
    values, atoms = read_cube_data(tmp_path / "h" / "spin-density.cube")
    assert cube_integral(tmp_path / "h" / "spin-density.cube") == pytest.approx(1, abs=1e-3)
    peak = (
        np.unravel_index(values.argmax(), values.shape) / np.array(values.shape)
        - atoms.get_scaled_positions()[0]
    )
    assert np.linalg.norm((peak - np.round(peak)) @ atoms.cell) < 0.1
    bands = load(tmp_path / "h" / "bands.json")
    assert np.shape(bands["eigenvalues"])[:2] == (2, 3) and bands["gap"] > 0


def test_a_spinor_run_restarts_and_is_plotted(tmp_path):
    (tmp_path / "tl.toml").write_text(
        """
        model = {spin_orbit = true, pseudopotentials = {Tl = "hgh-lda-q3"}, smearing = "none"}
        kpoints = {grid = [1, 1, 1]}
        basis = {accuracy = 0.1}
        [structure]
        units = "bohr"
        cell = [[0, 8, 8], [8, 0, 8], [8, 8, 0]]
        symbols = ["Tl"]
        positions = [[0, 0, 0]]
        magmoms = [[0.5, 0.5, 0.5]]
        """
    )
    assert pufe("scf", "tl.toml", "--set", "solver.max_iterations=1", cwd=tmp_path).returncode == 3
    assert "spin-orbit coupling" in succeed("scf", "tl.toml", "--restart", cwd=tmp_path).stdout
    result = load(tmp_path / "tl" / "result.json")
    assert result["occupations"][0][0][:4] == [1, 1, 1, 0]
    assert result["magnetization"] > 0.3
    succeed("cube", "tl", "--quantity", "magnetization-y", "--spacing", 0.5, cwd=tmp_path)
    along_y = cube_integral(tmp_path / "tl" / "magnetization-y.cube")
    assert along_y == pytest.approx(result["magnetization_vector"][1], abs=1e-3)
    succeed("dos", "tl", "--window", 2, "--step", 0.01, cwd=tmp_path)
    dos = load(tmp_path / "tl" / "dos.json")
    filled = np.array(dos["energies"]) < dos["reference"] + dos["gap"] / 2
    assert np.sum(dos["dos"][0], where=filled) * np.diff(dos["energies"])[0] == pytest.approx(3)
    assert dos["gap"] == pytest.approx(result["gap"], abs=5e-3)


def test_points_of_an_equation_of_state_from_several_jobs_at_once(tmp_path):
    words = ("eos", *GRID, "--output", tmp_path, "--volumes", 70, 80, 90, 100, 110)
    for process in [start_python(*PUFE, *words, "--point", point) for point in (0, 1)]:
        assert finish(process).returncode == 0
    assert not (tmp_path / "eos.json").exists()
    assert succeed(*words, ranks=2).stdout.count("(saved)") == 3
    report = load(tmp_path / "eos.json")
    # ABINIT gives 92.577 bohr³ and 45.65 GPa.
    assert report["volume"] == pytest.approx(92.577, rel=0.03)
    assert report["bulk_modulus_gpa"] == pytest.approx(45.65, rel=0.15)
    assert report["pressures_gpa"][0] > 0 > report["pressures_gpa"][-1]
    assert len(set(report["dofs"])) == 1

    run = succeed("eos", *GRID, "--output", tmp_path, "--volumes", 50, 55, 60, 65)
    assert (
        "outside the range" in run.stderr and "larger" in run.stderr and "(saved)" not in run.stdout
    )
    assert load(tmp_path / "eos.json")["volume"] is None


def test_convergence_towards_the_papers_energy_is_resumed(tmp_path):
    words = ("converge", "--output", tmp_path, "--reference", -8.091160, "--accuracies", 3e-2)
    succeed(*words)
    assert succeed(*words, 1e-3).stdout.count("(saved)") == 1
    report = load(tmp_path / "converge.json")
    assert report["dofs"][0] < report["dofs"][1]
    assert np.all(np.abs(report["differences"]) < report["accuracies"])


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("relax --pressure 5", "--cell"),
        ("md --timestep nan", "--timestep"),
        ("md --friction 0.1", "langevin"),
        ("eos --point 9", "0 to 8"),
        ("eos --volumes 90 90 91 92", "4 different"),
        ("bands nowhere", "no such file"),
    ],
)
def test_bad_arguments_give_one_message(tmp_path, words, named):
    run = pufe(*words.split(), cwd=tmp_path)
    assert run.returncode == 2 and len(messages(run)) == 1 and named in run.stderr
