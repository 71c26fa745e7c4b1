"""The sum-factorised element integrals against sums over every point and function."""

import numpy as np
import pytest
from crystals import BASES, alloy, slope
from mpi4py import MPI

from pufe_mpi.basis.element import Element
from pufe_mpi.basis.hats import HatFunctions
from pufe_mpi.basis.residual import ElementResidual
from pufe_mpi.ground_state.solver import plan_only
from pufe_mpi.kernels.shells import GRADIENTS, VALUES
from pufe_mpi.mesh.grid import outer
from pufe_mpi.mesh.mesh import CORNERS
from pufe_mpi.mesh.placement import Derivatives
from pufe_mpi.mesh.rule import Grading, Rule
from pufe_mpi.mesh.shapes import serendipity, shapes_1d
from pufe_mpi.precision import Precision


def polynomials(order, local):
    """(functions, n) at an element's own coordinates (3, n)."""
    x, y, z = (
        shapes_1d(order, t)[0].T[index]
        for t, index in zip(local, serendipity(order).indices.T, strict=True)
    )
    return x * y * z


def tabulate(space, number, points):
    """(functions, n): all of an element's functions at Cartesian points."""
    functions, ones = space.on(number), np.ones(points.shape[1])
    local = space.mesh.dual.T @ points - space.mesh.origins[number][:, None]
    if isinstance(functions, HatFunctions):
        trilinear = np.where(CORNERS[:, :, None], local, 1 - local).prod(1)
        enriched = (
            trilinear[functions.corners] * functions.orbitals.values(points, ones)[functions.rows]
        )
    else:
        enriched = functions.placement.in_turn().values(points, ones)
    return np.vstack([polynomials(space.shapes.order, local), enriched])


@pytest.mark.parametrize("kind", BASES)
def test_matrices_and_density_are_plain_sums(kind):
    space, number = plan_only(alloy(basis=BASES[kind] | {"order": 4}), MPI.COMM_SELF).space, 5
    sizes, rng = (13, 3, 14), np.random.default_rng(0)
    rules = tuple(Rule(Grading(np.array([[0.2, 0.1 * size - 0.5, 0.3]])), size) for size in sizes)
    element = Element(space, number, rules)
    points = space.mesh.points(
        *(x + rule.nodes for x, rule in zip(space.mesh.origins[number], rules, strict=True))
    )
    weights = (
        space.mesh.element_volume * np.einsum("i,j,k", *(rule.weights for rule in rules)).ravel()
    )
    values = tabulate(space, number, points)
    slopes = [
        slope(lambda h, e=e: tabulate(space, number, points + h * e[:, None]), 1e-5)
        for e in np.eye(3)
    ]
    potential, matrix = rng.normal(size=sizes), rng.normal(size=(len(values),) * 2)

    assert (len(values) > len(space.shapes)) == (kind != "none")
    overlap, kinetic = element.overlap_and_kinetic()
    np.testing.assert_allclose(overlap, values * weights @ values.T, atol=1e-12)
    np.testing.assert_allclose(
        kinetic, sum(part * weights @ part.T for part in slopes) / 2, atol=1e-8
    )
    assert not overlap[~element.pattern()].any()
    fields, matrices = (
        np.array([potential, -2 * potential]),
        np.array([1, -2])[:, None, None] * (matrix + matrix.T),
    )
    checks = [
        (
            Element.potential_matrices,
            fields,
            values * weights * potential.ravel() @ values.T,
            1e-12,
        ),
        (Element.densities, matrices, (matrices[0] @ values * values).sum(0), 1e-11),
        (
            Element.slope_matrices,
            fields,
            sum(x * weights * potential.ravel() @ x.T for x in slopes) / 2,
            1e-8,
        ),
        (Element.taus, matrices, sum((matrices[0] @ x * x).sum(0) for x in slopes) / 2, 1e-6),
    ]
    in_single = Element(space, number, rules, Precision.SINGLE_INTEGRALS)
    in_single.enrichments.keep(VALUES), in_single.enrichments.keep(GRADIENTS)
    for method, argument, expected, error in checks:
        found = method(element, argument).reshape(2, *expected.shape)
        np.testing.assert_allclose([found[0], found[1] / -2], [expected] * 2, atol=error)
        for _ in range(2):  # first tabulated, then as kept
            close = method(
                in_single, argument, *[Precision.SINGLE_INTEGRALS] * (argument is fields)
            ).reshape(found.shape)
            np.testing.assert_allclose(close, found, atol=1e-5 * np.ptp(expected))


