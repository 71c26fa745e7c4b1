"""pufe scf as users run it: its files, its log and its exit status."""

import json
import shutil

import launch
import numpy as np
import pytest

CHEAP = ("--set", "basis.accuracy=1e-2")
PLANEWAVES = json.loads((launch.ROOT / "benchmarks/cases/lih.json").read_text())  # ABINIT at 400 Ha
SLOW_IMPORTS = ("ase", "matplotlib", "petsc4py", "scipy.optimize", "scipy.interpolate")


def result_in(folder, name="result.json"):
    return json.loads((folder / name).read_text())


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """The driver with no input, no launcher, and nothing to restart from."""
    place = tmp_path_factory.mktemp("first")
    words = (
        "-X",
        "importtime",
        launch.ROOT / "drivers/scf.py",
        *CHEAP,
        "--set",
        "output.stress=true",
        "--restart",
    )
    run = launch.python(*words, cwd=place)
    assert run.returncode == 0, run.stderr
    return run, place / "lih"


@pytest.fixture
def folder(first, tmp_path):
    return shutil.copytree(first[1], tmp_path / "résultats de l'été")


def test_the_example_agrees_with_planewaves(first):
    result = result_in(first[1])
    assert result["converged"] and result["accuracy_reached"]
    assert result["free_energy"] == pytest.approx(PLANEWAVES["free_energy"], abs=2e-2)
    # The terms are integrated one by one, and the free energy comes from the sum of the levels.
    assert sum(result["energy_terms"].values()) == pytest.approx(result["free_energy"], abs=1e-5)
    assert sum(result["error_terms"].values()) == pytest.approx(result["error_estimate"])
    assert np.sum(result["occupations"], axis=(0, 2)) @ result["weights"] == pytest.approx(4)
    assert np.shape(result["eigenvalues"]) == (1, 2, result["input"]["solver"]["bands"])
    assert len(result["stress"]) == 6 and "forces" not in result and "magnetization" not in result
    assert result["timings"]["total"] >= sum(result["timings"].values()) / 2


def test_the_log_has_a_line_a_step(first):
    run, result = first[0], result_in(first[1])
    steps = [
        words
        for words in map(str.split, run.stdout.splitlines())
        if len(words) > 4 and words[0].isdecimal()
    ]
    assert [int(words[0]) for words in steps] == list(range(1, result["iterations"] + 1))
    assert float(steps[-1][1]) == pytest.approx(result["free_energy"], abs=1e-9)
    assert all(
        part in run.stdout
        for part in ("afresh", "kinetic", "gap", "estimated error", "stress", "total")
    )


def test_a_plain_run_imports_nothing_slow(first):
    imported = {line.split("|")[-1].strip() for line in first[0].stderr.splitlines()}
    assert "numpy" in imported and not imported.intersection(SLOW_IMPORTS)


def test_an_unconverged_run_keeps_the_earlier_files_and_can_be_resumed(folder):
    earlier = [(folder / name).read_bytes() for name in ("result.json", "state.h5")]
    warm = (
        *CHEAP,
        "--set",
        "model.smearing=fermi-dirac",
        "--set",
        "model.temperature=0.02",
        "--output",
        folder,
    )
    run = launch.pufe("scf", *warm, "--set", "solver.max_iterations=2", "--quiet", ranks=2)
    assert (run.returncode, run.stdout) == (3, "")
    assert "result.previous.json" in run.stderr and run.stderr.count("max_iterations") == 1
    assert result_in(folder)["converged"] is False and result_in(folder)["error_estimate"] is None

    run = launch.pufe("scf", *warm, "--set", "solver.max_iterations=1", "--restart")
    assert run.returncode == 3 and "restart" in run.stdout and "guess" not in run.stdout
    assert [
        (folder / name).read_bytes() for name in ("result.previous.json", "state.previous.h5")
    ] == earlier


def test_a_result_repeats_its_run_and_warnings_are_shown_once_and_stored(first, folder):
    words = (
        first[1] / "result.json",
        "--set=model.smearing=none",
        "--set=model.temperature=0.01",
        "--set=basis.accuracy=1e-6",
    )
    run = launch.pufe("scf", *words, "--output", folder, "--restart", "--quiet", ranks=3)
    result = result_in(folder)
    assert run.returncode == 0 and result["ranks"] == 3 and not result["accuracy_reached"]
    assert result["free_energy"] == pytest.approx(result_in(first[1])["free_energy"], abs=2e-7)
    assert launch.messages(run) == [f"pufe: warning: {message}" for message in result["warnings"]]
    assert ["is ignored" in result["warnings"][0], "not reached" in result["warnings"][1]] == [
        True,
        True,
    ]


def test_a_damaged_state_is_refused_and_kept(folder):
    state = folder / "state.h5"
    # in the last element, which only the last rank reads
    state.write_bytes(state.read_bytes()[:-8] + b"damaged!")
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    run = launch.pufe("scf", *CHEAP, "--output", folder, "--restart", ranks=2)
    (message,) = launch.messages(run)
    assert run.returncode == 2 and "damaged" in message and str(state) in message
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def test_a_dry_run_plans_and_writes_nothing(first, tmp_path):
    run = launch.pufe("scf", *CHEAP, "--dry-run", cwd=tmp_path)
    assert run.returncode == 0 and not list(tmp_path.iterdir())
    assert all(
        part in run.stdout for part in ("functions", "k-points", "k-point group", "MB a rank")
    )
    assert "free energy" not in run.stdout
