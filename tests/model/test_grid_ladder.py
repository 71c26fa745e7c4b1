"""The grids of kpoints.accuracy have the crystal's symmetry."""

from itertools import islice

import numpy as np
import pytest
import spglib
from ase import lattice
from ase.units import Bohr

from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.grid_ladder import first_axes, first_kpoints, ladder
from pufe_mpi.model.lattice import integer_box
from pufe_mpi.model.settings import KPointRequest
from pufe_mpi.model.spacing import request_from_spacing

pytestmark = pytest.mark.filterwarnings("ignore:Set OLD_ERROR_HANDLING")
LATTICES = [
    lattice.CUB(6),
    lattice.FCC(8),
    lattice.BCC(7),
    lattice.TET(5, 9),
    lattice.BCT(5, 17),
    lattice.BCT(11, 5),
    lattice.ORC(5, 7, 9),
    lattice.ORCF(6, 9, 16),
    lattice.ORCI(5, 8, 15),
    lattice.ORCC(5, 13, 7),
    lattice.HEX(5, 9),
    lattice.RHL(9, 33),
    lattice.RHL(7, 108),
    lattice.MCL(5, 7, 9, 70),
    lattice.MCLC(5, 9, 9.5, 70),
    lattice.TRI(5, 7, 9, 70, 75, 80),
]
WRITINGS = {
    "standard": np.eye(3),
    "centring last": [[1, 1, 0], [1, 0, 1], [1, 0, 0]],
    "differences": [[1, -1, 0], [0, 1, -1], [0, 0, 1]],
    "skewed": [[1, 2, 0], [0, 1, 0], [3, 5, -1]],
}
STEPS = 1441440  # a multiple of twice every count up to 16
EVERY_AXIS = np.full(3, True)


def one_atom(cell):
    return Crystal(np.array(cell, float), ("Al",), np.zeros((1, 3)))


def is_symmetric(cell, kpoints):
    """Whether spglib's rotations permute the points and their opposites."""
    points = kpoints.points
    if points is None:
        points = (integer_box(kpoints.grid) + kpoints.shift) / kpoints.grid

    def numbers(points):
        addresses = np.rint(STEPS * np.vstack([points, -points])).astype(int) % STEPS
        return np.unique(addresses @ [1, STEPS, STEPS**2])

    rotations = spglib.get_symmetry((cell, [[0, 0, 0]], [1]))["rotations"]
    return all(np.array_equal(numbers(points @ each), numbers(points)) for each in rotations)


@pytest.mark.parametrize("writing", WRITINGS)
@pytest.mark.parametrize("bravais", LATTICES, ids=lambda each: each.name)
def test_every_grid_is_symmetric_and_one_that_was_is_kept(bravais, writing):
    cell = WRITINGS[writing] @ bravais.tocell().array
    for shift in (0.0, 0.0, 0.0), (0.5, 0.5, 0.5), (0.0, 0.0, 0.5):
        request = KPointRequest(accuracy=1e-3, shift=shift)
        grids = [rung.kpoints for rung in islice(ladder(one_atom(cell), request, EVERY_AXIS), 3)]
        assert len(grids) == 3 and all(is_symmetric(cell, grid) for grid in grids)
        spaced = request_from_spacing(cell, EVERY_AXIS, 2 * np.pi / 19.5, shift, True)
        if is_symmetric(cell, spaced):
            assert (grids[0].grid, grids[0].shift) == (spaced.grid, spaced.shift)
            assert np.array_equal(grids[0].points, spaced.points)


def test_a_hexagonal_cell_keeps_the_shift_along_its_axis():
    request = KPointRequest(accuracy=1e-3, shift=(0.5, 0.5, 0.5))
    rung = next(ladder(one_atom(lattice.HEX(5, 9).tocell()), request, EVERY_AXIS))
    assert rung.kpoints.shift == (0, 0, 0.5) and not rung.is_shifted_as_asked


def test_centred_layers_across_a_thin_vacuum_get_symmetric_grids():
    crystal = one_atom(np.array([[2.7, 0, 0], [0, 2.7, 0], [1.35, 1.35, 6.5]]) / Bohr)
    request = KPointRequest(accuracy=1e-3)
    assert is_symmetric(crystal.cell, first_kpoints(crystal, request))
    rungs = islice(ladder(crystal, request, first_axes(crystal)), 8)
    assert all(is_symmetric(crystal.cell, rung.kpoints) for rung in rungs)
