"""How far the free energy is from that of a complete basis, exact integrals and all bands."""

from collections import defaultdict
from dataclasses import astuple, dataclass

from pufe_mpi.coulomb.poisson import PoissonSpace
from pufe_mpi.estimates.basis_error import basis_error
from pufe_mpi.estimates.symmetry import symmetry_error
from pufe_mpi.matrices.coupling import for_spin
from pufe_mpi.precision import Precision
from pufe_mpi.scf.band_count import tail_energy
from pufe_mpi.scf.convergence import Step
from pufe_mpi.scf.functional import KohnSham

_ROUNDING = 2e-7  # Ha/atom: the most that integrals and orbitals in single precision leave
_RICHER = 4  # orders above the Poisson space's, or above the orbitals'


@dataclass(frozen=True)
class ErrorEstimate:
    """In Ha/atom. The parts can differ in sign, so their sum errs on the safe side."""

    basis: float
    quadrature: float
    poisson: float
    bands: float
    box: float = 0.0
    symmetry: float = 0.0

    @property
    def total(self) -> float:
        return sum(astuple(self))


def estimate_error(functional: KohnSham, step: Step) -> ErrorEstimate:
    system = functional.system
    order = max(system.poisson.order, system.layout.recipe.order) + _RICHER
    richer = PoissonSpace(system.grid, order)
    errors: defaultdict[str, float] = defaultdict(float, bands=0.0)
    potential = step.hamiltonian.operators.potential.copy()
    for term, contribution in zip(functional.terms, step.hamiltonian.contributions, strict=True):
        potential -= term.face_terms(contribution)
        for cause, error in term.errors(contribution, richer).items():
            errors[cause] += error
    for spin in range(system.spins):
        errors["basis"] += basis_error(system, richer, step.output, for_spin(potential, spin), spin)
    errors["symmetry"] = symmetry_error(functional, step.output)
    if system.integration.precision >= Precision.SINGLE_INTEGRALS:
        errors["quadrature"] += _ROUNDING * system.atoms
    if system.model.smearing != "none":
        errors["bands"] = system.atoms * tail_energy(system.model) * step.filling.top_occupation
    return ErrorEstimate(**{cause: error / system.atoms for cause, error in errors.items()})
