"""Signals, kills, full disks and second runs cost no saved work."""

import json
import shutil
import signal

import launch
import pytest
from mpi4py import MPI

from pufe_mpi.storage.state import read_state

CHEAP = ("--set", "basis.accuracy=1e-2")
EARLIER = launch.ROOT / "tests/data/format-1"

# pufe, with something done to one rank just before it first calls a function
INTERRUPTED = """
import os, resource, signal, sys
from pufe_mpi import startup
from pufe_mpi.cli import signals
signals.hold()
startup.limit_threads()
startup.shorten_mpi_start()
from mpi4py import MPI
from pufe_mpi.cli.main import main
import {module} as module

def interrupted(*arguments, original=module.{function}):
    module.{function} = original
    {action}
    return original(*arguments)

if MPI.COMM_WORLD.rank == {victim} % MPI.COMM_WORLD.size:
    module.{function} = interrupted
sys.exit(main())
"""


def start(function, action, *words, victim=-1, **options):
    module, function = f"pufe_mpi.{function}".rsplit(".", 1)
    script = INTERRUPTED.format(module=module, function=function, action=action, victim=victim)
    return launch.start_python("-c", script, "scf", *CHEAP, *words, **options)


def result_in(folder):
    return json.loads((folder / "result.json").read_text())


def untouched(folder):
    return all(
        (folder / name).read_bytes() == (EARLIER / name).read_bytes()
        for name in ("result.json", "state.h5")
    )


@pytest.fixture
def used(tmp_path):
    return shutil.copytree(EARLIER, tmp_path / "used")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert (
        launch.pufe("scf", *CHEAP, "--set", "solver.tolerance=1e-9", "--output", folder).returncode
        == 0
    )
    return result_in(folder)


@pytest.mark.parametrize(
    ("name", "solver", "before", "after"),
    [("SIGTERM", "lobpcg", 2, 3), ("SIGUSR1", "dense", 3, None)],
)
def test_a_signal_to_one_rank_stops_all_and_other_ranks_resume(
    name, solver, before, after, unbroken, tmp_path
):
    words = ("--set", "solver.tolerance=1e-9", "--output", tmp_path)
    action = f"os.kill(os.getpid(), signal.{name})"
    run = launch.finish(
        start(
            "scf.kohn_sham_map.fill",
            action,
            *words,
            "--set",
            f"solver.eigensolver={solver}",
            ranks=before,
        )
    )
    assert run.returncode == 3 and "signal" in launch.messages(run)[0], run.stderr
    assert (result_in(tmp_path)["converged"], result_in(tmp_path)["iterations"]) == (False, 1)

    run = launch.pufe("scf", *CHEAP, *words, "--restart", ranks=after)
    assert run.returncode == 0 and "afresh" not in run.stdout and "guess" not in run.stdout
    assert result_in(tmp_path)["free_energy"] == pytest.approx(unbroken["free_energy"], abs=2e-7)


def test_a_kill_while_saving_leaves_the_last_state_and_frees_the_lock(used):
    kill = "os.kill(os.getpid(), signal.SIGKILL)"
    run = launch.finish(
        start(
            "storage.hdf5._fill",
            kill,
            "--output",
            used,
            "--set",
            "output.checkpoint_seconds=0",
            victim=0,
            ranks=2,
        )
    )
    assert run.returncode not in (0, 2, 3) and untouched(used)

    run = launch.finish(
        start(
            "cli.commands.scf._save", kill, "--output", used, "--set", "output.checkpoint_seconds=0"
        )
    )
    assert run.returncode == -signal.SIGKILL
    checkpoint = read_state(used / "state.h5", MPI.COMM_SELF)
    assert not checkpoint.converged and checkpoint.iterations > 1
    assert (used / "state.previous.h5").read_bytes() == (EARLIER / "state.h5").read_bytes()
    assert (used / "result.json").read_bytes() == (EARLIER / "result.json").read_bytes()
    assert not list(used.glob(".*.partial"))


def test_a_disk_with_no_room_for_the_state_keeps_the_old_one_and_gets_the_result(used):
    limit = "resource.setrlimit(resource.RLIMIT_FSIZE, (10000, 10000))"
    words = ("--output", used, "--set", "output.checkpoint_seconds=0")
    run = launch.finish(start("storage.hdf5._reserve", limit, *words, ranks=2, victim=0))
    warning, error = launch.messages(run)
    assert (
        run.returncode == 2 and "checkpoint" in warning and "state.h5: cannot be written" in error
    )
    assert (used / "state.h5").read_bytes() == (EARLIER / "state.h5").read_bytes()
    assert (
        result_in(used)["converged"]
        and result_in(used)["warnings"]
        and not list(used.glob(".*.partial"))
    )


def test_a_second_run_is_kept_out_of_the_folder(used):
    holder = start(
        "scf.kohn_sham_map.fill",
        "print('holding', flush=True); signal.pause()",
        "--output",
        used,
        "--quiet",
    )
    try:
        assert holder.stdout.readline() == "holding\n"
        run = launch.pufe("scf", *CHEAP, "--output", used)
    finally:
        holder.kill()
        launch.finish(holder)
    assert run.returncode == 2 and "another run" in launch.messages(run)[0] and untouched(used)
