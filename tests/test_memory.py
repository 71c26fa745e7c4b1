"""A run stays within its estimate of memory, or is refused at once by the limit that it meets."""

import json
import re
from dataclasses import replace
from itertools import product

import launch
import numpy as np
import pytest
from crystals import BASES, Parts, alloy, deformed, random_direction, with_crystal
from mpi4py import MPI

from pufe_mpi import memory_limits
from pufe_mpi.basis.crowding import basis_functions
from pufe_mpi.eigensolvers import polynomial_inverse
from pufe_mpi.errors import InputError
from pufe_mpi.ground_state import plan
from pufe_mpi.ground_state.solver import GroundStateSolver, plan_only
from pufe_mpi.kohn_sham import frame
from pufe_mpi.memory_limits import Limit, cgroup_limits, tightest_limit
from pufe_mpi.schrodinger.solver import solve_schrodinger

DENSE = """
[structure]
units = "bohr"
cell = [[{a}, 0, 0], [0, {a}, 0], [0, 0, {a}]]
symbols = ["Li", "H"]
scaled_positions = [[0, 0, 0], [0.5, 0.5, 0.5]]
[model]
pseudopotentials = {{ Li = "hgh-lda-q1" }}
[kpoints]
grid = [2, 2, 2]
[basis]
accuracy = 0.003
order = 4
[output]
forces = true
stress = true
"""
# pufe, allowed so many bytes more than it has mapped once its modules are loaded
LIMITED = """
import resource, sys
from pufe_mpi import startup
startup.limit_threads()
startup.shorten_mpi_start()
import pufe_mpi.cli.commands.scf
from pufe_mpi.cli.main import main
from pufe_mpi.memory_limits import _status
kind, line, room, *words = sys.argv[1:]
size = _status()[line] + int(float(room))
resource.setrlimit(getattr(resource, kind), (size, size))
sys.exit(main(words))
"""


def dense_run(folder, edge, *words, room=2e9, limit=("RLIMIT_AS", "VmSize")):
    (folder / "dense.toml").write_text(DENSE.format(a=edge))
    words = "scf", "dense.toml", "--output", "out", *words
    return launch.python("-c", LIMITED, *limit, room, *words, cwd=folder, timeout=200)


def refusal(run):
    assert run.returncode == 2 and "Traceback" not in run.stderr, run.stderr
    assert "free energy" not in run.stdout
    return launch.messages(run)[-1]


def test_a_tiny_cell_stays_within_its_estimate(tmp_path):
    """Forty thousand projectors reach its one element. An array of their pairs would not fit."""
    run = dense_run(tmp_path, 0.51, room=1.2e9)
    assert run.returncode == 0, run.stderr
    estimate = int(re.search(r"memory about (\d+) MB", run.stdout)[1])
    peak = json.loads((tmp_path / "out/result.json").read_text())["peak_memory_mb"]
    assert estimate / 4 < peak < estimate


