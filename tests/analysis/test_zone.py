from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import kpts2ndarray
from ase.cell import Cell
from ase.dft.dos import linear_tetrahedron_integration
from scipy.spatial.transform import Rotation

from pufe_mpi.analysis.spectra import standard_path
from pufe_mpi.analysis.zone import states_below, tetrahedra, unfold
from pufe_mpi.errors import InputError
from pufe_mpi.inputs.calculation import build_calculation
from pufe_mpi.model.kpoints import sample_zone
from pufe_mpi.model.lattice import integer_box, reduction
from pufe_mpi.structures.atoms import contents_of
from pufe_mpi.workflows.ase_world import SERIAL
from pufe_mpi.workflows.keywords import input_tables

SKEW = np.array([[1, 0, 0], [2, 1, 0], [-1, 1, 1]])


def star_band(cell, kpoints):
    """A function of k with all the symmetry of the lattice."""
    vectors = (integer_box(np.full(3, 15)) - 7) @ reduction(cell)
    return np.cos(2 * np.pi * kpoints @ vectors.T) @ np.exp(
        -np.sum((vectors @ cell) ** 2, axis=1) / 30
    )


@pytest.mark.parametrize("skew", [np.eye(3), SKEW])
@pytest.mark.parametrize(
    "kpts",
    [
        (4, 4, 4),
        (3, 4, 5),
        {"size": (4, 4, 4), "gamma": True},
        {"size": (3, 3, 2), "gamma": False},
        {"density": 1.5},
    ],
)
def test_the_zone_is_ases_and_each_point_maps_to_an_equivalent_one(kpts, skew):
    atoms = bulk("Si")
    atoms.cell = skew @ atoms.cell
    tables = input_tables({"kpts": kpts}, atoms)
    model = build_calculation(tables, Path(), "test", contents_of(atoms)).model
    cell = model.crystal.cell
    matrix = reduction(model.crystal.cell)
    sampling = sample_zone(model, matrix)
    points, irreducible = unfold(model.kpoints, sampling, matrix)
    assert points == pytest.approx(kpts2ndarray(kpts, atoms))
    assert np.bincount(irreducible) / len(points) == pytest.approx(sampling.weights)
    assert star_band(cell, points) == pytest.approx(
        star_band(cell, sampling.points)[irreducible], abs=1e-6
    )


def test_tetrahedra_are_exact_for_a_band_that_is_linear_in_each_box():
    """|x| + |y| + |z| < e is an octahedron of volume 4e³/3, until it meets the zone's faces."""
    grid = np.array([4, 6, 8])
    band = np.abs(integer_box(grid) / grid - 0.5).sum(1)[:, None]
    corners, shares = tetrahedra(np.arange(grid.prod()).reshape(grid), np.diag([3.0, 4.0, 5.0]))
    energies = np.linspace(0, 0.5, 41)
    assert states_below(band, corners, shares, energies) == pytest.approx(4 * energies**3 / 3)
    assert states_below(band, corners, shares, 1.5 - energies[::-1]) == pytest.approx(
        1 - 4 * energies[::-1] ** 3 / 3
    )
    assert states_below(0 * band, corners, shares, np.array([-0.1, 0.1])) == pytest.approx([0, 1])


def test_tetrahedra_agree_with_ases():
    cell = bulk("Al").cell.array
    grid = np.array([5, 5, 5])
    band = np.random.default_rng(0).random((125, 1))
    energies = np.linspace(0.1, 0.9, 9)
    corners, shares = tetrahedra(np.arange(125).reshape(grid), cell)
    above, below = (states_below(band, corners, shares, energies + step) for step in (1e-6, -1e-6))
    theirs = linear_tetrahedron_integration(cell, band.reshape(5, 5, 5, 1), energies, comm=SERIAL)
    assert (above - below) / 2e-6 == pytest.approx(theirs, rel=1e-5)


@pytest.mark.parametrize("change", [np.eye(3), SKEW, -np.eye(3), np.eye(3)[[1, 0, 2]]])
@pytest.mark.parametrize("atoms", [bulk("Si"), bulk("Fe"), bulk("Mg"), Atoms(cell=[3, 4, 5])])
def test_the_standard_path_is_the_same_however_the_cell_is_written(atoms, change):
    turned = change @ atoms.cell.array @ Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
    path = standard_path(turned / 0.529177210903)
    expected = atoms.cell.bandpath()
    assert path.path == expected.path
    found, wanted = (
        np.array([each.special_points[name] for name in expected.special_points])
        @ Cell(cell).reciprocal()
        for each, cell in ((path, turned), (expected, atoms.cell.array))
    )
    assert found @ found.T == pytest.approx(wanted @ wanted.T, abs=1e-9)


@pytest.mark.parametrize("name", ["Si", "Fe", "Mg", "In", "Bi"])
def test_a_relaxed_cell_keeps_its_path_and_a_strained_one_does_not(name):
    cell = bulk(name).cell
    for strain in np.random.default_rng(0).uniform(-1e-3, 1e-3, (10, 3, 3)):
        assert standard_path(cell @ (np.eye(3) + strain), points=2).path == cell.bandpath().path
    assert standard_path(cell @ (np.eye(3) + 50 * strain), points=2).path != cell.bandpath().path


@pytest.mark.parametrize("labels", ["GQ", "G", "", "GX,"])
def test_a_bad_path_names_the_points(labels):
    with pytest.raises(InputError, match="GXWKGLUWLK"):
        standard_path(bulk("Si").cell.array, labels)
