"""The ASE calculator."""

import copy
import inspect
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import (
    PropertyNotPresent,
    external_calculators,
    register_calculator_class,
)
from ase.dft.dos import DOS
from ase.dft.kpoints import BandPath
from ase.spectrum.band_structure import BandStructure
from mpi4py import MPI

from pufe_mpi.analysis.spectra import WINDOW, Ground, levels_at
from pufe_mpi.analysis.zone import unfold
from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.ground_state.choices import Choices
from pufe_mpi.ground_state.solution import Solution
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.inputs.calculation import build_calculation
from pufe_mpi.model.settings import Calculation, Model
from pufe_mpi.parallel import Comm, together
from pufe_mpi.startup import one_thread
from pufe_mpi.storage.folder import writing
from pufe_mpi.storage.log import Log, LogObserver
from pufe_mpi.structures.atoms import contents_of, stated_totals
from pufe_mpi.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from pufe_mpi.workflows.ase_world import settle_ase_world
from pufe_mpi.workflows.geometry import with_geometry
from pufe_mpi.workflows.keywords import check_keywords, input_tables
from pufe_mpi.workflows.library import communicator
from pufe_mpi.workflows.surface import SolverCalculator

# strain up to which a grid chosen from the cell, or a box chosen from the atoms, is kept
_SAME_KPOINTS = 0.1
_SAME_ON_RANKS = 1e-8  # Å