def test_a_molecule_stays_within_its_estimate(tmp_path):
    """Most of its memory is that of the potential outside its box."""
    (tmp_path / "h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.74\n")
    settings = "--set", "basis.mesh=[5,5,5]", "--set", "basis.poisson_order=14"
    run = launch.pufe("scf", "h2.xyz", "--set", "basis.accuracy=1e-2", *settings, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    estimate = int(re.search(r"memory about (\d+) MB", run.stdout)[1])
    peak = json.loads((tmp_path / "h2/result.json").read_text())["peak_memory_mb"]
    assert estimate / 2 < peak < estimate


def test_a_cell_too_dense_to_integrate_is_refused_with_a_word_on_its_units(tmp_path):
    message = refusal(dense_run(tmp_path, 0.51, "--set", "basis.orbital_tolerance=1e-9"))
    assert "too many to integrate" in message and "units" in message


@pytest.mark.parametrize(
    ("limit", "name"),
    [(("RLIMIT_AS", "VmSize"), "ulimit -v"), (("RLIMIT_DATA", "VmData"), "ulimit -d")],
)
def test_a_run_beyond_its_process_limit_is_refused_by_name(limit, name, tmp_path):
    message = refusal(dense_run(tmp_path, 0.51, room=5e8, limit=limit))
    assert name in message and "raise that limit" in message


@pytest.mark.parametrize("kind", BASES)
def test_the_functions_on_an_element_are_known_before_they_are_listed(kind):
    space = Parts(alloy(basis=BASES[kind] | {"mesh": [4, 4, 4]})).plan.space
    counted = np.mean([len(space.on(element).numbers) for element in range(space.mesh.size)])
    assert basis_functions(space.recipe, space.crystal) == pytest.approx(counted, rel=0.1)


def test_sites_are_matched_as_by_comparing_every_pair():
    space = Parts(alloy(basis={"cutoff_radius": 6.0})).plan.space
    own, other = space.shells.on(0), space.shells.on(5)
    places = other.sites.places + np.multiply(space.mesh.shape, [-1, 0, 1])
    places[other.sites.atoms == 1] += 0.3  # which leaves these without a partner
    expected = [
        (i, j)
        for i, j in product(range(len(own.on)), range(len(other.on)))
        if own.shells[i] == other.shells[j]
        and np.abs(own.sites.places[own.on[i]] - places[other.on[j]]).max() < 1e-9
    ]
    assert expected and list(zip(*own.matching(other, places), strict=True)) == expected


@pytest.mark.parametrize("xc", ["lda", "r2scan"])
def test_a_run_that_only_fits_without_its_tables_keeps_none_and_finds_the_same(xc, monkeypatch):
    kpoints = {"points": [[0.1, 0.2, 0.3], [0.3, 0, 0]]}
    calculation = alloy(
        model={"xc": xc}, basis={"order": 3}, solver={"tolerance": 1e-7}, kpoints=kpoints
    )
    calculation = replace(calculation, output=replace(calculation.output, stress=False))
    free = GroundStateSolver(MPI.COMM_SELF).solve(calculation)
    tight = Limit(free.plan.memory_bytes - 1, "of {}", "")
    monkeypatch.setattr(plan, "tightest_limit", lambda comm: tight)
    held = GroundStateSolver(MPI.COMM_SELF).solve(calculation)
    assert held.plan.memory_bytes < tight.size and not any(held.plan.methods.kept_bytes)
    assert free.plan.strategy.keep_factors and not held.plan.strategy.keep_factors
    assert held.free_energy == pytest.approx(free.free_energy, abs=1e-6)


def test_fourier_factors_serve_later_geometries_of_one_cell_within_their_room(monkeypatch):
    made = []
    make = polynomial_inverse._inverse_symbols
    monkeypatch.setattr(
        polynomial_inverse, "_inverse_symbols", lambda *given: made.append(1) or make(*given)
    )
    calculation = alloy(solver={"tolerance": 1e-5, "bands": 4}, basis={"order": 3})
    move, strain = random_direction(0)
    solver = GroundStateSolver(MPI.COMM_SELF)

    def factors_made(step, squeeze=0.0):
        made.clear()
        crystal = deformed(calculation.model.crystal, step * move, squeeze * strain)
        assert solver.solve(with_crystal(calculation, crystal)).converged
        return len(made)

    assert factors_made(0) and factors_made(1e-3) and not factors_made(2e-3)
    assert factors_made(2e-3, squeeze=1e-3)
    monkeypatch.setattr(frame, "_FOURIER_BYTES", 100)
    assert factors_made(3e-3, squeeze=1e-3) and factors_made(4e-3, squeeze=1e-3)


def mock_process(folder, groups, mounts, files):
    """A folder like /proc/self. `mounts` are (root, folder, file system, options)."""
    lines = ["22 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw"]
    for root, name, file_system, options in mounts:
        point = str(folder / name).replace(" ", r"\040")
        lines.append(f"36 22 0:32 {root} {point} rw shared:9 - {file_system} cgroup {options}")
    files = files | {"self/cgroup": groups, "self/mountinfo": "\n".join(lines)}
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")
    return folder / "self"


V2 = ("/", "v2", "cgroup2", "rw")
HIERARCHIES = {
    "a job's, in version 2": (
        "0::/slurm/job_1/step_0/task_0",
        [V2],
        {
            "v2/slurm/job_1/step_0/task_0/memory.max": "max",
            "v2/slurm/job_1/step_0/memory.max": 900,
            "v2/slurm/job_1/memory.max": 700,
            "v2/slurm/job_2/memory.max": 5,
        },
        [900, 700],
    ),
    "a job's, in version 1 beside an empty version 2": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job_1/step_0\n0::/",
        [V2, ("/", "cpu", "cgroup", "rw,cpu,cpuacct"), ("/", "v 1", "cgroup", "rw,memory")],
        {
            "v 1/slurm/job_1/memory.limit_in_bytes": 700,
            "v 1/memory.limit_in_bytes": 9223372036854771712,
            "v 1/other/memory.limit_in_bytes": 5,
        },
        [700, 9223372036854771712],
    ),
    "a container's, mounted from its own group down": (
        "4:memory:/docker/abc",
        [("/docker/abc", "v1", "cgroup", "rw,memory")],
        {"v1/memory.limit_in_bytes": 700},
        [700],
    ),
    "a container's, in its own namespace": ("0::/", [V2], {"v2/memory.max": 700}, [700]),
    "another's": ("0::/../elsewhere", [V2], {"v2/memory.max": 700}, []),
}


