"""What pufe relax and pufe md share: a trajectory, resuming it, stopping, and the files of the last
geometry."""

import argparse
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from pufe_mpi.cli.messages import warned
from pufe_mpi.cli.watcher import Watcher
from pufe_mpi.errors import ConvergenceError, InputError
from pufe_mpi.ground_state.choices import Choices
from pufe_mpi.ground_state.solution import Solution
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.inputs.schema import Table
from pufe_mpi.model.settings import Calculation
from pufe_mpi.model.spacing import request_from_spacing
from pufe_mpi.parallel import Comm, together
from pufe_mpi.requirements import require
from pufe_mpi.storage.log import Log
from pufe_mpi.storage.restart import kept_free, kept_kpoints, kept_periodic
from pufe_mpi.storage.result import result_table
from pufe_mpi.storage.run_files import RunFiles
from pufe_mpi.storage.state import Summary
from pufe_mpi.structures.atoms import to_atoms
from pufe_mpi.workflows.ase_world import settle_ase_world
from pufe_mpi.workflows.surface import Surface, UnconvergedError
from pufe_mpi.workflows.trajectory import append_frame, choices_in, read_frames

T = TypeVar("T")
_FIRST_SPACING = 0.15  # 1/bohr: the default of the first release, whose frames name no grid


class MovingAtoms:
    """`atoms` are the input's, with a calculator; `earlier` are the frames that --restart found in
    `trajectory`."""

    def __init__(
        self,
        calculation: Calculation,
        trajectory: Path,
        arguments: argparse.Namespace,
        comm: Comm,
        replay: bool,
    ) -> None:
        """Without `replay`, only the last frame is read."""
        together(comm, lambda: require("h5py"))
        if calculation.constraints:
            raise InputError(
                f"{calculation.source}: atoms can be held only along lattice vectors, so not by "
                f"{', '.join(calculation.constraints)}; give structure.fixed in its place, or use "
                "the ASE calculator"
            )
        settle_ase_world(comm)
        self.trajectory = trajectory
        self.comm = comm
        self.log = Log(comm, arguments.quiet)
        self.atoms = to_atoms(
            calculation.model.crystal,
            calculation.fixed,
            calculation.masses,
            calculation.model.charge,
            calculation.model.magnetization,
        )
        self.earlier = (
            read_frames(trajectory, self.atoms, comm, last_only=not replay)
            if arguments.restart
            else []
        )
        if self.earlier and "tot_magnetization" not in self.earlier[-1].info:
            calculation = kept_free(calculation)
            if calculation.model.magnetization is None:
                self.atoms.info.pop("tot_magnetization", None)
        if self.earlier and self.earlier[-1].pbc.all():
            calculation = kept_periodic(calculation)
        choices = choices_in(self.earlier[-1]) if self.earlier else Choices()
        is_open = calculation.model.coulomb != "periodic"
        if choices.asked != calculation.basis or is_open != bool(choices.box):
            choices = Choices().with_grid_of(choices)
        if self.earlier and not choices.grid and not calculation.model.kpoints.is_fixed:
            crystal = calculation.model.crystal
            asked = calculation.model.kpoints
            spaced = (
                crystal.cell,
                np.array(crystal.pbc),
                _FIRST_SPACING,
                asked.shift,
                asked.symmetry,
            )
            calculation = kept_kpoints(
                calculation, request_from_spacing(*spaced, not crystal.is_noncollinear)
            )
        self._watcher = Watcher(self.log, comm)
        self._failure = ""
        self._last: tuple[Calculation, Solution] | None = None
        self.atoms.calc = self._surface = Surface(
            calculation, GroundStateSolver(comm, self._watcher)
        )
        self._surface.choices = choices
        self.log.header(calculation)
        files = RunFiles(
            trajectory.parent,
            self._surface.calculation_for((self.earlier or [self.atoms])[-1]),
            comm,
        )
        if arguments.restart:
            self.log.entry(
                "restart",
                f"from the last frame of {trajectory}" if self.earlier else "there is no frame",
            )
            with suppress(InputError):  # a run that was killed leaves no state of its last frame
                self._surface.start = files.read_start()[0]

    def follow(self, steps: Iterator[T]) -> Iterator[T]:
        """`steps`, each saved as a frame, until a signal comes or an SCF loop fails."""
        try:
            for index, step in enumerate(steps):
                self._keep_solution()
                if index or not self.earlier:
                    append_frame(self.trajectory, self.atoms, index == 0, self.comm, self._choices)
                yield step
                if self._watcher.stopped:
                    return
        except UnconvergedError as error:
            self._failure = str(error)
            if self._last is None:
                self._keep_solution()

    def renew_estimate(self) -> None:
        """For a geometry that may be the last."""
        self._surface.renew_estimate()

    @property
    def _choices(self) -> Choices:
        assert self._surface.solution
        return self._surface.solution.choices

    def _keep_solution(self) -> None:
        assert self._surface.request and self._surface.solution
        self._last = self._surface.request, self._surface.solution

    def finish(self, extra: Table, complete: bool, shortfall: str = "") -> None:
        """Write result.json, with `extra`, and state.h5 for the last frame; then raise unless
        `complete`."""
        if not (self._watcher.stopped or self._failure):
            with suppress(UnconvergedError):
                self.renew_estimate()
                self._keep_solution()
        assert self._last
        request, solution = self._last
        if not solution.error_is_current:
            solution = replace(solution, error=None)
        files = RunFiles(self.trajectory.parent, request, self.comm)
        files.write_result(
            result_table(solution, self.comm) | {"converged": complete, "warnings": warned, **extra}
        )
        files.write_state(solution.snapshot, Summary.of(solution))
        self.log.entry("files", f"{self.trajectory}, {files.result}, {files.state}")
        if not complete:
            cause = "stopped by a signal" if self._watcher.stopped else self._failure or shortfall
            raise ConvergenceError(f"{cause}; --restart goes on from {self.trajectory}")
