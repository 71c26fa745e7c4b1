"""A dense grid of k-points is solved in the few combinations of functions that its orbitals use."""

from dataclasses import replace
from functools import partial

from pufe_mpi.model.settings import Calculation
from pufe_mpi.scf.convergence import Targets
from pufe_mpi.scf.methods import Methods
from pufe_mpi.shortcuts import EXACT_TOLERANCE
from pufe_mpi.shortcuts.reduced_basis.scf_map import ReducedMap
from pufe_mpi.shortcuts.reduced_basis.survey import ReducedSurvey

# Its error may be at most these shares:
_OF_ACCURACY = 1 / 15
_OF_TOLERANCE = 2e3  # the SCF loop's


def applied(methods: Methods, calculation: Calculation, targets: Targets) -> Methods:
    methods = replace(methods, survey=ReducedSurvey)
    if calculation.solver.eigensolver != "auto" or targets.tolerance <= EXACT_TOLERANCE:
        return methods
    allowed = min(_OF_ACCURACY * calculation.basis.accuracy, _OF_TOLERANCE * targets.tolerance)
    return replace(methods, true_map=partial(ReducedMap, allowed))
