"""An ASE trajectory that rank 0 writes as a run goes, and that every rank resumes from."""

import json
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.io.trajectory import TrajectoryReader, TrajectoryWriter

from pufe_mpi.errors import InputError
from pufe_mpi.ground_state.choices import Choices
from pufe_mpi.parallel import Comm, on_root
from pufe_mpi.storage.choices import choices_table, stored_choices
from pufe_mpi.storage.folder import set_aside, writing
from pufe_mpi.workflows.ase_world import SERIAL

_CHOICES = "pufe_choices"
_GRID = "pufe_kpoints"  # all that older frames have of them
_SAME_MASS = 1e-3  # tables of atomic weights differ by less, and isotopes by more


def append_frame(path: Path, atoms: Atoms, first: bool, comm: Comm, choices: Choices) -> None:
    """Add `atoms` with their results. The `first` frame moves an older file to NAME.previous.traj.

    The run's `choices` go with them, so that one that is killed goes on with the same.
    """
    atoms.info[_CHOICES] = json.dumps(choices_table(choices))
    atoms.info.pop(_GRID, None)

    def write() -> None:
        if first:
            set_aside(path)
        with (
            writing(path),
            TrajectoryWriter(path, "w" if first else "a", comm=SERIAL) as trajectory,
        ):
            trajectory.write(atoms)

    on_root(comm, write)


def read_frames(path: Path, start: Atoms, comm: Comm, last_only: bool = False) -> list[Atoms]:
    """The frames of a run that began at `start`; none if there is no such file."""

    def read() -> list[Atoms]:
        if not path.is_file() or not path.stat().st_size:
            return []
        try:
            with TrajectoryReader(path) as trajectory:
                first = trajectory[0]
                frames = [trajectory[-1]] if last_only else list(trajectory)
        except (OSError, ValueError, IndexError, KeyError, AssertionError):
            raise InputError(
                f"{path}: this trajectory is damaged; leave --restart out, to start afresh"
            ) from None
        if not _same_structure(first, start):
            raise InputError(
                f"{path}: this run began at another structure; give its input, or leave --restart "
                "out"
            )
        if not np.allclose(first.get_masses(), start.get_masses(), rtol=_SAME_MASS):
            raise InputError(
                f"{path}: this run has other masses; give its structure.masses, or leave "
                "--restart out"
            )
        return frames

    return on_root(comm, read)


def choices_in(frame: Atoms) -> Choices:
    if _GRID in frame.info:
        kpoints, error = json.loads(frame.info[_GRID])
        return stored_choices({"grid": {"kpoints": kpoints, "error": error}})
    return stored_choices(json.loads(frame.info.get(_CHOICES, "{}")))


def _same_structure(first: Atoms, second: Atoms) -> bool:
    return (
        np.array_equal(first.numbers, second.numbers)
        and np.allclose(first.cell, second.cell)
        and np.allclose(first.positions, second.positions)
    )
