"""The disk cache, used by one process after another."""

import launch

# The arguments are the value's size and, perhaps, the largest file that may be written.
SCRIPT = """
import resource, sys
from pufe_mpi.cache import cached

size = int(sys.argv[1])
for limit in map(int, sys.argv[2:]):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

def compute():
    print("computed")
    return bytes(size)

assert cached(("zeros", size), compute) == bytes(size)
"""


def had_to_compute(folder, *arguments):
    run = launch.python("-B", "-c", SCRIPT, *arguments, env={"PUFE_CACHE": str(folder)})
    assert (run.returncode, run.stderr) == (0, "")
    return run.stdout == "computed\n"


def test_a_later_run_finds_the_value_under_its_own_key(tmp_path):
    assert [had_to_compute(tmp_path, size) for size in (10, 20, 10)] == [True, True, False]


def test_a_full_disk_leaves_no_partial_file(tmp_path):
    assert had_to_compute(tmp_path, 100_000, 4096)
    assert list(tmp_path.iterdir()) == []


def test_a_damaged_file_is_replaced(tmp_path):
    had_to_compute(tmp_path, 1000)
    (path,) = tmp_path.iterdir()
    damaged = bytearray(path.read_bytes())
    damaged[500] = 1  # still a valid pickle, but of another value
    path.write_bytes(damaged)
    assert [had_to_compute(tmp_path, 1000) for _ in range(2)] == [True, False]


def test_a_folder_that_cannot_be_made_only_costs_time(tmp_path):
    (tmp_path / "file").touch()
    assert had_to_compute(tmp_path / "file" / "cache", 10)
