"""Pair lists, tiles and columns of random element matrices, against dense matrices."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from crystals import GENERAL_K, TRICLINIC
from mpi4py import MPI

from pufe_mpi import arrays
from pufe_mpi.arrays import KeptArrays, single
from pufe_mpi.eigensolvers.polynomial_inverse import PolynomialInverse
from pufe_mpi.errors import InputError
from pufe_mpi.matrices.columns import ColumnTiles, SparseColumns
from pufe_mpi.matrices.pairs import PairList
from pufe_mpi.matrices.rows import Rows
from pufe_mpi.matrices.tiles import DenseColumns, Tiles
from pufe_mpi.mesh.mesh import Mesh
from pufe_mpi.mesh.shapes import serendipity
from pufe_mpi.mesh.symbol import screened_kinetic, stencil
from pufe_mpi.parallel import Teams

MESH = Mesh(TRICLINIC, (5, 3, 1))
SHAPES = serendipity(3)
SIZE = MESH.size * SHAPES.per_node  # which fills no whole number of tiles
# All that rows need to know of a basis. Its functions are numbered by node, and then by slot.
SPACE = SimpleNamespace(
    mesh=MESH,
    shapes=SHAPES,
    size=SIZE,
    polynomials=SIZE,
    homes=np.arange(SIZE) // SHAPES.per_node,
    atom_starts=np.array([SIZE]),
)

ON_ANY_RANKS = pytest.mark.parametrize(
    "together", [False, pytest.param(True, marks=pytest.mark.mpi)], ids=["alone", "together"]
)
KPOINTS = pytest.mark.parametrize("kpoint", [GENERAL_K, np.array([0.5, 0, 0.5])], ids=["k", "real"])
PRECISIONS = pytest.mark.parametrize("in_single", [False, True], ids=["double", "single"])
# Widths below, at and beyond whole vectors and whole strips
WIDTHS = pytest.mark.parametrize("width", [1, 7, 24, 29])


class Lattice:
    """Two random matrices for each element, assembled on one rank or on all."""

    def __init__(self, together):
        comm = MPI.COMM_WORLD if together else MPI.COMM_SELF
        self.teams = Teams.split(comm, 1)
        self.rows = Rows(SPACE, self.teams.group)
        self.own = slice(self.rows.start, self.rows.stop)
        self.functions = []
        for origin in MESH.origins:
            nodes, shifts = MESH.wrap(origin + SHAPES.corners)
            self.functions.append((self.rows.of[nodes * SHAPES.per_node + SHAPES.slots], shifts))
        self.elements = slice(comm.rank, None, comm.size)
        pattern = np.ones((len(SHAPES),) * 2, bool)
        self.blocks = [(each, each, pattern) for each in self.functions[self.elements]]
        self.pairs = PairList(self.teams, self.rows, SIZE, self.blocks, False)
        self.tiles = Tiles(self.pairs, self.rows)
        self.matrices = np.random.default_rng(0).normal(size=(MESH.size, 2, *pattern.shape))
        self.values = self.pairs.assemble(2, self.matrices[self.elements])

    def dense(self, kpoint, matrices=None):
        """The Bloch sums (matrices, rows, rows), which are real if they can be."""
        matrices = self.matrices if matrices is None else matrices
        sums = np.zeros((matrices.shape[1], SIZE, SIZE), complex)
        for (rows, shifts), own in zip(self.functions, matrices, strict=True):
            phases = np.exp(2j * np.pi * shifts @ kpoint)
            np.add.at(sums, (..., rows[:, None], rows), phases.conj()[:, None] * own * phases)
        return np.real_if_close(sums, 1e-12)


lattice_on = cache(Lattice)


def vectors(width, kpoint, in_single=False, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, SIZE, width))
    block = real + 1j * imaginary if kpoint is GENERAL_K else real
    return single(block) if in_single else block


def assert_close(found, expected, in_single=False):
    error = 1e-5 if in_single else 1e-12
    np.testing.assert_allclose(found, expected, rtol=0, atol=error * np.abs(expected).max())


@ON_ANY_RANKS
@KPOINTS
@WIDTHS
def test_every_product_of_tiles(together, kpoint, width):
    lattice = lattice_on(together)
    tiles = lattice.tiles
    x = vectors(width, kpoint)
    own_x = x[lattice.own]
    expected = lattice.dense(kpoint)[:, lattice.own] @ x
    matrices = [tiles.matrix(values, kpoint) for values in lattice.values]
    assert_close(tiles.multiply(matrices, own_x), expected)
    assert_close(tiles.multiply(matrices[:1], own_x), expected[:1])
    images, both = tiles.multiply_sums(*lattice.values, kpoint, own_x)
    assert_close(images, expected)
    assert np.array_equal(tiles.single_sums(*lattice.values, kpoint), both)
    assert_close(tiles.multiply_single(both, single(own_x)), expected, in_single=True)


@ON_ANY_RANKS
@KPOINTS
@PRECISIONS
@WIDTHS
def test_an_outer_product_reaches_the_elements(together, kpoint, in_single, width):
    lattice = lattice_on(together)
    left = vectors(width, kpoint, in_single)
    right = vectors(width, kpoint, in_single, seed=1)
    values = np.zeros_like(lattice.values[0])
    lattice.tiles.add_outer(values, kpoint, left[lattice.own], right[lattice.own])
    expected = []
    for rows, shifts in lattice.functions[lattice.elements]:
        phases = np.exp(2j * np.pi * shifts @ kpoint)[:, None]
        expected.append(((phases * left[rows]).conj() @ (phases * right[rows]).T).real)
    assert_close(list(lattice.pairs.distribute(values)), expected, in_single)


@ON_ANY_RANKS
@KPOINTS
def test_rescaled_and_dense_columns(together, kpoint):
    lattice = lattice_on(together)
    row_factors, column_factors = np.random.default_rng(0).normal(size=(2, SIZE))
    values = lattice.values[0].copy()
    lattice.pairs.rescale(values, lattice.rows.by_tile(row_factors[lattice.own]), column_factors)
    chosen = np.array([70, 3, 41])
    columns = DenseColumns(lattice.pairs, lattice.rows, chosen, SIZE)
    found = columns.matrix(values, kpoint)
    expected = row_factors[:, None] * lattice.dense(kpoint)[0] * column_factors
    assert_close(found, expected[lattice.own, chosen])

    other = vectors(len(chosen), kpoint)[lattice.own]
    unfolded = np.zeros_like(values)
    columns.unfold(unfolded, kpoint, other)
    assert np.vdot(unfolded, values) == pytest.approx(np.sum(other * found).real, rel=1e-11)


@ON_ANY_RANKS
@KPOINTS
@PRECISIONS
@WIDTHS
def test_sparse_columns(together, kpoint, in_single, width):
    lattice = lattice_on(together)
    atom_starts = np.arange(0, SIZE + 1, SHAPES.per_node)
    tiles = ColumnTiles(lattice.pairs, lattice.rows, lattice.pairs.columns, atom_starts)
    columns = SparseColumns(tiles, tiles.planes(lattice.values[0], kpoint))
    matrix = lattice.dense(kpoint)[0]
    x = vectors(width, kpoint, in_single)
    amplitudes = columns.total(columns.adjoint(x[lattice.own]))
    assert_close(amplitudes, (matrix.conj().T @ x)[columns.held], in_single)
    images = x[lattice.own].copy()
    columns.add(images, x[columns.held])
    assert_close(images, (x + matrix @ x)[lattice.own], in_single)


@ON_ANY_RANKS
@KPOINTS
@PRECISIONS
@WIDTHS
def test_the_polynomials_matrix_is_inverted(together, kpoint, in_single, width):
    lattice = lattice_on(together)
    element_matrix = screened_kinetic(SHAPES, MESH.dual, 1.0)
    scale = np.random.default_rng(0).uniform(0.5, 1.5, SIZE)
    repeated = np.tile(element_matrix, (MESH.size, 1, 1, 1))
    matrix = scale[:, None] * lattice.dense(kpoint, repeated)[0] * scale
    basis = SimpleNamespace(
        rows=lattice.rows, space=SPACE, scale=scale, fourier_factors=KeptArrays()
    )
    inverse = PolynomialInverse(basis, stencil(SHAPES, element_matrix), kpoint)
    if in_single:
        inverse.keep_single()
    loads = vectors(width, kpoint, in_single)
    images = loads[lattice.own].copy()
    inverse.add(images, loads[lattice.own])
    assert_close(images, (loads + np.linalg.solve(matrix, loads))[lattice.own], in_single)


def test_more_columns_than_int32_can_number_are_refused():
    lattice = lattice_on(False)
    with pytest.raises(InputError, match="^2,147,483,648 columns .* 32-bit .* smaller cell"):
        PairList(lattice.teams, lattice.rows, 2**31, [], False)
    with pytest.raises(InputError, match="^2,147,483,648 basis functions .* smaller cell"):
        Rows(SimpleNamespace(size=2**31), MPI.COMM_SELF)


@ON_ANY_RANKS
def test_more_dense_entries_than_int32_can_number_are_refused(together):
    lattice = lattice_on(together)
    chosen = np.broadcast_to(0, 2**29)
    with pytest.raises(InputError, match="dense matrix .* 32-bit .* more ranks"):
        DenseColumns(lattice.pairs, lattice.rows, chosen, SIZE)


@ON_ANY_RANKS
def test_too_many_entries_on_one_rank_are_refused_on_all(together, monkeypatch):
    lattice = lattice_on(together)
    blocks = lattice.blocks if lattice.teams.world.rank == 0 else []
    monkeypatch.setattr(arrays, "MAX_INT32", SIZE)
    with pytest.raises(InputError, match="element matrices .* 32-bit .* more ranks"):
        PairList(lattice.teams, lattice.rows, SIZE, blocks, False)


@pytest.mark.mpi
def test_too_many_entries_that_arrive_on_one_rank_are_refused_on_all(monkeypatch):
    """Each rank's element has SIZE entries, all different, and all in the first row."""
    lattice = lattice_on(True)
    first_row = np.zeros(1, int), np.zeros((1, 3), int)
    columns = np.arange(SIZE), np.full((SIZE, 3), lattice.teams.world.rank)
    block = first_row, columns, np.ones((1, SIZE), bool)
    monkeypatch.setattr(arrays, "MAX_INT32", SIZE)
    with pytest.raises(InputError, match="one rank's (rows|messages) .* 32-bit .* more ranks"):
        PairList(lattice.teams, lattice.rows, SIZE, [block], False)
