"""k-point reduction, against spglib's counts and against sums over the whole grid."""

from dataclasses import replace

import numpy as np
import pytest
import spglib
from ase.build import bulk, make_supercell

from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.kpoints import sample_zone
from pufe_mpi.model.lattice import integer_box, neighbour_pairs, reduction
from pufe_mpi.model.settings import KPointRequest, Model
from pufe_mpi.model.spacing import request_from_spacing
from pufe_mpi.model.symmetry import find_symmetry

SKEW = np.array([[1, 2, 0], [0, 1, 0], [3, 5, -1]])
SPACING = 0.15  # 1/bohr
STRUCTURES = {
    "fcc": bulk("Al"),
    "diamond": bulk("Si"),
    "zinc blende": bulk("GaAs", "zincblende", 5.6),
    "wurtzite": bulk("ZnO", "wurtzite", 3.25, c=5.2, u=0.38),
    "rhombohedral": bulk("Bi"),
    "cubic diamond": bulk("Si", cubic=True),
    "supercell": bulk("NaCl", "rocksalt", 5.6).repeat((2, 2, 1)),
    "skewed": make_supercell(bulk("GaAs", "zincblende", 5.6), SKEW),
}


def crystal_of(atoms, magmoms=None):
    positions = atoms.get_scaled_positions() + [0.13, -2.2, 0.4]
    return Crystal(atoms.cell.array / 0.529, tuple(atoms.symbols), positions, magmoms)


def sample(crystal, **request):
    return sample_zone(Model(crystal, {}, KPointRequest(**request)), reduction(crystal.cell))


def bond_sums(crystal, points, weights):
    """Σ_k w_k |H_ij(k)|² of a tight-binding H, each bond d weighted by 1, d and d⊗d: a density,
    force and stress."""
    first, second, bonds = neighbour_pairs(crystal.cell, crystal.scaled_positions, 19.0)
    kinds = np.unique(crystal.symbols, return_inverse=True)[1] + 1.0
    if crystal.magmoms is not None:
        kinds = kinds + 0.3 * crystal.magmoms
    hopping = kinds[second] * (1 - (bonds**2).sum(axis=1) / 19.0**2) ** 2
    waves = hopping[:, None] * np.exp(2j * np.pi * bonds @ np.linalg.inv(crystal.cell) @ points.T)
    matrix = np.zeros((len(kinds), len(kinds), len(points)), dtype=complex)
    np.add.at(matrix, (first, second), waves)
    terms = (waves * matrix[first, second].conj()).real @ weights
    on_atom = first == np.arange(len(kinds))[:, None]
    return on_atom @ terms, on_atom @ (terms[:, None] * bonds), bonds.T @ (terms[:, None] * bonds)


def assert_sums_are_those_of_the_grid(crystal, grid, shift):
    sampling = sample(crystal, grid=grid, shift=shift)
    symmetry = sampling.symmetry
    cell = reduction(crystal.cell) @ crystal.cell
    whole = (integer_box(grid) + shift) / grid
    expected = bond_sums(crystal, whole, np.full(len(whole), 1 / len(whole)))
    density, forces, stress = bond_sums(crystal, sampling.points, sampling.weights)
    np.testing.assert_allclose(density[symmetry.permutations].mean(axis=0), expected[0], atol=1e-9)
    np.testing.assert_allclose(symmetry.symmetrise_forces(forces, cell), expected[1], atol=1e-9)
    np.testing.assert_allclose(symmetry.symmetrise_stress(stress, cell), expected[2], atol=1e-8)
    return sampling


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize(
    ("grid", "shift"),
    [
        ((3, 3, 3), (0, 0, 0)),
        ((2, 2, 2), (0.5, 0.5, 0.5)),
        ((2, 2, 3), (0, 0, 0.5)),
        ((4, 2, 1), (0, 0, 0)),
        ((2, 2, 2), (0.25, 0.25, 0.25)),
        ((3, 3, 2), (0, 0, -0.3)),
    ],
)
def test_symmetrised_sums_are_those_of_the_whole_grid(name, grid, shift):
    sampling = assert_sums_are_those_of_the_grid(crystal_of(STRUCTURES[name]), grid, shift)
    assert sampling.weights.sum() == pytest.approx(1, abs=1e-14)
    assert np.all((sampling.points > -0.5) & (sampling.points <= 0.5))
    assert any(shift) or not sampling.points[0].any()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize("size", [4, 7, 16])