@pytest.mark.parametrize("case", HIERARCHIES)
def test_the_limits_of_a_control_group_and_its_ancestors_are_found(case, tmp_path):
    *layout, expected = HIERARCHIES[case]
    assert [size for _, size in cgroup_limits(mock_process(tmp_path, *layout))] == expected


def test_a_system_without_proc_has_no_control_groups(tmp_path):
    assert not list(cgroup_limits(tmp_path))


def join_job(comm, folder, monkeypatch, job_bytes, task_bytes):
    """Each rank becomes a task of one job, with a limit of its own."""
    job = comm.bcast(folder) / "v2/job"
    files = {job / f"task_{comm.rank}/memory.max": task_bytes}
    if comm.rank == 0:
        files[job / "memory.max"] = job_bytes
    mount = ("/", job.parent, "cgroup2", "rw")
    process = mock_process(folder / str(comm.rank), f"0::/job/task_{comm.rank}", [mount], files)
    monkeypatch.setattr(memory_limits, "_PROCESS", process)
    comm.barrier()


@pytest.mark.mpi
@pytest.mark.parametrize(("last_task", "expected"), [("max", 6000), (5000, 5000)])
def test_ranks_share_their_jobs_limit_but_not_their_own(last_task, expected, tmp_path, monkeypatch):
    comm = MPI.COMM_WORLD
    own = last_task if comm.rank == comm.size - 1 else 7000
    join_job(comm, tmp_path, monkeypatch, 6000 * comm.size, own)
    assert tightest_limit(comm).bytes_a_rank == expected


def test_both_solvers_refuse_a_run_beyond_its_control_group(tmp_path, monkeypatch):
    comm = MPI.COMM_SELF
    join_job(comm, tmp_path, monkeypatch, 200_000_000, "max")
    with pytest.raises(InputError, match="cgroup .* allows 200 MB; ask for more"):
        plan_only(alloy(basis={"mesh": [20, 20, 20]}), comm)
    with pytest.raises(InputError, match="cgroup .* allows 200 MB; ask for more"):
        solve_schrodinger(5 * np.eye(3), comm=comm, mesh=[20, 20, 20], order=3)
