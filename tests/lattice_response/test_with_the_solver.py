"""Both commands as a user runs them, on the cheapest cells."""

import json
import signal

import numpy as np
import pytest
from launch import PUFE, finish, pufe, start_python

HYDROGEN = """
kpoints.grid = [1, 1, 1]
basis.accuracy = 3e-3
structure.units = "bohr"
"""
MOLECULE = """
structure.cell = [[5, 0, 0], [0, 5, 0], [0, 0, 5.5]]
structure.symbols = ["H", "H"]
structure.positions = [[0, 0, 0], [0, 0, 1.79]]
"""
MAGNET = """
structure.cell = [[7, 0, 0], [0, 8, 0], [0, 0, 8]]
structure.symbols = ["H"]
structure.positions = [[0, 0, 0]]
structure.magmoms = [1]
phonons = {supercell = [2, 1, 1], qpoints = [[0.5, 0, 0]]}
"""


def load(path):
    return json.loads(path.read_text())


def test_groups_of_ranks_stop_on_a_signal_and_one_rank_goes_on_to_the_same_tensor(tmp_path):
    (tmp_path / "h.toml").write_text(HYDROGEN + MOLECULE)
    assert pufe("elastic", "h.toml", "--output", "whole", cwd=tmp_path).returncode == 0
    process = start_python(*PUFE, "elastic", "h.toml", "--groups", 2, cwd=tmp_path, ranks=2)
    next(line for line in process.stdout if line.startswith("run 2/"))  # the second group's first
    process.send_signal(signal.SIGUSR1)
    stopped = finish(process)
    assert stopped.returncode == 3 and "stopped by a signal" in stopped.stderr
    assert not (tmp_path / "h" / "elastic.json").exists()
    finished = len(list((tmp_path / "h" / "points").glob("*.json")))
    resumed = pufe("elastic", "h.toml", cwd=tmp_path)
    assert (
        resumed.returncode == 0
        and resumed.stdout.count("(saved)") == finished
        and "runs to do" in resumed.stdout
    )
    first, second = (load(tmp_path / name / "elastic.json") for name in ("whole", "h"))
    assert np.abs(np.subtract(first["tensor_gpa"], second["tensor_gpa"])).max() < 0.1
    assert second["ions_moved"] > 0


def test_a_magnet_keeps_its_moments_and_new_masses_need_no_solve(tmp_path):
    (tmp_path / "h.toml").write_text(HYDROGEN + MAGNET)
    frequencies = []
    for mass in (1, 4):
        run = pufe(
            "phonons",
            "h.toml",
            "--set",
            f"structure.masses=[{mass}]",
            "--grid",
            2,
            2,
            2,
            cwd=tmp_path,
        )
        assert run.returncode == 0, run.stderr
        frequencies += load(tmp_path / "h" / "phonons.json")["frequencies_cm1"]
    assert "runs to do" not in run.stdout and np.abs(frequencies).max() > 10
    assert frequencies[0] == pytest.approx(2 * np.array(frequencies[1]))
    moments = [load(path)["magnetization"] for path in (tmp_path / "h" / "points").glob("*.json")]
    assert len(moments) > 2 and moments == pytest.approx([2] * len(moments), abs=0.01)
