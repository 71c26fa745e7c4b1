"""Whatever goes wrong, and on whichever ranks, the job ends with one message."""

import launch
import pytest

# pufe scf, with its first SCF step replaced on some ranks
SABOTAGE = """
import sys
from pufe_mpi import startup
startup.limit_threads()
startup.shorten_mpi_start()
from pufe_mpi import errors
from pufe_mpi.cli.main import main
from pufe_mpi.ground_state import run

def fail(*_):
    raise {error}("sabotaged")

if startup.launcher_rank() in {ranks}:
    run.iterate = fail
sys.exit(main(["scf", "--set", "basis.accuracy=1e-2"]))
"""
WITHOUT = """import sys
sys.modules[sys.argv[1]] = None
from pufe_mpi.cli.main import main
sys.exit(main(sys.argv[2:]))"""


def only_message(run, status):
    assert run.returncode == status and "Traceback" not in run.stderr, run.stderr
    (message,) = launch.messages(run)
    return message


@pytest.mark.parametrize(
    ("words", "ranks", "named"),
    [
        (["scf", "--set", "basis.acuracy=1e-2"], 1, "basis.accuracy"),
        (["scf", "--set", "structure.scaled_positions=[[0,0,0],[1,0,0]]"], 3, "coincide"),
        (["scf", "--restrat"], 2, "--restrat"),
        (["scg"], 2, "scg"),
        (["scf", "--output", "file/folder"], 2, "cannot be written"),
    ],
)
def test_bad_input_is_refused_once_before_the_solve(words, ranks, named, tmp_path):
    (tmp_path / "file").touch()
    run = launch.pufe(*words, ranks=ranks, cwd=tmp_path)
    assert named in only_message(run, 2) and not run.stdout


def test_a_run_beyond_the_machines_memory_is_refused_before_it_allocates(tmp_path):
    huge = ("--set", "basis.mesh=[150,150,150]", "--set", "basis.order=12")
    assert "GB on a node" in only_message(
        launch.pufe("scf", *huge, ranks=2, cwd=tmp_path, timeout=60), 2
    )


@pytest.mark.parametrize(
    ("error", "failing", "ranks", "status"),
    [
        ("ArithmeticError", [1], 2, 1),
        ("errors.InputError", [1, 2], 3, 2),
        ("MemoryError", [0, 1], 2, 1),
        ("errors.ConvergenceError", [0], None, 3),
    ],
)
def test_a_failure_on_any_ranks_ends_the_job(error, failing, ranks, status, tmp_path):
    run = launch.python(
        "-c", SABOTAGE.format(error=error, ranks=failing), ranks=ranks, cwd=tmp_path, timeout=120
    )
    assert "sabotaged" in only_message(run, status)


@pytest.mark.parametrize(("package", "ranks"), [("mpi4py", 2), ("h5py", None)])
def test_a_missing_library_is_named_before_the_solve(package, ranks, tmp_path):
    run = launch.python("-c", WITHOUT, package, "scf", ranks=ranks, cwd=tmp_path)
    message = only_message(run, 2)
    assert package in message and "scripts/setup" in message and not run.stdout


def test_the_doctor_reports_once():
    run = launch.pufe("doctor", ranks=2)
    assert run.returncode == 0, run.stderr
    assert all(
        run.stdout.count(part) == 1
        for part in ("ranks: 2", "complex128", "h5py", "\nLibxc", "\nthreads")
    )


def test_the_doctor_works_without_mpi4py():
    run = launch.python("-c", WITHOUT, "mpi4py", "doctor")
    assert run.returncode == 2 and "Traceback" not in run.stderr and "Libxc" in run.stdout
    assert "mpi4py" in launch.messages(run)[0] and "scripts/setup" in launch.messages(run)[0]
