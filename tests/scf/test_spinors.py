"""Identities of non-collinear spin and spin-orbit coupling, mostly in the atoms' own potential."""

from types import SimpleNamespace

import numpy as np
import pytest
from crystals import GENERAL_K, Parts, alloy, grid_points, with_core
from derivatives import assert_derivatives_match
from mpi4py import MPI
from scipy.spatial.transform import Rotation

from pufe_mpi.analysis.zone import unfold
from pufe_mpi.atom.pseudoatom import solve_atom
from pufe_mpi.errors import InputError
from pufe_mpi.ground_state.solution import cautions
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.model.lattice import integer_box
from pufe_mpi.scf.occupations import fill

TURN = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
CANTED = np.array([[0.9, 0.2, -0.3], [-0.1, 0.5, 0.4]])
TWO_POINTS = {"points": [[0, 0, 0], GENERAL_K]}
COUPLED = {"spin_orbit": True, "pseudopotentials": {"Li": "hgh-lda-q1", "Tl": "hgh-lda-q3"}}


def magnet(moments, xc="pbe", **changes):
    solver = {"bands": 6 * np.ndim(moments), "eigensolver": "dense"}
    return with_core(
        alloy(structure={"magmoms": moments}, model={"xc": xc}, solver=solver, **changes)
    )


def heavy(structure=(), kpoints=TWO_POINTS, xc="lda", **solver):
    """TlLi with spin-orbit coupling."""
    structure, solver = (
        {"symbols": ["Tl", "Li"], **dict(structure)},
        {"bands": 8, "eigensolver": "dense"} | solver,
    )
    return alloy(structure=structure, model=COUPLED | {"xc": xc}, kpoints=kpoints, solver=solver)


def first_step(calculation):
    """The lowest levels (k, 8), all spins together, and what the potential adds to their sum."""
    parts = Parts(calculation)
    hamiltonian = parts.functional.hamiltonian(parts.functional.first_state())
    levels = parts.levels(parts.functional.matrices(hamiltonian))
    return np.sort(np.concatenate(levels, 1), 1)[:, :8], hamiltonian.offset


def assert_same_step(found, expected):
    np.testing.assert_allclose(found[0], expected[0], atol=1e-8)
    assert found[1] == pytest.approx(expected[1], abs=1e-9)


@pytest.mark.parametrize(
    ("xc", "moments"), [("lda", [1, -0.7]), ("pbe", [1, -0.7]), ("pbe", [0, 0])]
)
def test_parallel_vectors_give_the_collinear_hamiltonian(xc, moments):
    assert_same_step(
        *(
            first_step(magnet(m, xc, kpoints=TWO_POINTS))
            for m in (np.outer(moments, TURN[0]), moments)
        )
    )


def test_turning_all_moments_changes_nothing():
    assert_same_step(first_step(magnet(CANTED @ TURN)), first_step(magnet(CANTED)))


def test_with_spin_orbit_coupling_the_lattice_must_turn_too():
    cell, plain = alloy().model.crystal.cell, first_step(heavy({"magmoms": CANTED}))
    assert_same_step(first_step(heavy({"magmoms": CANTED @ TURN, "cell": cell @ TURN})), plain)
    assert np.abs(first_step(heavy({"magmoms": CANTED @ TURN}))[0] - plain[0]).max() > 1e-4


def test_kramers_pairs():
    """They share a k-point where k = -k. Elsewhere a crystal without inversion splits them, and -k
    has the partner."""
    points = [[0, 0, 0], [0.5, 0, 0.5], GENERAL_K, -GENERAL_K]
    levels = first_step(heavy(kpoints={"points": points}))[0]
    np.testing.assert_allclose(levels[:2, ::2], levels[:2, 1::2], atol=1e-9)
    np.testing.assert_allclose(levels[2], levels[3], atol=1e-9)
    assert np.abs(levels[2, ::2] - levels[2, 1::2]).max() > 1e-4


