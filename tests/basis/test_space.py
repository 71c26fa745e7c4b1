"""The assembled matrices of the whole cell."""

from functools import cache

import numpy as np
import pytest
from crystals import BASES, GENERAL_K, TRICLINIC, Parts, alloy, ground_state
from scipy.linalg import eigvalsh

from pufe_mpi.model.lattice import integer_box


@cache
def parts(kind, order, mesh=2, quadrature=1e-3):
    basis = BASES[kind] | {"order": order, "mesh": [mesh] * 3, "quadrature_tolerance": quadrature}
    return Parts(alloy(basis=basis, solver={"eigensolver": "dense"}))


def free_electron_errors(parts, count):
    """The lowest levels of the kinetic energy alone, less ½|k + G|²."""
    kinetic, overlap = (
        parts.matrix(m, parts.plan.problem.kpoints[0])
        for m in (parts.basis.kinetic, parts.basis.overlap)
    )
    waves = 2 * np.pi * (integer_box(np.full(3, 5)) - 2 + GENERAL_K) @ np.linalg.inv(TRICLINIC).T
    return eigvalsh(kinetic, overlap)[:count] - np.sort((waves**2).sum(1) / 2)[:count]


@pytest.mark.parametrize("kind", BASES)
def test_free_electron_bands_are_approached_from_above(kind):
    errors = free_electron_errors(parts(kind, 6, quadrature=1e-7), 4)
    assert errors.min() > -1e-7 and errors.max() < 1e-3 and errors[0] < 1e-7


@pytest.mark.parametrize("order", [1, 2, 3])
def test_their_errors_fall_as_h_to_twice_the_order(order):
    coarse, fine = (free_electron_errors(parts("none", order, mesh), 1)[0] for mesh in (3, 4))
    assert np.log(coarse / fine) / np.log(4 / 3) == pytest.approx(2 * order, abs=0.2)


@pytest.mark.parametrize("kind", BASES)
def test_h_and_s_are_hermitian_and_time_reversal_conjugates_them(kind):
    found = parts(kind, 2)
    matrices = found.matrices()
    projectors = matrices.low_rank[0].projectors
    np.testing.assert_allclose(
        projectors.matrix(-GENERAL_K), projectors.matrix(GENERAL_K).conj(), atol=1e-13
    )
    for values in (matrices.local[0], found.basis.overlap):
        matrix = found.matrix(values, GENERAL_K)
        assert np.abs(matrix.imag).max() > 1e-3
        np.testing.assert_allclose(matrix, matrix.conj().T, atol=1e-12)
        np.testing.assert_allclose(found.matrix(values, -GENERAL_K), matrix.conj(), atol=1e-12)
    assert eigvalsh(matrix)[0] > 0


@pytest.mark.parametrize("kind", BASES)
def test_the_solvers_levels_are_those_of_the_plain_matrices(kind):
    found = parts(kind, 2)
    kpoint, matrices = found.plan.problem.kpoints[0], found.matrices()
    local, overlap = (
        found.matrix(values, kpoint) for values in (matrices.local[0], found.basis.overlap)
    )
    projectors, strengths = (
        matrices.low_rank[0].projectors.matrix(kpoint),
        matrices.low_rank[0].coupling.diagonal,
    )
    expected = eigvalsh(local + projectors * strengths @ projectors.conj().T, overlap)
    assert found.levels()[0, 0] == pytest.approx(expected[:6], abs=1e-8)


@pytest.mark.parametrize("eigensolver", ["dense", "lobpcg", "shift-invert"])
def test_dependent_functions_do_not_break_a_run(eigensolver):
    """Small elements of high order all but hold the wide 2s orbital. A larger space can only lower
    the energy."""

    def lithium(**basis):
        return alloy(
            structure={
                "cell": 0.5 * TRICLINIC,
                "symbols": ["Li"],
                "scaled_positions": [[0.1, 0.2, 0.3]],
            },
            basis={"order": 8, "quadrature_tolerance": 1e-5, "orbital_tolerance": None} | basis,
            solver={"eigensolver": eigensolver, "bands": 3, "tolerance": 1e-8},
        )

    enriched = lithium(enrichment="lattice-sum", support_radius=9, cutoff_radius=9)
    found = Parts(enriched)
    assert eigvalsh(found.matrix(found.basis.overlap, GENERAL_K))[0] < 1e-10
    gain = ground_state(lithium(enrichment="none")).free_energy - ground_state(enriched).free_energy
    assert -1e-6 < gain < 1e-3
