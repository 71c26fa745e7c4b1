"""Molecules and slabs from input to result: the user's cell has no say, and the box follows atoms
and density."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from crystals import deformed, ground_state, slope, with_crystal
from mpi4py import MPI

from pufe_mpi.errors import InputError
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.inputs.input import build_calculation
from pufe_mpi.model.box import Box
from pufe_mpi.model.crystal import Crystal

PLANE = [[6.0, 0, 0], [2.0, 5.5, 0]]
LIH = np.array([[0.3, 0.2, -1.1], [0.5, 0.9, 1.7]])
COARSE = {
    "accuracy": 0.1,
    "order": 3,
    "orbital_tolerance": 1e-3,
    "quadrature_tolerance": 1e-4,
    "poisson_order": 6,
}


def calculation(cell, positions=LIH, symbols=("Li", "H"), basis=COARSE, grid=(1, 1, 1), **model):
    """The atoms are wrapped into the cell."""
    scaled = (positions @ np.linalg.inv(cell) % 1).tolist()
    tables = {
        "structure": {
            "units": "bohr",
            "cell": cell,
            "symbols": list(symbols),
            "scaled_positions": scaled,
        },
        "model": {"pseudopotentials": {"Li": "hgh-lda-q1"}, "smearing": "none"} | model,
        "kpoints": {"grid": list(grid)},
        "basis": basis,
        "solver": {"tolerance": 1e-11},
        "output": {"forces": True, "stress": True},
    }
    return build_calculation(tables, Path(), "test")


def slab(third):
    return calculation(
        [*PLANE, third],
        basis=COARSE | {"mesh": [2, 2, 4], "vacuum": 6},
        grid=(2, 2, 1),
        coulomb="slab",
    )


@pytest.mark.parametrize(
    "comm", [MPI.COMM_SELF, pytest.param(MPI.COMM_WORLD, marks=pytest.mark.mpi)], ids="1n"
)
def test_a_slab_is_the_same_in_any_cell(comm):
    thin, tall = ground_state(slab([0, 0, 9.0])), ground_state(slab([8.0, 5.5, -80.0]), comm)

    assert tall.free_energy == pytest.approx(thin.free_energy, abs=1e-9)
    np.testing.assert_allclose(tall.forces, thin.forces, atol=1e-5)
    np.testing.assert_allclose(80 * tall.stress, 9 * thin.stress, atol=1e-5)
    np.testing.assert_allclose(tall.electrostatics.dipole, thin.electrostatics.dipole, atol=1e-4)
    np.testing.assert_allclose(
        tall.electrostatics.work_functions[::-1], thin.electrostatics.work_functions, atol=1e-4
    )
    lithium_side, hydrogen_side = thin.electrostatics.work_functions
    assert lithium_side < hydrogen_side


def test_the_stress_of_a_slab_is_the_derivative_along_any_strain():
    first, solver = slab([1.0, 0, 12.0]), GroundStateSolver(MPI.COMM_SELF)
    crystal, strain = first.model.crystal, np.array([[0.3, 0.1, 0], [0.1, -0.2, 0], [0, 0, 0.9]])
    crystal = replace(crystal, scaled_positions=(LIH - LIH.mean(0)) @ np.linalg.inv(crystal.cell))
    stress = solver.solve(with_crystal(first, crystal)).stress

    def energy(step):
        return solver.solve(
            with_crystal(first, deformed(crystal, 0 * LIH, step * strain))
        ).free_energy

    assert stress @ [0.3, -0.2, 0.9, 0, 0, 0.2] == pytest.approx(
        slope(energy, 2e-3) / crystal.volume, abs=2e-7
    )


def test_a_box_is_kept_then_moved_then_made_anew():
    def pair(first, second):
        return Crystal(
            np.eye(3), ("H", "H"), np.array([[first, 0, 0], [second, 0, 0]]), pbc=(False,) * 3
        )

    box = Box.around(pair(0, 2), 6.0)
    assert box.holding(pair(0.4, 2.3), 6.0) is box
    np.testing.assert_allclose(box.holding(pair(0, 2), 5.0).lengths, [12, 10, 10])
    moved, longer = box.holding(pair(3, 5.2), 6.0), box.holding(pair(-1, 3), 6.0)
    np.testing.assert_allclose([moved.lengths, moved.lower], [[14, 12, 12], [-2.9, -6, -6]])
    np.testing.assert_allclose([longer.lengths, longer.lower], [[16, 12, 12], [-7, -6, -6]])


def test_a_box_turns_to_a_long_molecule():
    chain = Crystal(np.eye(3), ("C",) * 20, np.outer(range(20), [1.0, 2.0, 2.0]), pbc=(False,) * 3)
    assert sorted(Box.around(chain, 6.0).lengths) == pytest.approx([12, 12, 69])


def lithium_sheet(basis):
    """Two layers of lithium, whose density falls slowly."""
    return calculation([*PLANE, [0, 0, 20.0]], symbols=("Li", "Li"), basis=basis, coulomb="slab")


def test_a_tight_box_shows_in_the_estimate():
    tight, roomy = (
        ground_state(
            lithium_sheet(COARSE | {"accuracy": 1e-4, "mesh": [1, 1, n], "vacuum": 1.7 * n - 1.4})
        )
        for n in (4, 8)
    )
    assert tight.error.box == pytest.approx(abs(tight.free_energy - roomy.free_energy) / 2, rel=0.7)
    assert any("raise basis.vacuum" in message for message in tight.warnings)
    assert roomy.error.box < tight.error.box / 100


def test_a_box_grows_until_the_density_fits(monkeypatch):
    monkeypatch.setattr("pufe_mpi.kohn_sham.problem.first_margin", lambda *_: 5.0)
    solution = ground_state(lithium_sheet({"accuracy": 1e-2}))
    assert solution.plan.basis.vacuum > 6
    assert solution.error.box < 4e-5


def test_an_electron_that_is_not_bound_is_reported():
    basis = COARSE | {"mesh": [3, 3, 3], "vacuum": 7}
    hydride = calculation(
        (9 * np.eye(3)).tolist(), LIH[1:], ["H"], basis, coulomb="isolated", charge=-1
    )
    solution = ground_state(hydride)
    assert any("does not bind the last electron" in message for message in solution.warnings)
    np.testing.assert_allclose(
        solution.electrostatics.dipole, -hydride.model.crystal.positions[0], atol=1e-4
    )


def test_a_charged_slab_is_refused():
    with pytest.raises(InputError, match="a charged slab has an infinite energy"):
        calculation([*PLANE, [0, 0, 20.0]], coulomb="slab", charge=-2)
