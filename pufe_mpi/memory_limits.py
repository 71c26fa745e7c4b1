"""How much memory a rank may take: by its node, its control groups and its own limits."""

import os
import re
import resource
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from pufe_mpi.errors import InputError
from pufe_mpi.parallel import Comm

PYTHON_BYTES = 1.5e8  # resident, of the interpreter and its libraries; every estimate includes them

_PROCESS = Path("/proc/self")
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}  # by file system
# Each limit on a process, with the line of its status that the kernel holds against it.
_PROCESS_LIMITS = (
    (resource.RLIMIT_AS, "VmSize", "its limit on address space (ulimit -v)"),
    (resource.RLIMIT_DATA, "VmData", "its limit on data (ulimit -d)"),
)
_LATER_MAPPINGS = 8e7  # bytes, of the libraries and BLAS buffers that a run has yet to load


@dataclass(frozen=True)
class Limit:
    """The `ranks` that share it may take `size` bytes.

    Each has `mapped` some that no estimate counts. `name` completes "needs so much ...", and has a
    place for the size.
    """

    size: float
    name: str
    cure: str
    ranks: int = 1
    mapped: float = 0.0

    @property
    def bytes_a_rank(self) -> float:
        return self.size / self.ranks - self.mapped

    def require(self, bytes_a_rank: float, cure: str) -> None:
        """Refuse a run that needs more. `cure` says how it could need less."""
        if bytes_a_rank > self.bytes_a_rank:
            needed = _amount(self.ranks * (bytes_a_rank + self.mapped))
            place = self.name.format(_amount(self.size))
            raise InputError(f"the run needs about {needed} {place}; {self.cure}, or {cure}")


def tightest_limit(comm: Comm) -> Limit:
    """The one that leaves a rank the least. Every rank gets the same, so all refuse or none."""
    _first_status()  # also if a limit is only set later
    node = os.uname().nodename
    groups = {(node, _identity(file)): size for file, size in cgroup_limits(_PROCESS)}
    sharers = Counter(key for keys in comm.allgather([node, *groups]) for key in keys)
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = [Limit(physical, "on a node with {}", "spread it over more nodes", sharers[node])]
    for key, size in groups.items():
        name = "on a node where the cgroup of its job or container allows {}"
        cure = "ask for more (sbatch --mem, docker --memory), spread it over more nodes"
        limits.append(Limit(size, name, cure, sharers[key]))
    limits += _process_limits()
    own = min(limits, key=lambda limit: limit.bytes_a_rank)
    return min(comm.allgather(own), key=lambda limit: limit.bytes_a_rank)


def cgroup_limits(process: Path) -> Iterator[tuple[Path, int]]:
    """The files that limit a process's control group and its ancestors, and their bytes.

    `process` is its folder in /proc. SLURM sets the limit on the job, above the task's own group.
    """
    groups = {}
    for line in _text(process / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = Path(group)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = Path(group)
    for file_system, root, mount_point in _mounts(process):
        own = groups.get(file_system)
        # A container's mount shows only the part of the hierarchy from `root` down.
        if own is None or not own.is_relative_to(root) or ".." in own.parts:
            continue
        below_root = own.relative_to(root)
        for folder in (below_root, *below_root.parents):
            file = mount_point / folder / _LIMIT_FILES[file_system]
            size = _text(file).strip()
            if size.isdecimal():  # and not "max"
                yield file, int(size)


def _mounts(process: Path) -> Iterator[tuple[str, Path, Path]]:
    """The file system, root and mount point of each hierarchy that can limit memory."""
    for line in _text(process / "mountinfo").splitlines():
        mount, _, source = line.partition(" - ")
        file_system, *_, options = source.split(" ")
        if file_system == "cgroup2" or (file_system == "cgroup" and "memory" in options.split(",")):
            root, mount_point = map(_unescaped, mount.split(" ")[3:5])
            yield file_system, root, mount_point


def _unescaped(path: str) -> Path:
    return Path(re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path))


def _identity(file: Path) -> int:
    """The same for all ranks of a node, under whatever name their containers show the file."""
    return file.stat().st_ino


def _process_limits() -> Iterator[Limit]:
    """These count what is mapped, and libraries map far more than they ever touch."""
    for kind, line, name in _PROCESS_LIMITS:
        size = resource.getrlimit(kind)[0]
        if size == resource.RLIM_INFINITY:
            continue
        first = _first_status()
        later = _LATER_MAPPINGS
        if kind == resource.RLIMIT_AS:  # a library as large as PETSc may have come since
            later = max(later, _read_only(_status()) - _read_only(first))
        mapped = max(first[line] - min(first["VmRSS"], PYTHON_BYTES), 0) + later
        place = f"in one process, with its libraries, and {name} is {{}}"
        yield Limit(size, place, "raise that limit, use more ranks", mapped=mapped)


@cache
def _first_status() -> Counter[str]:
    """Before the first run. Later ones reuse its memory, which so does not count against them."""
    return _status()


def _read_only(status: Counter[str]) -> int:
    return status["VmSize"] - status["VmData"]


def peak_bytes() -> int:
    """The most that this process has held. Linux's getrusage counts its parent's too."""
    usage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return _status().get("VmHWM") or usage * (1 if sys.platform == "darwin" else 2**10)


def _status() -> Counter[str]:
    """The process's sizes in bytes, which are zero on a system without /proc."""
    sizes = re.findall(r"^(Vm\w+):\s*(\d+) kB", _text(_PROCESS / "status"), re.MULTILINE)
    return Counter({name: 1024 * int(kilobytes) for name, kilobytes in sizes})


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape")
    except OSError:
        return ""


def _amount(size: float) -> str:
    return f"{size / 1e6:.0f} MB" if size < 1e9 else f"{size / 1e9:,.1f} GB"