def test_weights_are_those_of_spglib(name, size):
    atoms = STRUCTURES[name]
    mapping, _ = spglib.get_ir_reciprocal_mesh(
        [size] * 3, (atoms.cell, atoms.get_scaled_positions(), atoms.numbers)
    )
    weights = sample(crystal_of(atoms), grid=(size,) * 3).weights
    np.testing.assert_allclose(
        np.sort(weights) * size**3, np.sort(np.unique(mapping, return_counts=True)[1])
    )


@pytest.mark.parametrize("name", STRUCTURES)
def test_operations_take_atoms_to_atoms_in_the_reduced_cell(name):
    crystal = crystal_of(STRUCTURES[name])
    symmetry = sample(crystal, grid=(4, 4, 4)).symmetry
    positions = crystal.positions @ np.linalg.inv(reduction(crystal.cell) @ crystal.cell)
    images = (
        np.einsum("gij,aj->gai", symmetry.rotations, positions) + symmetry.translations[:, None]
    )
    offsets = images - positions[symmetry.permutations]
    np.testing.assert_allclose(offsets, np.rint(offsets), atol=1e-9)
    assert 1 < len(symmetry) <= 48
    assert np.array_equal(symmetry.rotations[0], np.eye(3))


def test_opposite_moments_make_atoms_different():
    layers = crystal_of(bulk("Ni", cubic=True), np.array([1.0, -1.0, -1.0, 1.0]))
    symmetry = sample(layers, grid=(3, 3, 3)).symmetry
    # 4/mmm, and as many that swap the spins
    assert np.bincount(symmetry.reverses_time).tolist() == [16, 16]
    unequal = replace(layers, magmoms=np.array([1.0, -0.5, -0.5, 1.0]))
    assert len(assert_sums_are_those_of_the_grid(unequal, (3, 3, 3), (0, 0, 0)).symmetry) == 16


def test_a_small_displacement_lowers_the_symmetry():
    atoms = bulk("LiH", "cesiumchloride", 2.45)
    atoms.positions[1, 2] += 1e-4
    assert len(sample(crystal_of(atoms), grid=(4, 4, 4)).symmetry) == 8  # 4mm


