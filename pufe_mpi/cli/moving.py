"""What pufe relax and pufe md share: a trajectory, stopping, and the last geometry's files."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np
from ase import Atoms

from pufe_mpi.cli.messages import warned
from pufe_mpi.cli.resuming import Resumption
from pufe_mpi.cli.watcher import Watcher
from pufe_mpi.errors import ConvergenceError, InputError
from pufe_mpi.ground_state.choices import Choices
from pufe_mpi.ground_state.solution import Solution
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.inputs.calculation import kpoint_table, stored_kpoints
from pufe_mpi.inputs.schema import Table
from pufe_mpi.model.settings import Calculation
from pufe_mpi.model.spacing import request_from_spacing
from pufe_mpi.parallel import Comm
from pufe_mpi.storage.log import Log
from pufe_mpi.storage.restart import kept_free, kept_kpoints, kept_periodic
from pufe_mpi.storage.result import result_table
from pufe_mpi.storage.run_files import RunFiles
from pufe_mpi.storage.state import Summary
from pufe_mpi.structures.atoms import to_atoms
from pufe_mpi.workflows.ase_world import settle_ase_world
from pufe_mpi.workflows.surface import Surface, UnconvergedError
from pufe_mpi.workflows.trajectory import append_frame, choices_in, drop_cut_frame, read_frames

T = TypeVar("T")
_FIRST_SPACING = 0.15  # 1/bohr: the default of the first release, whose frames name no grid


class MovingAtoms:
    """`atoms` are the input's, on `surface`. `earlier` are the frames that --restart has found."""

    def __init__(self, resumption: Resumption, comm: Comm, is_relaxation: bool) -> None:
        """A relaxation gets all the earlier frames, and dynamics only the last."""
        calculation = resumption.calculation
        if calculation.constraints:
            raise InputError(
                f"{calculation.source}: atoms can be held only along lattice vectors, so not by "
                f"{', '.join(calculation.constraints)}; give structure.fixed in its place, or use "
                "the ASE calculator"
            )
        settle_ase_world(comm)
        self.trajectory = resumption.trajectory
        self.comm = comm
        self.log = Log(comm, resumption.arguments.quiet)
        self.earlier: list[Atoms] = []
        choices = Choices()
        if resumption.arguments.restart:
            start = _atoms_of(calculation)
            self.earlier = read_frames(self.trajectory, start, comm, last_only=not is_relaxation)
        if self.earlier:
            choices = choices_in(self.earlier[-1])
            calculation = _with_earlier_defaults(calculation, self.earlier[-1])
        may_change = ("structure.fixed",) if is_relaxation else ()
        self._record = resumption.checked_record(calculation, choices, may_change)
        if self._record.kpoints:
            model = replace(calculation.model, kpoints=stored_kpoints(self._record.kpoints))
            calculation = replace(calculation, model=model)
        is_open = calculation.model.coulomb != "periodic"
        if choices.asked != calculation.basis or is_open != bool(choices.box):
            choices = Choices().with_grid_of(choices)

        self._watcher = Watcher(self.log, comm)
        self._failure = ""
        self._last: tuple[Calculation, Solution] | None = None
        self.atoms = _atoms_of(calculation)
        self.atoms.calc = self.surface = Surface(
            calculation, GroundStateSolver(comm, self._watcher)
        )
        self.surface.choices = choices
        self.log.header(calculation)
        present = self.surface.calculation_for(self.earlier[-1] if self.earlier else self.atoms)
        files = RunFiles(self.trajectory.parent, present, comm)
        if resumption.arguments.restart:
            self._resume(files, resumption.notes)

    def _resume(self, files: RunFiles, notes: list[str]) -> None:
        drop_cut_frame(self.trajectory, self.comm)
        origin = f"from the last frame of {self.trajectory}"
        self.log.entry("restart", origin if self.earlier else "there is no frame")
        for note in notes:
            self.log.entry("", note)
        with suppress(InputError):  # a run that was killed leaves no state of its last frame
            self.surface.start = files.read_start()[0]

    def follow(self, steps: Iterator[T]) -> Iterator[T]:
        """`steps`, each saved as a frame, until a signal comes or an SCF loop fails."""
        try:
            for index, step in enumerate(steps):
                self._keep_solution()
                if index or not self.earlier:
                    self._append_frame(is_first=index == 0)
                yield step
                if self._watcher.stopped:
                    return
        except UnconvergedError as error:
            self._failure = str(error)
            if self._last is None:
                self._keep_solution()

    def _append_frame(self, is_first: bool) -> None:
        surface = self.surface
        assert surface.solution
        record = self._record
        if surface.calculation.kpoint_spacing:
            record = replace(record, kpoints=kpoint_table(surface.calculation.model.kpoints))
        choices = surface.solution.choices
        append_frame(
            self.trajectory, self.atoms, is_first, self.comm, choices, record, surface.has_jumped
        )
        surface.has_jumped = False

    def _keep_solution(self) -> None:
        assert self.surface.request and self.surface.solution
        self._last = self.surface.request, self.surface.solution

    def finish(self, extra: Table, complete: bool, shortfall: str = "") -> None:
        """Write result.json, with `extra`, and state.h5; then raise unless `complete`."""
        if not (self._watcher.stopped or self._failure):
            with suppress(UnconvergedError):
                self.surface.renew_estimate()
                self._keep_solution()
        assert self._last
        request, solution = self._last
        if not solution.error_is_current:
            solution = replace(solution, error=None)
        files = RunFiles(self.trajectory.parent, request, self.comm)
        # Of the solutions' warnings, only the last one's are about this result.
        standing = [text for text in warned if text not in self.surface.cautions.values()]
        warnings = list(dict.fromkeys([*standing, *solution.warnings]))
        outcome = {"converged": complete, "warnings": warnings, **extra}
        files.write_result(result_table(solution, self.comm) | outcome)
        files.write_state(solution.snapshot, Summary.of(solution))
        self.log.entry("files", f"{self.trajectory}, {files.result}, {files.state}")
        if not complete:
            cause = "stopped by a signal" if self._watcher.stopped else self._failure or shortfall
            raise ConvergenceError(f"{cause}; --restart goes on from {self.trajectory}")


def _atoms_of(calculation: Calculation) -> Atoms:
    model = calculation.model
    return to_atoms(
        model.crystal, calculation.fixed, calculation.masses, model.charge, model.magnetization
    )


def _with_earlier_defaults(calculation: Calculation, frame: Atoms) -> Calculation:
    """Where the release that wrote `frame` had other defaults than this one."""
    if "tot_magnetization" not in frame.info:
        calculation = kept_free(calculation)
    if frame.pbc.all():
        calculation = kept_periodic(calculation)
    crystal = calculation.model.crystal
    asked = calculation.model.kpoints
    if asked.is_fixed or choices_in(frame).grid:
        return calculation
    kpoints = request_from_spacing(
        crystal.cell,
        np.array(crystal.pbc),
        _FIRST_SPACING,
        asked.shift,
        asked.symmetry,
        not crystal.is_noncollinear,
    )
    return kept_kpoints(calculation, kpoints)
