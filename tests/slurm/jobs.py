"""The scripts in jobs/, on the SLURM that tests/slurm/run starts. The file's name keeps it out of
scripts/test."""

import json
import os
import re
import subprocess
import time
from pathlib import Path

import pytest
from launch import ROOT

LIH = ROOT / "benchmarks/cases/lih.toml"
TWO_RANKS = ["--nodes=1", "--ntasks-per-node=2"]
STEP = re.compile(r"^ +2 +-\d+\.\d+", re.MULTILINE)  # the log's line for a run's second SCF step
UNDER_WAY = {"PENDING", "CONFIGURING", "RUNNING", "COMPLETING", "REQUEUED"}


@pytest.fixture(autouse=True)
def own_folder_and_empty_queue(tmp_path, monkeypatch):
    folder = tmp_path / "with space"
    folder.mkdir()
    monkeypatch.chdir(folder)
    yield
    command("scancel", "--partition=test")


def command(*words, **variables):
    run = subprocess.run(
        words, env=os.environ | variables, stdout=subprocess.PIPE, text=True, check=True
    )
    return run.stdout.strip()


def submit_scf(*arguments, options=(), **variables):
    return command(
        "sbatch",
        "--parsable",
        *TWO_RANKS,
        *options,
        ROOT / "jobs/scf.slurm",
        *arguments,
        **variables,
    )


def slow(runs):
    return {
        "PATH": f"{Path(__file__).parent / 'slow'}:{os.environ['PATH']}",
        "SLOW_RUNS": str(runs),
    }


def submit_eos(*arguments):
    lines = command(ROOT / "jobs/eos.slurm", *arguments, PUFE_SBATCH_OPTIONS=" ".join(TWO_RANKS))
    return dict(line.split() for line in lines.splitlines())


def record(job):
    return dict(re.findall(r"(\w+)=(\S*)", command("scontrol", "show", "job", job)))


def log(job):
    path = Path(f"slurm-{job}.out")
    return path.read_text() if path.exists() else ""


def wait_until(condition, job):
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline, log(job)
        time.sleep(0.3)


def wait_for_run(job, number):
    wait_until(
        lambda: len(STEP.findall(log(job))) >= number or record(job)["JobState"] not in UNDER_WAY,
        job,
    )


def outcome(job):
    """The job's last state, its exit status, and how often it was requeued."""
    wait_until(lambda: record(job)["JobState"] not in UNDER_WAY, job)
    print(log(job))
    fields = record(job)
    return fields["JobState"], int(fields["ExitCode"].split(":")[0]), int(fields["Restarts"])


def read(path):
    return json.loads(Path(path).read_text())


def test_the_time_limit_brings_a_checkpoint_a_requeue_and_the_right_energy():
    Path("my input.toml").write_text(LIH.read_text())
    # SLURM looks every 30 s, and warns up to that much early: here after 20 to 50 s.
    job = submit_scf("my input.toml", options=["--time=10", "--signal=B:USR1@550"], **slow(1))
    assert outcome(job) == ("COMPLETED", 0, 1)
    assert "stopped by a signal after step 2" in log(job)
    assert re.search(r"^restart +from .*state\.h5", log(job), re.MULTILINE)
    first_run, second_run = map(float, re.findall(r"^ +1 +-\S+ +(\S+)", log(job), re.MULTILINE)[:2])
    assert second_run < first_run / 10, (
        "the first residual shows that the saved density was not used"
    )
    result = read("my input/result.json")
    assert result["converged"]
    assert result["ranks"] == 2
    assert result["energy"] == pytest.approx(read(LIH.with_suffix(".json"))["energy"], abs=2e-3)


def test_a_run_that_does_not_converge_is_not_requeued():
    job = submit_scf(LIH, "--set", "solver.max_iterations=2")
    assert outcome(job) == ("FAILED", 3, 0)
    assert not read("lih/result.json")["converged"]