@pytest.mark.parametrize(
    ("request_", "count"),
    [
        ({"grid": (4, 4, 4), "symmetry": False}, (64 + 8) // 2),
        ({"grid": (1, 1, 1)}, 1),
        ({"grid": (2, 1, 1)}, 2),
        ({"points": np.array([[0.7, 0, 0], [-0.7, 0, 0]]), "weights": np.array([0.4, 0.6])}, 2),
    ],
)
def test_the_group_is_the_identity_unless_it_saves_points(request_, count):
    sampling = sample(crystal_of(bulk("Al")), **request_)
    assert (len(sampling.points), len(sampling.symmetry)) == (count, 1)


def by_spacing(cell, periodic=(True, True, True)):
    return request_from_spacing(cell, np.array(periodic), SPACING, (0.0, 0.0, 0.0), False)


@pytest.mark.parametrize("periodic", [(True, True, True), (True, True, False), (False,) * 3])
@pytest.mark.parametrize("sides", [(5.0, 10.0, 50.0), (7.3, 4.1, 20.0)])
def test_a_spacing_gives_the_fewest_points_that_lie_so_close(sides, periodic):
    grid = by_spacing(np.diag(sides), periodic).grid
    for count, side, repeats in zip(grid, sides, periodic, strict=True):
        if repeats:
            assert (count - 1) * SPACING < 2 * np.pi / side <= count * SPACING
        else:
            assert count == 1


def test_a_spacing_gives_equivalent_axes_equal_counts():
    assert len(set(by_spacing(bulk("Bi").cell.array).grid)) == 1


@pytest.mark.parametrize(
    "cell", [3.8 * (1 - np.eye(3)), np.diag([5.0, 7.0, 11.0]), 1.9 * bulk("Mg").cell.array]
)
@pytest.mark.parametrize(
    "skew",
    [
        SKEW,
        np.array([[1, 0, 0], [1, 1, 0], [0, 0, 1]]),
        np.array([[1, 0, 4], [0, 1, 0], [0, 0, 1]]),
    ],
)
def test_spacing_gives_a_skewed_cell_the_same_points(cell, skew):
    def lattice_sum(vectors):
        crystal = Crystal(vectors, ("H",), np.zeros((1, 3)))
        sampling = sample_zone(Model(crystal, {}, by_spacing(vectors)), reduction(vectors))
        in_first_cell = sampling.points @ np.linalg.inv(vectors).T @ cell.T
        values = np.abs(np.sin(np.pi * in_first_cell)).sum(axis=1) ** 0.5
        return sampling.weights @ values, len(sampling.points)

    assert lattice_sum(skew @ cell) == pytest.approx(lattice_sum(cell), rel=1e-7)


def triangles(moments):
    cell = 9.0 * np.array([[1, 0, 0], [-0.5, np.sqrt(0.75), 0], [0, 0, 0.8]])
    return Crystal(
        cell, ("Cr",) * 3, np.array([[0, 0, 0], [1, 2, 0], [2, 1, 0]]) / 3, np.array(moments, float)
    )


STAR = np.array([[1, 0, 0], [-0.5, np.sqrt(0.75), 0], [-0.5, -np.sqrt(0.75), 0]])
MAGNETS = {
    "iron along z": crystal_of(bulk("Fe"), np.array([[0, 0, 2.0]])),
    "iron along 111": crystal_of(bulk("Fe"), np.ones((1, 3))),
    "layers": crystal_of(bulk("Ni", cubic=True), np.outer([1, -1, -1, 1], [1.0, 0, 0])),
    "star": triangles(STAR),
    "umbrella": triangles(STAR + [0, 0, 0.3]),
    "tetrahedron": crystal_of(
        bulk("Mn", "fcc", 3.7, cubic=True), 1.0 - 2 * np.vstack([np.zeros(3), 1 - np.eye(3)])
    ),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", MAGNETS)
def test_with_spin_orbit_coupling_the_group_is_spglibs_magnetic_one(name):
    crystal = MAGNETS[name]
    same = np.eye(3, dtype=int)
    found = spglib.get_magnetic_symmetry(
        (crystal.cell, crystal.scaled_positions, [1] * len(crystal.symbols), crystal.magmoms)
    )
    symmetry = find_symmetry(crystal, same, spin_orbit=True)
    expected = {
        (*w.ravel(), flag)
        for w, flag in zip(found["rotations"], found["time_reversals"], strict=True)
    }
    listed = [
        (*w.ravel(), flag)
        for w, flag in zip(symmetry.rotations, symmetry.reverses_time, strict=True)
    ]
    assert sorted(listed) == sorted(expected)
    assert not symmetry.time_reversal


@pytest.mark.parametrize(
    ("name", "count"), [("iron along 111", 2 * 48), ("star", 2 * 3 * 24), ("umbrella", 3 * 24)]
)
def test_without_it_spins_turn_freely(name, count):
    """Every operation of the lattice then has a partner in spin, and two if the moments lie in a
    plane."""
    crystal = MAGNETS[name]
    turn = np.linalg.qr(SKEW)[0]
    crystal = replace(crystal, magmoms=crystal.magmoms @ turn)
    symmetry = find_symmetry(crystal, np.eye(3, dtype=int))
    assert len(symmetry) == count
    turned = np.einsum("gij,aj->gai", symmetry.spin_rotations, crystal.magmoms)
    np.testing.assert_allclose(turned, crystal.magmoms[symmetry.permutations], atol=1e-12)


def test_a_magnet_keeps_both_k_and_minus_k():
    assert len(sample(MAGNETS["umbrella"], grid=(3, 3, 3), symmetry=False).points) == 27
    cell = SKEW @ np.diag([5.0, 7.0, 11.0])
    listed = request_from_spacing(cell, np.ones(3, bool), SPACING, (0, 0, 0), True, False)
    sums = listed.points[:, None] + listed.points
    is_opposite = (np.abs(sums - np.rint(sums)) < 1e-9).all(axis=2)
    assert (is_opposite.sum(axis=1) == 1).all()
    assert len(listed.points) == np.prod(by_spacing(np.diag([5.0, 7.0, 11.0])).grid)
