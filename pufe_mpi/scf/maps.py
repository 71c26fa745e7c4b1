"""What the SCF loop iterates: a map from a state to a state."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from pufe_mpi.arrays import Array
from pufe_mpi.bands.solver import Bands
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.state import State
from pufe_mpi.scf.functional import Hamiltonian
from pufe_mpi.scf.occupations import Filling


@dataclass(frozen=True, eq=False)
class Request:
    """What step number `count` asks of a map, and what the step before it found.

    `tolerance` is for each k-point's band energy. It and the last `residual` are in Ha.
    """

    count: int
    is_last: bool
    tolerance: float
    residual: float
    filling: Filling | None


@dataclass(frozen=True, eq=False)
class Output:
    """The `state` that the bands of the input's `hamiltonian` give, with these k-point `weights`.

    `free_energy` is Harris and Foulkes's. `tolerance` is the one that the bands were solved to.
    An output that only stands in for the true one is not `is_true`, and cannot end the loop.
    """

    state: State
    free_energy: float
    hamiltonian: Hamiltonian
    bands: Bands
    filling: Filling
    weights: Array
    orbitals: Orbitals
    tolerance: float
    is_true: bool = True


class Map(ABC):
    """All ranks make each call at once."""

    @abstractmethod
    def __call__(self, state: State, request: Request) -> Output: ...

    def learn(self, output: Output, residual: float) -> State | None:
        """Hear that its last `output` left this `residual`, in Ha, and that the loop goes on.

        If that makes it change its outputs from now on, it returns by how much.
        """
        return None