def test_a_run_that_always_meets_the_time_limit_is_given_up():
    job = submit_scf(LIH, PUFE_MAX_REQUEUES="1", **slow(9))
    for run in (1, 2):
        wait_for_run(job, run)
        command("scancel", "--batch", "--signal=USR1", job)
    assert outcome(job) == ("FAILED", 3, 1)
    assert "MAX_REQUEUES = 1" in log(job)


def test_a_cancelled_run_saves_and_is_not_requeued():
    job = submit_scf(LIH, **slow(9))
    wait_for_run(job, 1)
    command("scancel", job)
    state, _, requeues = outcome(job)
    assert (state, requeues) == ("CANCELLED", 0)
    assert Path("lih/state.h5").exists()


def test_bad_input_ends_the_job():
    job = submit_scf(LIH, "--set", "basis.acuracy=1e-3")
    assert outcome(job) == ("FAILED", 2, 0)
    assert log(job).count("pufe: error") == 1


def test_debian_hdf5_is_parallel_under_srun():
    assert re.search(
        r"^HDF5 .*, parallel$",
        command("srun", "--mpi=pmix", *TWO_RANKS, "pufe", "doctor"),
        re.MULTILINE,
    )


def test_the_container_job_starts_its_ranks_through_a_stand_in_for_apptainer():
    Path("pufe.sif").touch()
    Path("apptainer").write_text(
        '#!/bin/bash\n[[ "${*:1:4}" == "exec --bind $PWD pufe.sif" ]] && exec "${@:5}"\n'
    )
    Path("apptainer").chmod(0o755)
    script = ROOT / "jobs/container.slurm"
    path = f"{Path.cwd()}:{os.environ['PATH']}"
    job = command("sbatch", "--parsable", *TWO_RANKS, script, LIH, PATH=path)
    assert outcome(job) == ("COMPLETED", 0, 0)
    assert read("lih/result.json")["ranks"] == 2


def test_the_array_computes_each_volume_once_and_the_fit_matches_planewaves():
    settings = ["--scale", str(4.0 / 4.5), str(4.8 / 4.5), "--set", "basis.accuracy=1e-4"]
    jobs = submit_eos("7", ROOT / "benchmarks/cases/lih-eos.toml", *settings)
    assert outcome(jobs["fit"]) == ("COMPLETED", 0, 0)

    computed = re.compile(r"^point (\d+),.* s\)$", re.MULTILINE)
    assert computed.findall(log(f"{jobs['largest']}_6")) == ["6"]
    for point in range(6):
        assert computed.findall(log(f"{jobs['others']}_{point}")) == [str(point)]
    assert log(jobs["fit"]).count("(saved)") == 7
    fit = read("lih-eos/eos.json")
    # ABINIT at 200 Ha, on nine volumes of the same range.
    assert fit["volume"] == pytest.approx(92.577, rel=0.01)
    assert fit["bulk_modulus_gpa"] == pytest.approx(45.65, rel=0.03)


def test_a_failed_volume_leaves_no_job_in_the_queue():
    jobs = submit_eos("5", "missing.toml")
    assert outcome(jobs["largest"]) == ("FAILED", 2, 0)
    assert outcome(jobs["fit"])[0] == "CANCELLED"
    assert command("squeue", "--noheader") == ""


def test_the_scaling_job_runs_both_series_and_draws_them():
    script = ROOT / "jobs/scaling.slurm"
    variables = {"PUFE_FEWEST_RANKS": "1", "PUFE_JOBS": str(ROOT / "jobs")}
    job = command(
        "sbatch", "--parsable", *TWO_RANKS, script, LIH, "--set", "basis.accuracy=1e-2", **variables
    )
    assert outcome(job) == ("COMPLETED", 0, 0)
    one, strong, weak = (
        read(f"scaling/{name}/result.json") for name in ("strong-1", "strong-2", "weak-2")
    )
    assert (one["ranks"], strong["ranks"], weak["ranks"]) == (1, 2, 2)
    assert strong["dofs"] == one["dofs"] < weak["dofs"]
    assert Path("scaling/scaling.png").stat().st_size > 0
