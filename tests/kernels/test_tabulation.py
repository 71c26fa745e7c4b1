"""An element's integrals in both precisions, against sums over every point and function."""

from dataclasses import dataclass

import numpy as np
import pytest
from crystals import TRICLINIC, random_direction, slope

from pufe_mpi.kernels.element import ElementPoints, Tabulation
from pufe_mpi.kernels.shells import GRADIENTS, LAPLACIANS, VALUES, PlacedShells, ShellTable
from pufe_mpi.kernels.spline import RadialSpline
from pufe_mpi.mesh.grid import outer
from pufe_mpi.mesh.mesh import CORNERS
from pufe_mpi.mesh.shapes import gauss, serendipity, shapes_1d

ORDER = 3
SHAPE = (7, 3, 14)  # several boxes, of different sizes
NODES = [gauss(size)[0] for size in SHAPE]
ROOTS = [np.sqrt(gauss(size)[1]) for size in SHAPE]
LOCAL = np.reshape(np.meshgrid(*NODES, indexing="ij"), (3, -1))
CENTRES = np.array([[0.3, 0.2, 0.1], [1.9, 2.4, 3.3]])
# The s shell is short, so that it misses some boxes.
TABLE = ShellTable(
    [
        RadialSpline.of(lambda r, l=l, end=end: r**l * (1 - (r / end) ** 2) ** 4, end, l)
        for l, end in [(0, 1.5), (1, 3.0), (2, 2.5)]
    ]
)
ITEMS = np.array([[0, 0, 0], [0, 2, 1], [1, 0, 6], [1, 1, 7]])
ROWS = 10
HATS = np.array([[0, 0], [3, 2], [7, 2], [5, 8], [6, 6]])
SIZES = {False: ROWS, True: len(HATS)}

pytestmark = [
    pytest.mark.parametrize("in_single", [False, True], ids=["double", "single"]),
    pytest.mark.parametrize("hats", [False, True], ids=["shells", "hats"]),
]


@dataclass
class Geometry:
    """The element and the sites, after these are moved and all is strained."""

    move: object = 0.0
    strain: object = 0.0

    def __post_init__(self):
        stretch = np.eye(3) + self.strain
        self.edges = TRICLINIC / 2 @ stretch
        self.placed = PlacedShells(TABLE, (CENTRES + self.move) @ stretch, ITEMS, ROWS)

    def tabulation(self, hats):
        tables = [root[:, None] * shapes_1d(ORDER, x) for root, x in zip(ROOTS, NODES, strict=True)]
        frame = np.zeros(3), self.edges, np.linalg.inv(self.edges)
        points = ElementPoints(NODES, ROOTS, tables, frame, len(serendipity(ORDER)))
        return Tabulation(points, self.placed, HATS if hats else None)

    def functions(self, hats, offset=(0.0, 0.0, 0.0)):
        """The polynomials and then the others at the points plus `offset`, times the roots."""
        points = self.edges.T @ LOCAL + np.reshape(offset, (3, 1))
        local = np.linalg.solve(self.edges.T, points)
        x, y, z = (
            shapes_1d(ORDER, t)[0].T[index]
            for t, index in zip(local, serendipity(ORDER).indices.T, strict=True)
        )
        others = self.placed.values(points, np.ones(points.shape[1]))
        if hats:
            trilinear = np.where(CORNERS[:, :, None], local, 1 - local).prod(axis=1)
            others = trilinear[HATS[:, 0]] * others[HATS[:, 1]]
        return np.vstack([x * y * z, others]) * outer(*ROOTS)

    def gradients(self, hats):
        return np.array(
            [slope(lambda h, e=e: self.functions(hats, h * e), 1e-5) for e in np.eye(3)]
        )


def assert_close(found, expected, in_single, error=1e-8):
    scale = np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=(1e-5 if in_single else error) * scale)


