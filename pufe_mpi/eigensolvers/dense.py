"""LAPACK's eigensolver, for a small matrix on one rank."""

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.eigensolvers.eigenproblem import Eigenpairs, Eigenproblem

_MOST_SUBSET = 1 / 5  # of the eigenvectors: for fewer, finding only those beats finding all
_OVERLAP_LIFTS = (0, 1e-12, 1e-11, 1e-10)  # tried in turn on S's diagonal, if S is indefinite
_LIFTED_LEVEL = 1e3  # Ha: H's diagonal rises with S's, so that a null vector's level lies here


class DenseSolver:
    def solve(
        self, problem: Eigenproblem, start: Array, importance: Array, tolerance: float
    ) -> Eigenpairs:
        from scipy import linalg

        h, s = problem.dense()
        count = len(importance)
        is_subset = count < _MOST_SUBSET * len(s)
        options = {"subset_by_index": (0, count - 1)} if is_subset else {"driver": "gvd"}
        for lift in _OVERLAP_LIFTS:
            unit = lift * np.eye(len(s))
            try:
                levels, vectors = linalg.eigh(
                    h + _LIFTED_LEVEL * unit,
                    s + unit,
                    check_finite=False,
                    overwrite_a=True,
                    **options,
                )
            except linalg.LinAlgError:
                continue
            return Eigenpairs(levels[:count], np.ascontiguousarray(vectors[:, :count]))
        raise ArithmeticError("the overlap matrix is not positive definite")
