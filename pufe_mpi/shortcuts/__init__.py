"""Ways to save time, each of which puts something of its own in place of a part of the plain path.

A shortcut is a module with a function `applied`, and nothing else imports it. To be rid of one,
delete it and its line below.
"""

from importlib import import_module

from pufe_mpi.model.settings import Calculation
from pufe_mpi.scf.convergence import Targets
from pufe_mpi.scf.methods import Methods

SHORTCUTS = [
    "equal_elements",
    "faint_tails",
    "pilots",
    "real_form",
    "reduced_basis",
    "single_precision",
]
# Ha/atom: at an SCF tolerance of this or less, the shortcuts that change the result stand back.
EXACT_TOLERANCE = 3e-10


def methods_for(calculation: Calculation, targets: Targets) -> Methods:
    methods = Methods()
    for name in SHORTCUTS if calculation.solver.shortcuts else ():
        methods = import_module(f"{__name__}.{name}").applied(methods, calculation, targets)
    return methods
