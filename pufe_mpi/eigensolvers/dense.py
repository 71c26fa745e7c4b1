"""LAPACK's eigensolver, for a small matrix on one rank."""

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.eigensolvers.eigenproblem import Eigenpairs, Eigenproblem

_FEW = 1 / 5  # of the eigenvectors: for fewer, finding only those is faster than finding all


class DenseSolver:
    def solve(
        self, problem: Eigenproblem, start: Array, importance: Array, tolerance: float
    ) -> Eigenpairs:
        """If rounding has left S indefinite, its diagonal is raised, and H's with it so that no
        false level appears."""
        from scipy import linalg

        (h, s) = problem.dense()
        count = len(importance)
        options = (
            {"subset_by_index": (0, count - 1)} if count < _FEW * len(s) else {"driver": "gvd"}
        )
        for lift in (0, 1e-12, 1e-11, 1e-10):
            unit = lift * np.eye(len(s))
            try:
                levels, vectors = linalg.eigh(
                    h + 1e3 * unit, s + unit, check_finite=False, overwrite_a=True, **options
                )
            except linalg.LinAlgError:
                continue
            return Eigenpairs(levels[:count], np.ascontiguousarray(vectors[:, :count]))
        raise ArithmeticError("the overlap matrix is not positive definite")
