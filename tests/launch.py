"""Runs the program in processes of its own, with or without mpirun."""

import argparse
import os
import shutil
import subprocess
import sys
import warnings
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PUFE = ("-m", "pufe_mpi")
# a conda environment has its own
MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
# they would make a child join this process's MPI job
_INHERITED = ("OMPI_", "PMIX_", "PMI_", "ORTE_", "OPAL_")


def environment(extra: Mapping[str, str] | None = None) -> dict[str, str]:
    kept = {name: value for name, value in os.environ.items() if not name.startswith(_INHERITED)}
    own = {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        # as variables, for MPICH's mpirun knows no such flag
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        # mpirun otherwise waits for seconds after a status other than 0
        "OMPI_MCA_odls_base_sigkill_timeout": "0",
        "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])),
    }
    return kept | own | dict(extra or {})


def start_python(
    *words: object,
    ranks: int | None = None,
    cwd: Path | None = None,
    env: Mapping[str, str] | None = None,
) -> subprocess.Popen[str]:
    """Start python WORDS with its output piped; under mpirun unless `ranks` is None."""
    launcher = [] if ranks is None else [MPIRUN, "--bind-to", "none", "-n", str(ranks)]
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, words)],
        cwd=cwd,
        env=environment(env),
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def finish(
    process: subprocess.Popen[str], timeout: float = 300
) -> subprocess.CompletedProcess[str]:
    """Wait for the end. A process that hangs is ended, and fails the test."""
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.terminate()  # mpirun passes this on to its ranks
        try:
            process.wait(5)
        finally:
            process.kill()
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def python(*words: object, timeout: float = 300, **options) -> subprocess.CompletedProcess[str]:
    """Run python WORDS; the options are those of `start_python`."""
    return finish(start_python(*words, **options), timeout)


def pufe(*words: object, **options) -> subprocess.CompletedProcess[str]:
    """Run pufe WORDS, as in pufe("scf", "--output", folder, ranks=2)."""
    return python(*PUFE, *words, **options)


def messages(run: subprocess.CompletedProcess[str]) -> list[str]:
    """The program's errors and warnings, without what mpirun adds."""
    return [line for line in run.stderr.splitlines() if line.startswith("pufe:")]


def command(name: str, *words: object) -> list[str]:
    """Run a subcommand in this process, on one rank, and return its warnings. Errors are raised."""
    from mpi4py import MPI

    from pufe_mpi.cli.messages import WarningPrinter, warned
    from pufe_mpi.parallel import Comm

    module = import_module(f"pufe_mpi.cli.commands.{name}")
    parser = argparse.ArgumentParser()
    module.add_arguments(parser)
    comm = Comm(MPI.COMM_SELF)
    warned.clear()
    with warnings.catch_warnings(), WarningPrinter(comm):
        assert module.run(parser.parse_args(list(map(str, words))), comm) == 0
    return list(warned)
