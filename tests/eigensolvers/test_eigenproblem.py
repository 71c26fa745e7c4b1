"""Every form of H(k) is Σ_c σ_c local_c + Σ F D Fᴴ, as written out here with Kronecker products."""

import numpy as np
import pytest
from crystals import GENERAL_K, Parts, alloy
from mpi4py import MPI

from pufe_mpi.arrays import single
from pufe_mpi.eigensolvers.eigenproblem import Eigenproblem
from pufe_mpi.matrices.columns import WholeColumns
from pufe_mpi.matrices.coupling import Coupling

SIGMAS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


@pytest.fixture(scope="module")
def parts():
    return Parts(alloy())


@pytest.mark.parametrize("kpoint", [[0, 0, 0], GENERAL_K], ids=["real", "complex"])
@pytest.mark.parametrize(("components", "size"), [(1, 1), (1, 2), (4, 2)])
def test_products_and_dense_matrices_follow_the_formula(parts, kpoint, components, size):
    basis = parts.basis
    kpoint = np.array(kpoint, float)
    rng = np.random.default_rng(0)
    local = np.array(
        [a * basis.kinetic + b * basis.overlap for a, b in rng.random((components, 2))]
    )
    projectors = rng.normal(size=(basis.rows.size, 5))
    diagonal = rng.normal(size=5)
    block = rng.normal(size=(size**2, 3, 3))
    block = block + block.swapaxes(1, 2)
    low_rank = [(WholeColumns(projectors, MPI.COMM_SELF), Coupling(diagonal, [(1, block)]))]
    problem = Eigenproblem(basis.tiles, kpoint, local, basis.overlap, low_rank, 0, size)

    def with_spin(matrices):
        return sum(np.kron(each, SIGMAS[c, :size, :size]) for c, each in enumerate(matrices))

    inner = projectors[:, 1:4]
    h = with_spin(parts.matrix(values, kpoint) for values in local)
    h += with_spin([projectors * diagonal @ projectors.T]) + with_spin(inner @ block @ inner.T)
    s = with_spin([parts.matrix(basis.overlap, kpoint)])
    vectors = problem.noise(0, 3)

    def assert_close(found, expected, tolerance=1e-12):
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * abs(expected).max())

    for index, (matrix, product) in enumerate(
        [(h, problem.apply_hamiltonian), (s, problem.apply_overlap)]
    ):
        assert_close(problem.apply(single(vectors))[index], matrix @ vectors, 1e-5)
        assert_close(problem.apply(vectors)[index], matrix @ vectors)
        assert_close(product(vectors), matrix @ vectors)
        assert_close(problem.dense()[index], matrix)
        run = slice(5 * size, 14 * size)
        assert_close(problem.dense(slice(5, 14))[index], matrix[run, run])