def test_moments_that_leave_their_starting_axis_are_warned_of():
    calculation = magnet([[0, 0, 1], [0, 0, -1]])
    step = SimpleNamespace(converged=True, filling=SimpleNamespace(top_occupation=0))
    assert cautions(calculation, step, np.array([[0, 0.4, 1], [0.01, 0, 0]]), None) == []
    assert (
        "turned by over 30"
        in cautions(calculation, step, np.array([[0, 0, 1], [0.8, 0, -1]]), None)[0]
    )


@pytest.mark.filterwarnings("ignore:spin is off")
def test_a_lone_atom_has_the_splitting_of_the_radial_equation():
    """Thallium's 6p: two levels of j = 1/2 under four of j = 3/2."""
    structure = {"cell": 16 * np.eye(3), "symbols": ["Tl"], "scaled_positions": [[0, 0, 0]]}
    model, basis = {"spin_orbit": True, "pseudopotentials": {"Tl": "hgh-lda-q3"}}, {"order": 4}
    calculation = alloy(
        structure=structure,
        model=model,
        basis=basis,
        kpoints={"grid": [1] * 3},
        solver={"bands": 8},
    )
    levels, atom = (
        first_step(calculation)[0][0],
        solve_atom(calculation.model.potentials["Tl"], "lda", confined=False),
    )
    upper, lower = (
        np.linalg.eigvalsh(atom.hamiltonian(1) + x * atom.spin_orbit_matrix(1))[0]
        for x in (0.5, -1)
    )
    assert levels[2:] - levels[2] == pytest.approx(
        (upper - lower) * np.repeat([0, 1], [2, 4]), abs=3e-3
    )
    assert upper - lower > 0.03


def test_a_number_is_a_moment_along_z():
    assert heavy({"magmoms": [1, -0.5]}).model.crystal.magmoms.tolist() == [[0, 0, 1], [0, 0, -0.5]]


def test_a_potential_without_spin_orbit_terms_is_refused():
    with pytest.raises(InputError, match="Al potential gth-pbe-q3 has no spin-orbit"):
        alloy(model={"spin_orbit": True, "xc": "pbe"})


def test_forces_and_stress_with_spin_orbit_coupling():
    """The moments start parallel, and the coupling tilts the magnetisation away from them."""
    assert_derivatives_match(
        heavy({"magmoms": np.outer([1, 0.3], TURN[0])}, {"points": [GENERAL_K]}, "pbe")
    )


def square(moments):
    """Two atoms that a fourfold axis of the mesh exchanges, and two on such axes."""
    places = [[0.5, 0, 0], [0, 0.5, 0], [0, 0, 0.4], [0.5, 0.5, 0.5]]
    symbols = ["Li", "Li", "Li", "Tl"]
    return {
        "cell": np.diag([6, 6, 6.5]),
        "symbols": symbols,
        "scaled_positions": places,
        "magmoms": moments,
    }


def after_one_step(structure, spin_orbit, symmetry):
    """The k-points' count, and long waves of the state, the forces and the stress that the atoms'
    potential gives."""
    kpoints = {"grid": [3, 3, 1], "shift": [0, 0, 0.25], "symmetry": symmetry}
    model, solver = COUPLED | {"spin_orbit": spin_orbit}, {"bands": None, "eigensolver": "dense"}
    basis = {"quadrature_tolerance": 1e-5}
    parts = Parts(
        alloy(structure=structure, kpoints=kpoints, model=model, solver=solver, basis=basis)
    )
    functional, weights, model = (
        parts.functional,
        parts.plan.problem.sampling.weights,
        parts.plan.problem.model,
    )
    hamiltonian = functional.hamiltonian(functional.first_state())
    levels = parts.levels(functional.matrices(hamiltonian))
    filled, spin = (
        fill(levels, weights, model).occupations * weights[:, None],
        (model.spin_components, model.spinor_size),
    )
    orbitals = Orbitals(
        parts.basis, parts.solver.kpoints, parts.bands.vectors, levels, filled, *spin
    )
    fields = np.vstack(list(functional.measure(orbitals).values())) * parts.basis.grid.weights
    phases = (
        integer_box([3, 3, 2]) @ np.linalg.inv(model.crystal.cell).T @ grid_points(parts.basis.grid)
    )
    return (
        len(weights),
        np.exp(2j * np.pi * phases) @ fields.T,
        *functional.forces_and_stress(hamiltonian, orbitals),
    )


