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
    """A term is `energy`, plus the expectation of `operators` that are held fixed in a step.

    `potentials` are δenergy/δpart, by the part's name. `details` are for the term's own later use.
    """

    energy: float = 0.0
    potentials: Mapping[str, Array] = field(default_factory=dict)
    operators: Sequence[Operator] = ()
    details: Any = None


class Term(ABC):
    """`name` is the entry of `energy_terms` that it adds to.

    `parts` are those that it adds to the state. A term that depends on more than such parts can
    hold says that it `needs_orbitals`.
    """

    name: str
    parts: Sequence[Part] = ()
    needs_orbitals = False

    def __init__(self, system: System) -> None:
        self.system = system

    @staticmethod
    def applies(model: Model) -> bool:
        return True

    @abstractmethod
    def evaluate(self, state: State, orbitals: Orbitals | None) -> Contribution:
        """On every rank at once.

        `orbitals` are the last step's, if any term needs them and there has been a step.
        """

    def kernel(self, contribution: Contribution, change: State) -> Mapping[str, Array]:
        """The first-order change of the contribution's potentials, for a `change` of the state."""
        if contribution.potentials or self.needs_orbitals:
            raise NotImplementedError(f"the term {self.name} has no second derivative")
        return {}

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
        """Estimates in Ha, by their cause. `richer` is a Poisson space of higher order."""
        return {}

    def face_terms(self, contribution: Contribution) -> Array | float:
        """The part of the potential on the elements' faces, where neighbours nearly cancel it."""
        return 0.0
