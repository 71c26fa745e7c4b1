"""pufe md --restart and pufe relax --restart go on with the run that is stored.

tests/data/trajectories has two steps of each, by the first two releases, from these commands:

    pufe md h2.toml --steps 2 --timestep 0.8 --ensemble langevin --temperature 700 \\
        --set model.xc=pbe
    pufe relax h2.toml --steps 2 --cell --pressure 3
"""

import json
import shutil

import numpy as np
import pytest
from ase.io import read, write
from launch import ROOT, command

from pufe_mpi import ConvergenceError, InputError

STORED = ROOT / "tests" / "data" / "trajectories"
H2 = STORED / "h2.toml"
FLAGS = "--ensemble langevin --timestep 0.8 --temperature 700 --friction 0.05 --seed 3"
PBE = "--set model.xc=pbe"


def md(folder, words):
    return command("md", H2, "--output", folder, *words.split())


def relax(folder, words):
    """Its last frame. None of these runs has steps enough to come to rest."""
    with pytest.raises(ConvergenceError, match="above --fmax"):
        command("relax", H2, "--output", folder, *words.split())
    return read(folder / "relax.traj", parallel=False)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("md")
    md(folder, f"{FLAGS} {PBE} --steps 3")
    return folder


def test_dynamics_that_are_cut_short_go_on_as_they_were(tmp_path, unbroken, capsys):
    shutil.copytree(unbroken, tmp_path, dirs_exist_ok=True)
    trajectory = tmp_path / "md.traj"
    trajectory.write_bytes(trajectory.read_bytes()[:-100])
    warnings = md(tmp_path, "--restart")
    assert len(warnings) == 1 and "cut short" in warnings[0]
    assert PBE in capsys.readouterr().out
    expected = np.loadtxt(unbroken / "md.log")
    assert np.loadtxt(tmp_path / "md.log")[:, :5] == pytest.approx(expected[:, :5], abs=2e-3)
    assert len(read(trajectory, ":", parallel=False)) == 4


def test_lines_that_the_log_has_lost_come_from_the_frames(tmp_path, unbroken):
    shutil.copytree(unbroken, tmp_path, dirs_exist_ok=True)
    text = (unbroken / "md.log").read_text()
    (tmp_path / "md.log").write_text(text[:-100])
    md(tmp_path, "--restart --steps 3")
    assert (tmp_path / "md.log").read_text() == text


def test_a_flag_that_is_given_is_honoured_logged_and_kept(tmp_path, unbroken, capsys):
    shutil.copytree(unbroken, tmp_path, dirs_exist_ok=True)
    md(tmp_path, "--restart --steps 4 --ensemble nve --timestep 0.1")
    assert "--timestep 0.1, after --timestep 0.8" in capsys.readouterr().out
    md(tmp_path, "--restart --steps 5")
    assert "--ensemble nve" in capsys.readouterr().out
    assert np.loadtxt(tmp_path / "md.log")[3:, 1] == pytest.approx([2.4, 2.5, 2.6])


@pytest.mark.parametrize(
    "override",
    [
        "model.xc=lda",
        "model.pseudopotentials.H=hgh-lda-q1",
        "model.smearing=gaussian",
        "model.temperature=0.01",
        "model.hubbard={H-1s=0.1}",
        "model.charge=1",
        "structure.magmoms=[1,1]",
        "structure.fixed=[[true,true,true],[false,false,false]]",
        "kpoints.grid=[2,2,2]",
    ],
)
def test_another_model_is_refused_by_name(unbroken, override):
    before = contents(unbroken)
    with pytest.raises(InputError, match=f"cannot change.* {override.split('=')[0]} from"):
        md(unbroken, f"--restart --steps 4 --set {override}")
    assert contents(unbroken) == before


def test_a_relaxation_keeps_its_cell_pressure_and_optimiser(tmp_path):
    flags = "--cell --pressure 3 --optimizer fire --fmax 0.5"
    whole = relax(tmp_path / "whole", f"{flags} --steps 2")
    relax(tmp_path, f"{flags} --steps 1")
    resumed = relax(tmp_path, "--restart --steps 2")
    assert resumed.cell.array == pytest.approx(whole.cell.array, abs=1e-4)
    assert json.loads((tmp_path / "result.json").read_text())["relaxation"]["pressure_gpa"] == 3
    held = relax(tmp_path, "--restart --steps 3 --no-cell")
    assert held.cell.array.tolist() == resumed.cell.array.tolist()


@pytest.mark.parametrize("release", ["release-1", "release-2"])
def test_dynamics_of_earlier_releases_go_on(tmp_path, release, capsys):
    shutil.copytree(STORED / release / "md", tmp_path, dirs_exist_ok=True)
    with pytest.raises(InputError, match='model.xc from "pbe" to "lda"'):
        md(tmp_path, "--restart")
    (warning,) = md(tmp_path, f"--restart --steps 3 {PBE}")
    assert "--seed 0 --friction 0.01" in warning
    assert "--ensemble langevin --timestep 0.8 --temperature 700" in capsys.readouterr().out
    assert np.loadtxt(tmp_path / "md.log")[:, 1] == pytest.approx([0, 0.8, 1.6, 2.4])


@pytest.mark.parametrize("release", ["release-1", "release-2"])
def test_relaxations_of_earlier_releases_go_on(tmp_path, release):
    shutil.copytree(STORED / release / "relax", tmp_path, dirs_exist_ok=True)
    relax(tmp_path, "--restart --steps 2")
    assert json.loads((tmp_path / "result.json").read_text())["relaxation"]["pressure_gpa"] == 3


def test_bare_frames_are_known_for_nve_and_another_runs_files_are_not_trusted(tmp_path, capsys):
    md(tmp_path, "--steps 1 --timestep 0.3")
    frames = read(tmp_path / "md.traj", ":", parallel=False)
    for frame in frames:
        frame.info = {key: frame.info[key] for key in ("step", "time")}
    write(tmp_path / "md.traj", frames, parallel=False)
    for name in ("result.json", "state.h5"):
        shutil.copy(STORED / "release-2" / "md" / name, tmp_path)
    (warning,) = md(tmp_path, "--restart --steps 1")
    assert "cannot be checked" in warning
    assert "--ensemble nve --timestep 0.3" in capsys.readouterr().out


def test_frames_of_a_later_format_are_refused(tmp_path, unbroken):
    frames = read(unbroken / "md.traj", ":", parallel=False)
    frames[-1].info["pufe_format"] += 1
    write(tmp_path / "md.traj", frames, parallel=False)
    with pytest.raises(InputError, match="upgrade"):
        md(tmp_path, "--restart")