class PUFE(SolverCalculator):
    """Kohn-Sham energies, forces and stress in eV and Å. docs/python.md lists the keywords.

    `energy` is the internal energy, without -TS; forces and stress are the derivatives of
    `free_energy`. `accuracy` is in Ha/atom, `spacing` in 1/bohr, `temperature` and `hubbard` in eV
    unless they have a unit. Every rank of `comm` must make the same calls. `txt` is None for no
    log, "-", a file's name or an open file.
    """

    # so that ASE's calculate_band_structure does not iterate the density on a path
    accepts_bandpath_keyword = True

    def __init__(
        self,
        *,
        comm: Comm | None = None,
        txt: str | Path | IO[str] | None = None,
        atoms: Atoms | None = None,
        directory: str | Path = ".",
        label: str | None = None,
        **keywords: Any,
    ) -> None:
        check_keywords(keywords)
        self.comm = communicator(comm)
        self.txt = txt
        self._log = Log(self.comm, quiet=txt is None)
        self._first: Model | None = None  # the model that the k-points and the box were chosen for
        solver = GroundStateSolver(self.comm, LogObserver(self._log))
        super().__init__(solver, atoms=atoms, directory=directory, label=label, **keywords)

    def set(self, **keywords: Any) -> dict[str, Any]:
        """Change keywords; None restores a default."""
        check_keywords(self.parameters | keywords)
        changed = super().set(**copy.deepcopy(keywords))
        if changed.keys() - {"bandpath"}:
            self.results = {}
            self.choices = Choices()
        if changed.keys() & {"kpts", "spacing", "symmetry", "kpoints"}:
            self._first = None
        return changed

    def reset(self) -> None:
        """Forget the results, and all that a next solve would start from."""
        super().reset()
        self._first = None
        self.solver = GroundStateSolver(self.comm, self.solver.observer)

    def __deepcopy__(self, memo: dict[int, Any]) -> "PUFE":
        """The copy shares the communicator, the log and the last solution, but solves alone."""
        twin = _restored(type(self), self.comm, self.txt, copy.deepcopy(self._kept(), memo))
        twin.request = self.request
        twin.solution = self.solution
        twin._first = self._first
        twin.choices = self.choices
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        """An open file is dropped, and a communicator other than the world becomes COMM_SELF."""
        txt = self.txt if isinstance(self.txt, str | os.PathLike) else None
        return _restored, (
            type(self),
            None if self.comm == MPI.COMM_WORLD else "self",
            txt,
            self._kept(),
        )

    def _kept(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("parameters", "results", "atoms", "directory", "prefix")
        }

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        changes = super().check_state(atoms, tol)
        if not changes and self.atoms and stated_totals(self.atoms) != stated_totals(atoms):
            return ["info"]
        return changes

    def get_error_estimate(self) -> float:
        """The estimated discretisation error of the last geometry's free energy, in Ha/atom."""
        if not self._solved().error_is_current:
            with one_thread(), self._logging():
                self.renew_estimate()
                self._log.solution(self._solved())
        error = self._solved().error
        assert error
        return float(error.total)

    def get_kpoint_error_estimate(self) -> float | None:
        """That of the k-points, where they were chosen; None if they were given."""
        return self._solved().kpoint_error

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = (),
    ) -> None:
        with one_thread(), self._logging():
            super().calculate(atoms, properties, system_changes)
            self._log.solution(self._solved())

    def calculation_for(self, atoms: Atoms) -> Calculation:
        atoms = self._agreed(atoms)

        def build() -> Calculation:
            return build_calculation(
                input_tables(self.parameters, atoms), Path(), "PUFE", contents_of(atoms)
            )

        calculation = together(self.comm, build)
        model = calculation.model
        if self._first is None or not _continues(self._first, model):
            self._first = model
            self.choices = Choices()
            self._log.header(calculation)
        if model.kpoints.is_fixed:
            calculation = replace(calculation, model=replace(model, kpoints=self._first.kpoints))
        is_as_given = np.isclose(model.crystal.cell * ANGSTROM_PER_BOHR, atoms.cell.array).all(
            axis=1
        )
        if is_as_given.all():
            return calculation
        cell = np.where(is_as_given[:, None], model.crystal.cell, self._first.crystal.cell)
        return with_geometry(calculation, cell, model.crystal.positions @ np.linalg.inv(cell))

    def _accept(self, solution: Solution) -> None:
        super()._accept(solution)
        # vacuum may have been added
        if self.atoms and self.atoms.cell.rank == 3 and "stress" in self.results:
            volume = solution.calculation.model.crystal.volume * ANGSTROM_PER_BOHR**3
            self.results["stress"] *= volume / self.atoms.cell.volume

    def _agreed(self, atoms: Atoms) -> Atoms:
        """Rank 0's atoms, to the last bit."""
        agreed = atoms.copy()
        geometry = np.vstack([atoms.cell.array, atoms.positions])
        arrays = (
            atoms.numbers,
            atoms.pbc,
            atoms.get_initial_magnetic_moments(),
            atoms.get_initial_charges(),
        )
        identity = [array.tolist() for array in arrays], stated_totals(atoms)
        first_identity, first = self.comm.bcast((identity, geometry))
        differs = identity != first_identity or np.abs(first - geometry).max() > _SAME_ON_RANKS
        if self.comm.allreduce(differs):
            raise InputError(
                "the ranks hold different atoms; seed random numbers, or give each rank its own "
                "comm"
            )
        agreed.cell = first[:3]
        agreed.positions = first[3:]
        return agreed

    @contextmanager
    def _logging(self) -> Iterator[None]:
        def redirect() -> None:
            stream = self.txt
            if stream is None or stream == "-" or self.comm.rank:
                return
            if isinstance(stream, str | os.PathLike):
                with writing(path := Path(self.directory) / stream):
                    path.parent.mkdir(parents=True, exist_ok=True)
                    stream = stack.enter_context(path.open("a", encoding="utf-8"))
            stack.enter_context(redirect_stdout(stream))

        with ExitStack() as stack:
            together(self.comm, redirect)
            yield

    def _solved(self) -> Solution:
        if self.results and self.solution is None:  # a pickle holds only the results
            self.calculate(self.atoms)
        if not self.results or self.solution is None:
            raise PropertyNotPresent(
                "nothing is solved with these settings; call atoms.get_potential_energy() first"
            )
        return self.solution

    def _zone(self) -> tuple[Array, Array]:
        problem = self._solved().plan.problem
        return unfold(problem.model.kpoints, problem.sampling, problem.matrix)

    def get_bz_k_points(self) -> Array:
        return self._zone()[0]

    def get_bz_to_ibz_map(self) -> Array:
        return self._zone()[1]

    def get_number_of_spins(self) -> int:
        if _is_called_by_dos() and self._solved().calculation.model.spinors:
            return 2
        return super().get_number_of_spins()

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> Array:
        if _is_called_by_dos() and self._solved().calculation.model.spinors:
            levels = super().get_eigenvalues(kpt)
            return levels[spin::2][: len(levels) // 2]
        return super().get_eigenvalues(kpt, spin)

    def get_number_of_electrons(self) -> float:
        return self._solved().calculation.model.electrons

    def get_xc_functional(self) -> str:
        return self._solved().calculation.model.xc

    def band_structure(
        self, path: BandPath | str | None = None, window: float = WINDOW
    ) -> BandStructure:
        """The levels up to `window` eV above the Fermi level, by default on ASE's path."""
        ground = Ground.of(self._solved())
        path = self.parameters.get("bandpath") if path is None else path
        if not isinstance(path, BandPath):
            path = ground.path(path)
        with one_thread():
            levels = levels_at(ground, path.kpts, self.comm, window)
        return BandStructure(path, levels.eigenvalues * EV_PER_HARTREE, self.get_fermi_level())


def _is_called_by_dos() -> bool:
    """Whether ASE's DOS has called the method that asks.

    It counts the levels of a single spin twice, and has no way to be told of spinors. So it alone
    gets them dealt out to two spins; for all other callers they stay one set.
    """
    frame = inspect.currentframe()
    caller = frame and frame.f_back and frame.f_back.f_back
    return caller is not None and caller.f_globals.get("__name__") == DOS.__module__


def _restored(kind: type[PUFE], comm: Any, txt: Any, attributes: dict[str, Any]) -> PUFE:
    calculator = kind.__new__(kind)
    PUFE.__init__(calculator, comm=MPI.COMM_SELF if isinstance(comm, str) else comm, txt=txt)
    for name, value in attributes.items():
        setattr(calculator, name, value)
    return calculator


def _continues(first: Model, model: Model) -> bool:
    """Whether `model` is the same substance as `first`, a little strained."""
    stretches = np.linalg.svd(
        np.linalg.solve(first.crystal.cell, model.crystal.cell), compute_uv=False
    )
    same = first.crystal.symbols == model.crystal.symbols and first.crystal.pbc == model.crystal.pbc
    same = same and first.kpoints.is_fixed == model.kpoints.is_fixed
    return bool(same and np.abs(stretches - 1).max() < _SAME_KPOINTS)


settle_ase_world(communicator(None))
if "pufe" not in external_calculators:  # ASE's get_calculator_class does not look at entry points
    register_calculator_class("pufe", PUFE)
