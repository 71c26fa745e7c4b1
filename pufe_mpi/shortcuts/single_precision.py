"""Single precision, where its error is far under the SCF loop's tolerance."""

from dataclasses import replace

from pufe_mpi.arrays import Array
from pufe_mpi.kohn_sham.operators import Assembler, Matrices, OperatorSum
from pufe_mpi.model.settings import Calculation
from pufe_mpi.precision import Precision
from pufe_mpi.scf.convergence import Targets
from pufe_mpi.scf.methods import Methods
from pufe_mpi.shortcuts import EXACT_TOLERANCE


def applied(methods: Methods, calculation: Calculation, targets: Targets) -> Methods:
    if targets.tolerance <= EXACT_TOLERANCE:
        return replace(methods, precision=Precision.SINGLE_CORRECTIONS)
    return replace(methods, precision=Precision.SINGLE_ORBITALS, assembler=IncrementalAssembler)


class IncrementalAssembler(Assembler):
    """Integrates only the change since the last Hamiltonian, and adds it to that one's matrices.

    Rounding is then relative to the change.
    """

    _last: tuple[OperatorSum, Array] | None = None

    def __call__(self, operators: OperatorSum) -> Matrices:
        if self.basis.precision < Precision.SINGLE_INTEGRALS:
            return super().__call__(operators)
        if self._last and _are_alike(operators, self._last[0]):
            matrices = Matrices(self._updated(operators, *self._last), operators.low_rank)
        else:
            matrices = super().__call__(operators)
        self._last = operators, matrices.local
        return matrices

    def _updated(self, operators: OperatorSum, earlier: OperatorSum, matrices: Array) -> Array:
        change = OperatorSum(operators.potential - earlier.potential)
        if operators.slope_weights is not None:
            change.slope_weights = operators.slope_weights - earlier.slope_weights
        potential, slope_weights = change.fields_for(self.spins)
        return self.basis.field_matrices(potential, slope_weights, self.basis.precision, matrices)


def _are_alike(first: OperatorSum, second: OperatorSum) -> bool:
    """Whether their sparse parts differ only in the values of their fields."""
    same_fields = (first.slope_weights is None) == (second.slope_weights is None)
    return same_fields and first.kinetic == second.kinetic
