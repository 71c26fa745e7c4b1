"""The same crystal gives the same answer, however it is written, sampled or shared among ranks."""

from functools import cache

import numpy as np
import pytest
from crystals import BASES, GENERAL_K, TRICLINIC, VOIGT, alloy, ground_state, with_core
from mpi4py import MPI
from scipy.spatial.transform import Rotation

TURN = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
SAME = np.eye(3)
FINE = {"order": 6, "orbital_tolerance": 1e-5, "quadrature_tolerance": 1e-6, "poisson_order": 10}


@cache
def plain():
    return ground_state(alloy())


def assert_same(found, expected, energy=1e-9, force=1e-5, stress=1e-6):
    assert found.free_energy == pytest.approx(expected.free_energy, abs=energy)
    np.testing.assert_allclose(found.forces, expected.forces, atol=force)
    np.testing.assert_allclose(found.stress, expected.stress, atol=stress)


@pytest.mark.parametrize(
    ("change", "turn", "order", "far"),
    [
        pytest.param(SAME[[1, 0, 2]], SAME, [0, 1], 0, id="left-handed"),
        pytest.param(SAME, TURN, [0, 1], 0, id="rotated"),
        pytest.param(SAME, -TURN, [0, 1], 0, id="mirrored"),
        pytest.param([[1, 0, 0], [7, 1, 0], [-3, 5, 1]], SAME, [0, 1], 0, id="skewed"),
        pytest.param(SAME, SAME, [0, 1], [[100, -3, 0], [-41, 0, 7]], id="far-outside"),
        pytest.param(
            [[-1, 2, 0], [0, 1, 0], [4, 0, 1]],
            TURN,
            [1, 0],
            [[5, 0, 0], [0, -9, 1]],
            id="all-and-reordered",
        ),
    ],
)
def test_another_cell_of_the_crystal(change, turn, order, far):
    crystal = plain().calculation.model.crystal
    structure = {
        "cell": change @ TRICLINIC @ turn,
        "symbols": np.array(crystal.symbols)[order],
        "scaled_positions": crystal.scaled_positions[order] @ np.linalg.inv(change) + far,
    }
    found = ground_state(alloy(structure=structure, kpoints={"points": [change @ GENERAL_K]}))
    assert found.free_energy == pytest.approx(plain().free_energy, abs=1e-8)
    np.testing.assert_allclose(found.forces, plain().forces[order] @ turn, atol=1e-5)
    np.testing.assert_allclose(
        found.stress[VOIGT], turn.T @ plain().stress[VOIGT] @ turn, atol=1e-6
    )


@pytest.mark.parametrize("kind", ["tied", "local"])
def test_an_atom_a_rounding_error_from_the_cells_face(kind):
    on, near = (
        ground_state(
            alloy(structure={"scaled_positions": [place, [0.59, 0.66, 0.63]]}, basis=BASES[kind])
        )
        for place in ([0, 0, 0], [-1e-16, 1 - 1e-12, 1e-13])
    )
    assert_same(near, on, energy=1e-8)


@pytest.mark.parametrize("kind", ["tied", "local", "none"])
def test_a_supercell_is_the_folded_k_grid(kind):
    small = ground_state(
        alloy(basis=BASES[kind], kpoints={"grid": [1, 2, 1], "shift": [0.3, 0.4, 0.1]})
    )
    large = ground_state(
        alloy(
            structure={"repeat": [1, 2, 1]},
            basis=BASES[kind]
            | {"mesh": [2, 4, 2], "poisson_order": small.calculation.basis.poisson_order},
            kpoints={"points": [[0.3, 0.4, 0.1]]},
            solver={"bands": 12},
        )
    )
    assert large.plan.space.size == 2 * small.plan.space.size
    assert large.free_energy == pytest.approx(2 * small.free_energy, abs=1e-8)
    np.testing.assert_allclose(
        large.eigenvalues[0, 0, :8], np.sort(small.eigenvalues, None)[:8], atol=1e-5
    )
    np.testing.assert_allclose(large.forces, np.tile(small.forces, (2, 1)), atol=1e-5)
    np.testing.assert_allclose(large.stress, small.stress, atol=1e-6)