@pytest.mark.parametrize(
    ("moments", "spin_orbit"),
    [
        pytest.param([[0.8, 0, 0], [0, 0.8, 0], [0, 0, 0], [0, 0, 0]], False, id="coplanar"),
        pytest.param([[0.8, 0, 0.3], [0, 0.8, 0.3], [0, 0, 0.5], [0, 0, 0]], False, id="leaning"),
        pytest.param(
            [[0, 0, 0.5], [0, 0, 0.5], [0, 0, 0], [0, 0, 1]], True, id="coupled-ferromagnet"
        ),
        pytest.param(
            [[0, 0, 0.5], [0, 0, -0.5], [0, 0, 0], [0, 0, 0]], True, id="coupled-antiferromagnet"
        ),
        pytest.param([0.8, -0.8, 0, 0], False, id="a-rotation-swaps-the-spins"),
        pytest.param(None, True, id="coupled"),
    ],
)
def test_symmetry_changes_nothing(moments, spin_orbit):
    reduced, whole = (
        after_one_step(square(moments), spin_orbit, symmetry) for symmetry in (True, False)
    )
    assert reduced[0] < whole[0] == 9
    for found, expected in zip(reduced[1:], whole[1:], strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


SWAPPED = {
    "by a rotation": square([0.8, -0.8, 0, 0]),
    "by a translation": square([0.8, -0.8, 0, 0])
    | {
        "symbols": ["Al", "Al", "Li", "Li"],
        "scaled_positions": [[0, 0, 0], [0.5, 0.5, 0], [0, 0, 0.4], [0.5, 0.5, 0.4]],
    },
}


@pytest.mark.parametrize("case", SWAPPED)
def test_one_spin_of_an_antiferromagnet_gives_both(case):
    """After one step, with a U on the magnetic atoms."""
    model = COUPLED | {
        "spin_orbit": False,
        "hubbard": {"Li-2s" if case == "by a rotation" else "Al-3p": 0.1},
    }
    basis, solver = (
        {"quadrature_tolerance": 1e-5},
        {"bands": 8, "max_iterations": 1, "eigensolver": "dense"},
    )
    one, both = (
        GroundStateSolver(MPI.COMM_SELF).solve(
            alloy(structure=SWAPPED[case], model=model, basis=basis, solver=solver, kpoints=kpoints)
        )
        for kpoints in ({"grid": [2, 2, 1]}, {"grid": [2, 2, 1], "symmetry": False})
    )
    assert (one.plan.problem.spins, both.plan.problem.spins) == (1, 2)
    assert (np.abs(both.eigenvalues[0] - both.eigenvalues[1]).max() > 1e-3) == (
        case == "by a rotation"
    )
    same = unfold(one.calculation.model.kpoints, one.plan.problem.sampling, one.snapshot.matrix)[1]
    assert one.free_energy == pytest.approx(both.free_energy, abs=1e-5)
    np.testing.assert_allclose(one.eigenvalues[:, same], both.eigenvalues, atol=1e-5)
    np.testing.assert_allclose(
        one.filling.occupations[:, same], both.filling.occupations, atol=1e-4
    )
    np.testing.assert_allclose(one.populations.moments, both.populations.moments, atol=1e-4)
    for (_, found), (_, expected) in zip(
        one.populations.shells, both.populations.shells, strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.mpi
@pytest.mark.parametrize("eigensolver", ["auto", "lobpcg", "shift-invert"])
def test_ranks_that_share_a_matrix_agree_with_lapack(eigensolver):
    structure, point = {"magmoms": CANTED}, {"points": [GENERAL_K]}
    shared = Parts(
        heavy(structure, point, eigensolver=eigensolver, kpoint_groups=1), MPI.COMM_WORLD
    )
    np.testing.assert_allclose(shared.levels(), Parts(heavy(structure, point)).levels(), atol=1e-8)
