"""The parts of a run that a shortcut may replace."""

from collections.abc import Callable
from dataclasses import dataclass

from pufe_mpi.arrays import Array
from pufe_mpi.bands.solver import BandSolver, Substitute, as_it_is
from pufe_mpi.bands.survey import Survey
from pufe_mpi.kohn_sham.operators import Assembler
from pufe_mpi.kohn_sham.system import Integration
from pufe_mpi.scf.convergence import Targets
from pufe_mpi.scf.functional import KohnSham
from pufe_mpi.scf.kohn_sham_map import KohnShamMap
from pufe_mpi.scf.maps import Map
from pufe_mpi.timing import Timer


def _unaided(true: KohnShamMap, is_guess: bool) -> Map:
    return true


@dataclass(frozen=True)
class Methods(Integration):
    """The defaults are the plain path.

    `aided` gives the map that the loop iterates, which must have the fixed point of the true one.
    It is told whether the first state is a better guess than free atoms.
    """

    assembler: type[Assembler] = Assembler
    substitute: Substitute = as_it_is
    true_map: Callable[[KohnSham, BandSolver, Array, Targets, Timer], KohnShamMap] = KohnShamMap
    aided: Callable[[KohnShamMap, bool], Map] = _unaided
    survey: type[Survey] = Survey