@pytest.mark.parametrize(
    ("origin", "basis", "errors"),
    [
        pytest.param(0, {}, (1e-6, 1e-6, 1e-7), id="on-the-mesh"),
        pytest.param([0.11, 0.04, 0.2], FINE, (1e-5, 1e-4, 1e-6), id="off-the-mesh"),
    ],
)
def test_symmetry_changes_nothing(origin, basis, errors):
    """Off the mesh, the two differ by as much as the discretisation breaks the symmetry."""
    structure = {
        "cell": np.diag([5, 5, 5.6]),
        "scaled_positions": np.array([[0, 0, 0], [0.5, 0.5, 0.43]]) + origin,
    }
    reduced, whole = (
        ground_state(
            alloy(
                structure=structure, basis=basis, kpoints={"grid": [3, 3, 1], "symmetry": symmetry}
            )
        )
        for symmetry in (True, False)
    )
    assert (reduced.eigenvalues.shape[1], whole.eigenvalues.shape[1]) == (3, 5)
    assert_same(reduced, whole, *errors)


def test_symmetry_holds_for_a_sharp_shell_that_the_free_atom_leaves_empty():
    """Lanthanum's f shell fills in the crystal, and one k-point of the eight leaves it far from
    cubic."""
    structure = {
        "cell": 6.3 * np.eye(3),
        "symbols": ["La", "S"],
        "scaled_positions": [[0, 0, 0], [0.5, 0.5, 0.5]],
    }
    reduced, whole = (
        ground_state(
            alloy(
                structure=structure,
                model={"pseudopotentials": None},
                basis={"order": 4, "orbital_tolerance": 3e-4, "quadrature_tolerance": 1e-5},
                solver={"bands": 20, "tolerance": 1e-8},
                output={"forces": False, "stress": False},
                kpoints={"grid": [2, 2, 2], "shift": [0.5, 0.5, 0.5], "symmetry": symmetry},
            )
        )
        for symmetry in (True, False)
    )
    assert reduced.eigenvalues.shape[1] == 1
    assert reduced.free_energy == pytest.approx(whole.free_energy, abs=2e-5)


def test_spin_with_no_moment_is_no_spin():
    with_spin = ground_state(alloy(structure={"magmoms": [0, 0]}))
    assert_same(with_spin, plain())
    assert with_spin.error.basis == pytest.approx(plain().error.basis, rel=0.01)


SHARED = {
    "k-groups": ({"kpoints": {"points": [[0, 0, 0], GENERAL_K]}}, {}),
    "one-element": ({"basis": {"mesh": [1, 1, 1], "order": 4}}, {}),
    "spin-gga": ({"structure": {"magmoms": [1, 0]}, "model": {"xc": "pbe"}}, {"kpoint_groups": 1}),
    "local": ({"basis": BASES["local"]}, {"kpoint_groups": 1, "eigensolver": "shift-invert"}),
    "symmetry": (
        {
            "structure": {
                "cell": np.diag([5, 5, 5.6]),
                "scaled_positions": [[0.1, 0, 0], [0.6, 0.5, 0.43]],
            },
            "kpoints": {"grid": [2, 2, 1]},
        },
        {"kpoint_groups": 1, "eigensolver": "lobpcg"},
    ),
}


@pytest.mark.mpi
@pytest.mark.parametrize("case", SHARED)
def test_several_ranks_agree_with_one(case):
    (changes, solver), world = SHARED[case], MPI.COMM_WORLD
    shared = ground_state(with_core(alloy(**changes, solver=solver)), world)
    assert len(set(world.allgather(shared.free_energy))) == 1
    alone = ground_state(with_core(alloy(**changes)))
    assert_same(shared, alone)
    assert (shared.plan.space.size, shared.plan.layout.points) == (
        alone.plan.space.size,
        alone.plan.layout.points,
    )
    assert shared.error.total == pytest.approx(alone.error.total, rel=0.05)
