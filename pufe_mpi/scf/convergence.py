"""When the SCF loop has converged, and how well each step on the way must be solved."""

from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.state import State
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.scf.functional import Hamiltonian
from pufe_mpi.scf.maps import Output, Request
from pufe_mpi.scf.occupations import Filling

# The eigensolver's tolerance in the first step, in Ha/atom.
_FROM_ATOMS = 1e-3
_FROM_A_GUESS = 1e-5
_GUESSED_RESIDUAL = 3e-5  # Ha/atom: what a start is taken to have, until it is known
# The tolerance in later steps: a share of the last residual, but no less than one of the goal.
_SHARE_OF_RESIDUAL = 0.005
_SHARE_OF_GOAL = 0.1
# In a longer cell than this, in bohr, the orbitals' errors move charge far, and cost steps.
_LONG_CELL = 15.0
_LONG_CELL_TIGHTENING = 0.3


@dataclass(frozen=True)
class Targets:
    """The residual to reach, in Ha/atom, in at most `steps`.

    If bands may be added, `empty` is the most electrons that the top one may hold.
    """

    tolerance: float
    steps: int
    empty: float | None


@dataclass(frozen=True, eq=False)
class Step:
    """The error of `free_energy` is about `residual`, which is in Ha/atom."""

    output: Output
    residual: float
    converged: bool
    is_last: bool
    next_state: State

    @property
    def free_energy(self) -> float:
        return self.output.free_energy

    @property
    def hamiltonian(self) -> Hamiltonian:
        """Of the step's input."""
        return self.output.hamiltonian

    @property
    def orbitals(self) -> Orbitals:
        return self.output.orbitals

    @property
    def filling(self) -> Filling:
        return self.output.filling

    @property
    def eigenvalues(self) -> Array:
        return self.output.bands.levels

    @property
    def solved(self) -> int:
        """How many k-points were. The levels of any others are estimates."""
        return self.output.bands.solved


class Convergence:
    """`goal` is the residual to reach, in Ha."""

    def __init__(self, system: System, targets: Targets) -> None:
        self.atoms = system.atoms
        self.goal = targets.tolerance * system.atoms
        self._steps = targets.steps
        self._comm = system.comm
        is_long = longest_edge(system) > _LONG_CELL
        self._tightening = _LONG_CELL_TIGHTENING if is_long else 1.0

    def first_request(self, is_guess: bool, filling: Filling | None = None) -> Request:
        """For a start from the free atoms, or from a better guess whose `filling` may be known."""
        tolerance = (_FROM_A_GUESS if is_guess else _FROM_ATOMS) * self.atoms
        return Request(1, self._steps == 1, tolerance, _GUESSED_RESIDUAL * self.atoms, filling)

    def next_request(
        self, last: Request, output: Output, residual: float, map_has_changed: bool
    ) -> Request:
        """The tolerance only falls, as long as the map stays the same."""
        tolerance = self._tightening * _SHARE_OF_RESIDUAL * residual
        if not map_has_changed:
            tolerance = min(tolerance, output.tolerance)
        tolerance = max(tolerance, self._tightening * _SHARE_OF_GOAL * self.goal)
        count = last.count + 1
        return Request(count, count == self._steps, tolerance, residual, output.filling)

    def is_reached(self, output: Output, residual: float) -> bool:
        """The same on every rank."""
        if not np.isfinite(output.free_energy + residual):
            raise ArithmeticError("the self-consistent field is not finite")
        is_solved = output.is_true and output.bands.error < self.goal / 2
        return bool(self._comm.bcast(is_solved and residual < self.goal))


def longest_edge(system: System) -> float:
    """Of the reduced cell, in bohr."""
    return float(np.linalg.norm(system.layout.anchor.cell, axis=1).max())
