"""The free energy as a function of the geometry, in the form that ASE's optimisers and integrators
use."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import Calculator, SCFError

from pufe_mpi.errors import ConvergenceError
from pufe_mpi.ground_state.choices import Choices
from pufe_mpi.ground_state.solution import Snapshot, Solution
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.model.geometry import check_distances
from pufe_mpi.model.settings import Calculation
from pufe_mpi.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from pufe_mpi.workflows.geometry import with_geometry
from pufe_mpi.workflows.library import insist


class UnconvergedError(ConvergenceError, SCFError):
    """The SCF loop ran out of steps, or was stopped."""


class SolverCalculator(GetOutputsMixin, Calculator):
    """Solves what `calculation_for` makes of the atoms. `solution`, converged or not, answers
    `request`.

    The first geometry starts from `choices`. The others keep the grid that kpoints.accuracy has
    chosen, and the solver keeps the rest while it holds.
    """

    implemented_properties = [
        "energy",
        "free_energy",
        "forces",
        "stress",
        "magmom",
        "magmoms",
        "charges",
        "dipole",
    ]

    def __init__(
        self, solver: GroundStateSolver, start: Snapshot | None = None, /, **keywords: Any
    ) -> None:
        self.solver = solver
        self.start = start
        self.request: Calculation | None = None
        self.solution: Solution | None = None
        self.choices = Choices()
        super().__init__(**keywords)

    @abstractmethod
    def calculation_for(self, atoms: Atoms) -> Calculation:
        """The same on every rank."""

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = (),
    ) -> None:
        self.atoms = (self.get_atoms() if atoms is None else atoms).copy()
        self.results = {}
        calculation = self.calculation_for(self.atoms)
        output = replace(calculation.output, forces=True, stress=True)
        start = self.start
        self.start = None
        self.request = replace(calculation, output=output)
        self._accept(self.solver.solve(self.request, start, choices=self.choices))

    def renew_estimate(self) -> None:
        """Make the error estimate that of the last geometry. If it misses the accuracy, the basis
        is refined."""
        if self.request and self.solution and not self.solution.error_is_current:
            self.results = {}
            self._accept(self.solver.solve(self.request, estimate=True, choices=self.choices))

    def _accept(self, solution: Solution) -> None:
        self.solution = solution
        self.choices = Choices().with_grid_of(solution.choices)
        insist(solution, UnconvergedError)
        self.results = _results(solution)

    def _outputmixin_get_results(self) -> dict[str, Any]:
        return self.results

    def _get_name(self) -> str:
        return "pufe"


class Surface(SolverCalculator):
    """`calculation` at other geometries, on the same k-points."""

    def __init__(
        self, calculation: Calculation, solver: GroundStateSolver, start: Snapshot | None = None
    ) -> None:
        super().__init__(solver, start)
        self.calculation = calculation

    def calculation_for(self, atoms: Atoms) -> Calculation:
        cell, scaled = self.solver.comm.bcast(
            (atoms.cell.array, atoms.get_scaled_positions(wrap=False))
        )
        moved = with_geometry(self.calculation, cell / ANGSTROM_PER_BOHR, scaled)
        check_distances(moved.model.crystal)
        return moved


def _results(solution: Solution) -> dict[str, Any]:
    assert solution.forces is not None and solution.stress is not None
    filling = solution.filling
    sampling = solution.plan.problem.sampling
    fermi_level = filling.fermi_level
    # ASE takes a level at the Fermi level to be empty
    if solution.calculation.model.smearing == "none":
        fermi_level += filling.gap / 2 if filling.gap else 1e-9
    dipole = solution.electrostatics.dipole
    return ({} if dipole is None else {"dipole": dipole * ANGSTROM_PER_BOHR}) | {
        "energy": solution.energy * EV_PER_HARTREE,
        "free_energy": solution.free_energy * EV_PER_HARTREE,
        "forces": solution.forces * (EV_PER_HARTREE / ANGSTROM_PER_BOHR),
        "stress": solution.stress * (EV_PER_HARTREE / ANGSTROM_PER_BOHR**3),
        "magmom": solution.magnetization or 0.0,
        "magmoms": solution.populations.moments.copy(),
        "charges": solution.populations.charges.copy(),
        "fermi_level": fermi_level * EV_PER_HARTREE,
        "eigenvalues": solution.eigenvalues * EV_PER_HARTREE,
        "occupations": np.array(filling.occupations),
        "ibz_kpoints": np.array(sampling.points),
        "kpoint_weights": np.array(sampling.weights),
    }
