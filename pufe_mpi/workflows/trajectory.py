"""An ASE trajectory that rank 0 writes as a run goes, and that every rank resumes from."""

import io
import json
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import cast

import numpy as np
from ase import Atoms
from ase.io.trajectory import TrajectoryReader, TrajectoryWriter

from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.ground_state.choices import Choices
from pufe_mpi.parallel import Comm, on_root
from pufe_mpi.storage.choices import choices_table, stored_choices
from pufe_mpi.storage.cut_trajectory import mended
from pufe_mpi.storage.folder import set_aside, write_atomically, writing
from pufe_mpi.storage.result import check_format
from pufe_mpi.storage.run_record import RunRecord
from pufe_mpi.workflows.ase_world import SERIAL

FORMAT_VERSION = 1  # of the keys below, which a frame has in its info
_FORMAT = "pufe_format"
_CHOICES = "pufe_choices"
_RECORD = "pufe_run"
_JUMPED = "pufe_jumped"
_GRID = "pufe_kpoints"  # all that frames with no format have of the choices
_SAME_MASS = 1e-3  # tables of atomic weights differ by less, and isotopes by more


def append_frame(
    path: Path,
    atoms: Atoms,
    first: bool,
    comm: Comm,
    choices: Choices,
    record: RunRecord | None = None,
    has_jumped: bool = False,
) -> None:
    """Add `atoms` with their results. The `first` frame moves an older file to NAME.previous.traj.

    The run's `choices` and `record` go with them, so that one that is killed goes on with the same.
    A frame that `has_jumped` is on another energy surface than the one before.
    """
    notes = {_FORMAT: FORMAT_VERSION, _CHOICES: json.dumps(choices_table(choices))}
    if record:
        notes[_RECORD] = json.dumps(asdict(record))
    if has_jumped:
        notes[_JUMPED] = True

    def write() -> None:
        if first:
            set_aside(path)
        mode = "w" if first else "a"
        with writing(path), TrajectoryWriter(path, mode, comm=SERIAL) as trajectory:
            trajectory.write(atoms)

    info = {key: value for key, value in atoms.info.items() if not key.startswith("pufe_")}
    atoms.info = info | notes
    on_root(comm, write)
    atoms.info = info


@contextmanager
def whole_frames(path: Path) -> Iterator[Sequence[Atoms]]:
    """Read as they are asked for, on this rank alone. There are none if there is no such file."""
    try:
        content = mended(path) if path.is_file() else b""
        if content == b"":
            yield []
            return
        with TrajectoryReader(path if content is None else io.BytesIO(content)) as trajectory:
            check_format(path, trajectory[-1].info.get(_FORMAT, 0), FORMAT_VERSION)
            yield cast(Sequence[Atoms], trajectory)
    except InputError:
        raise
    except (OSError, ValueError, IndexError, KeyError, AssertionError):
        raise InputError(
            f"{path}: this trajectory is damaged; leave --restart out, to start afresh"
        ) from None


def read_frames(path: Path, start: Atoms, comm: Comm, last_only: bool = False) -> list[Atoms]:
    """The whole frames of a run that began at `start`."""

    def read() -> list[Atoms]:
        with whole_frames(path) as frames:
            if not frames:
                return []
            _check_start(path, frames[0], start)
            return [frames[-1]] if last_only else list(frames)

    return on_root(comm, read)


def drop_cut_frame(path: Path, comm: Comm) -> None:
    """Make a trajectory whose end is missing fit to be added to."""

    def drop() -> None:
        content = mended(path) if path.is_file() and path.stat().st_size else None
        if content is None:
            return
        if content:
            write_atomically(path, content)
        outcome = "goes on from its last whole frame" if content else "starts afresh"
        warnings.warn(f"{path} was cut short, so the run {outcome}", PufeWarning, stacklevel=1)

    on_root(comm, drop)


def choices_in(frame: Atoms) -> Choices:
    if _GRID in frame.info:
        kpoints, error = json.loads(frame.info[_GRID])
        return stored_choices({"grid": {"kpoints": kpoints, "error": error}})
    return stored_choices(json.loads(frame.info.get(_CHOICES, "{}")))


def record_in(frame: Atoms) -> RunRecord | None:
    return RunRecord(**json.loads(frame.info[_RECORD])) if _RECORD in frame.info else None


def since_last_jump(frames: Sequence[Atoms]) -> Sequence[Atoms]:
    """Those that are on one energy surface with the last."""
    jumps = [index for index, frame in enumerate(frames) if frame.info.get(_JUMPED)]
    return frames[max(jumps, default=0) :]


def _check_start(path: Path, first: Atoms, start: Atoms) -> None:
    is_same = (
        np.array_equal(first.numbers, start.numbers)
        and np.allclose(first.cell, start.cell)
        and np.allclose(first.positions, start.positions)
    )
    if not is_same:
        raise InputError(
            f"{path}: this run began at another structure; give its input, or leave --restart out"
        )
    if not np.allclose(first.get_masses(), start.get_masses(), rtol=_SAME_MASS):
        raise InputError(
            f"{path}: this run has other masses; give its structure.masses, or leave --restart out"
        )