def test_the_weighted_kinetic_operator_is_a_divergence():
    space, number = plan_only(alloy(basis={"order": 4}), MPI.COMM_SELF).space, 5
    rules = (Rule(Grading(np.zeros((0, 3))), 5),) * 3
    element, rng = Element(space, number, rules), np.random.default_rng(0)
    points = space.mesh.points(
        *(x + rule.nodes for x, rule in zip(space.mesh.origins[number], rules, strict=True))
    )
    orbitals, direction = rng.normal(size=(element.size, 2)), rng.normal(size=3)

    def flux(x, e):
        return (1 + (direction @ x) ** 2) * slope(
            lambda h: orbitals.T @ tabulate(space, number, x + h * e), 1e-4
        )

    expected = (
        -sum(slope(lambda h, e=e: flux(points + h * e, e), 1e-4) for e in np.eye(3)[:, :, None]) / 2
    )
    weight = ((direction @ points) ** 2).reshape(5, 5, 5)
    applied = (
        ElementResidual(element, orbitals)
        .interior(np.zeros_like, 0 * orbitals, weight)
        .reshape(2, -1)
    )
    np.testing.assert_allclose(
        applied / outer(*element.roots), expected, atol=1e-4 * np.abs(expected).max()
    )


@pytest.mark.parametrize(
    ("order", "count"), [(1, 8), (2, 20), (3, 32), (4, 50), (5, 74), (6, 105), (7, 144)]
)
def test_serendipity_elements_hold_every_polynomial_of_their_order(order, count):
    """The counts are Arnold and Awanou's (2011)."""
    local = np.random.default_rng(0).random((3, 600))
    table, linear = polynomials(order, local).T, [1.1, -0.7, 0.9] @ local + 0.3
    assert table.shape[1] == np.linalg.matrix_rank(table) == count
    within, beyond = np.linalg.lstsq(table, linear[:, None] ** [order, order + 1], rcond=None)[1]
    assert within < 1e-20 and beyond > 1e-8


@pytest.mark.parametrize("miss", [0, 1e-7])
def test_single_precision_survives_a_point_on_the_nucleus(miss):
    """The terms of a p function's second derivatives cancel there, and are divided by r."""
    space = plan_only(
        alloy(structure={"scaled_positions": [[miss, 0, 0], [0.5, 0.4, 0.6]]}), MPI.COMM_SELF
    ).space
    rules, found = (Rule(Grading(np.zeros((0, 3))), 9, closed=True),) * 3, []
    for in_single in (False, True):
        element, rng = Element(space, 0, rules, in_single), np.random.default_rng(0)
        orbitals, derivatives = (
            rng.normal(size=(element.size, 1)),
            Derivatives(np.zeros((2, 3)), np.zeros((3, 3))),
        )
        matrix, ones = orbitals @ orbitals.T, np.ones((1, 9, 9, 9))
        element.add_derivatives(derivatives, matrix[None], ones, matrix, ones[:0])
        found.append(
            (
                ElementResidual(element, orbitals).interior(np.zeros_like, 0 * orbitals),
                derivatives.positions,
            )
        )
    for exact, close in zip(*found, strict=True):
        np.testing.assert_allclose(close, exact, atol=1e-4 * np.abs(exact).max())
