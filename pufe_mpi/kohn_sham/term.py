"""What a term of the energy offers. docs/code.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pufe_mpi.arrays import Array
from pufe_mpi.coulomb.poisson import PoissonSpace
from pufe_mpi.kohn_sham.operators import Operator
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.state import Part, State
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.mesh.placement import Derivatives
from pufe_mpi.model.settings import Model


@dataclass(frozen=True, eq=False)
class Contribution:
    """A term is `energy`, a function of the state, plus the expectation of fixed `operators` in the
    orbitals.

    `potentials` are δenergy/δpart, by the part's name. `details` are for the term's own later use.
    """

    energy: float = 0.0
    potentials: Mapping[str, Array] = field(default_factory=dict)
    operators: Sequence[Operator] = ()
    details: Any = None


class Term(ABC):
    """`name` is the entry of `energy_terms` that it adds to; `parts` are those that it adds to the
    state."""

    name: str
    parts: Sequence[Part] = ()

    def __init__(self, system: System) -> None:
        self.system = system

    @staticmethod
    def applies(model: Model) -> bool:
        return True

    @abstractmethod
    def evaluate(self, state: State) -> Contribution:
        """On every rank at once."""

    @abstractmethod
    def add_derivatives(
        self, derivatives: Derivatives, contribution: Contribution, orbitals: Orbitals
    ) -> None:
        """Add this rank's share of those by positions and strain, at a fixed state on the points.

        What the basis functions' own motion does to the operators is added for all terms at once.
        """

    def entropy_term(self, contribution: Contribution) -> float:
        """The part of the energy that is -TS."""
        return 0.0

    def errors(self, contribution: Contribution, richer: PoissonSpace) -> Mapping[str, float]:
        """Estimates in Ha, by the name of their cause; `richer` is a Poisson space of higher
        order."""
        return {}

    def face_terms(self, contribution: Contribution) -> Array | float:
        """The part of the local potential that lies on the elements' faces, and nearly cancels
        between neighbours."""
        return 0.0
