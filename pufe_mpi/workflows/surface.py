"""The free energy as a function of the geometry, for ASE's optimisers and integrators."""

import re
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ase import Atoms
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import Calculator, SCFError
from ase.outputs import Properties

from pufe_mpi.errors import ConvergenceError
from pufe_mpi.ground_state.choices import Choices
from pufe_mpi.ground_state.solution import Snapshot, Solution
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.model.geometry import check_distances
from pufe_mpi.model.settings import Calculation
from pufe_mpi.units import ANGSTROM_PER_BOHR
from pufe_mpi.workflows.geometry import with_geometry
from pufe_mpi.workflows.library import insist
from pufe_mpi.workflows.results import properties_of, results_of

_FIGURE = re.compile(r"[-+]?\d[\d.]*(e[-+]?\d+)?")


class UnconvergedError(ConvergenceError, SCFError):
    """The SCF loop ran out of steps, or was stopped."""


class SolverCalculator(GetOutputsMixin, Calculator):
    """Solves what `calculation_for` makes of the atoms.

    `solution`, converged or not, answers `request`. The first geometry starts from `choices`. The
    others keep the grid that kpoints.accuracy has chosen, and the solver keeps the rest while it
    holds.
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
        """Estimate the last geometry's error, and refine the basis if that misses the accuracy."""
        if self.request and self.solution and not self.solution.error_is_current:
            self.results = {}
            self._accept(self.solver.solve(self.request, estimate=True, choices=self.choices))

    def _accept(self, solution: Solution) -> None:
        self.solution = solution
        self.choices = Choices().with_grid_of(solution.choices)
        self._insist(solution)
        self.results = results_of(solution)

    def _insist(self, solution: Solution) -> None:
        insist(solution, UnconvergedError)

    def export_properties(self) -> Properties:
        return properties_of(self.results)

    def _outputmixin_get_results(self) -> dict[str, Any]:
        return self.results

    def _get_name(self) -> str:
        return "pufe"


class Surface(SolverCalculator):
    """`calculation` at other geometries, on the same k-points.

    `has_jumped` says that the energy has changed by more than the geometry explains, until someone
    clears it. A solution's warning is given only the first time, whatever its figures are; those
    that were given are in `cautions`.
    """

    def __init__(
        self, calculation: Calculation, solver: GroundStateSolver, start: Snapshot | None = None
    ) -> None:
        super().__init__(solver, start)
        self.calculation = calculation
        self.has_jumped = False
        self.cautions: dict[str, str] = {}

    def adopt(self, request: Calculation, solver: GroundStateSolver, solution: Solution) -> None:
        """Go on from another solver's `solution` of the present geometry, on its k-points."""
        model = replace(self.calculation.model, kpoints=request.model.kpoints)
        self.calculation = replace(self.calculation, model=model)
        self.request = request
        self.solver = solver
        self.has_jumped = True
        self.results = {}
        self._accept(solution)

    def _accept(self, solution: Solution) -> None:
        self.has_jumped |= solution.has_jumped
        super()._accept(solution)

    def _insist(self, solution: Solution) -> None:
        by_kind = {_FIGURE.sub("", message): message for message in solution.warnings}
        new = {kind: message for kind, message in by_kind.items() if kind not in self.cautions}
        self.cautions |= new
        super()._insist(replace(solution, warnings=tuple(new.values())))

    def calculation_for(self, atoms: Atoms) -> Calculation:
        cell, scaled = self.solver.comm.bcast(
            (atoms.cell.array, atoms.get_scaled_positions(wrap=False))
        )
        moved = with_geometry(self.calculation, cell / ANGSTROM_PER_BOHR, scaled)
        check_distances(moved.model.crystal)
        return moved