def random_terms(hats):
    """Weights and symmetric matrices, for a plain term and a sloped one."""
    rng = np.random.default_rng(0)
    size = len(serendipity(ORDER)) + SIZES[hats]
    matrices = rng.normal(size=(2, size, size))
    return rng.normal(size=(2, *SHAPE)), matrices + matrices.swapaxes(1, 2)


def test_matrices_and_fields(hats, in_single):
    geometry = Geometry()
    tabulation = geometry.tabulation(hats)
    weights, matrices = random_terms(hats)
    terms = geometry.functions(hats)[None], geometry.gradients(hats)
    integrals = [
        np.einsum("cap,cbp->ab", table * weight.ravel(), table)
        for table, weight in zip(terms, weights, strict=True)
    ]
    fields = [
        (matrix @ table * table).sum((0, 1)) for table, matrix in zip(terms, matrices, strict=True)
    ]
    if in_single:
        tabulation.keep(VALUES)
        tabulation.keep(GRADIENTS)
    for _ in range(2):  # first tabulated, then as kept
        assert_close(tabulation.matrices(weights, 1, in_single), integrals, in_single)
        assert_close(tabulation.fields(matrices, 1, in_single).reshape(2, -1), fields, in_single)


def test_derivatives_of_the_matrices(hats, in_single):
    weights, matrices = random_terms(hats)
    move, strain = random_direction(0)

    def functional(**change):
        return np.vdot(matrices, Geometry(**change).tabulation(hats).matrices(weights, 1, False))

    by_site, virial = Geometry().tabulation(hats).derivatives(matrices, weights, 1, in_single)
    by_move = slope(lambda h: functional(move=h * move), 1e-5)
    by_strain = slope(lambda h: functional(strain=h * strain), 1e-5)
    assert_close(-np.vdot(by_site, move), by_move, in_single, 1e-6)
    assert_close(np.vdot(virial, strain), by_strain, in_single, 1e-6)


def test_overlaps_and_their_derivatives(hats, in_single):
    def overlaps(move=0.0, other_move=0.0, strain=0.0):
        others = Geometry(other_move, strain).functions(False)[-ROWS:]
        return Geometry(move, strain).functions(hats) @ others.T

    tabulation = Geometry().tabulation(hats)
    others = Geometry().tabulation(False)
    assert_close(tabulation.overlaps(others, in_single), overlaps(), in_single, 1e-12)

    matrix = np.random.default_rng(0).normal(size=overlaps().shape)
    move, strain = random_direction(1)
    by_site, by_other_site, virial = tabulation.overlap_derivatives(others, matrix, in_single)
    found = [-np.vdot(by_site, move), -np.vdot(by_other_site, move), np.vdot(virial, strain)]
    expected = [
        np.vdot(matrix, slope(lambda h: overlaps(move=h * move), 1e-5)),
        np.vdot(matrix, slope(lambda h: overlaps(other_move=h * move), 1e-5)),
        np.vdot(matrix, slope(lambda h: overlaps(strain=h * strain), 1e-5)),
    ]
    assert_close(found, expected, in_single, 1e-6)


@pytest.mark.parametrize("columns", [1, 19])
def test_sums_of_values_gradients_and_laplacians(hats, in_single, columns):
    geometry = Geometry()
    values = geometry.functions(hats)
    step = 1e-4
    around = sum(geometry.functions(hats, step * e) for e in [*np.eye(3), *-np.eye(3)])
    tables = {
        VALUES: (values[None], 1e-12),
        GRADIENTS: (geometry.gradients(hats), 1e-8),
        LAPLACIANS: ((around - 6 * values)[None] / step**2, 1e-5),
    }
    coefficients = np.random.default_rng(0).normal(size=(SIZES[hats], columns))
    for kind, (table, error) in tables.items():
        out = np.ones((len(table) * columns, *SHAPE))
        geometry.tabulation(hats).add_sums(out, kind, coefficients, in_single)
        expected = coefficients.T @ table[:, -SIZES[hats] :]
        assert_close(out.reshape(expected.shape) - 1, expected, in_single, error)
