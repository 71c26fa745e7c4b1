import numpy as np
import pytest
from crystals import GENERAL_K, Parts, alloy, ground_state
from derivatives import assert_derivatives_match
from mpi4py import MPI
from scipy.spatial.transform import Rotation

from pufe_mpi.eigensolvers import small
from pufe_mpi.errors import InputError
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.projections.occupation_matrices import spin_matrices
from pufe_mpi.scf.occupations import fill

U = {"Al-3p": 0.2, "Al-3s": 0.1, "Li-2s": 0.15}
CANTED = np.array([[0.9, 0.2, -0.3], [-0.1, 0.5, 0.4]])
TURN = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()


def with_u(magmoms=None, model=None, structure=None, solver=None, **changes):
    return alloy(
        model={"hubbard": U} | (model or {}),
        structure={"magmoms": magmoms} | (structure or {}),
        solver={"bands": None} | (solver or {}),
        **changes,
    )


def two_steps(calculation, comm=MPI.COMM_SELF):
    """The parts, and the Hamiltonian of what the atoms' potential gives, with the orbitals that
    gave it."""
    parts = Parts(calculation, comm)
    functional, weights, model = (
        parts.functional,
        parts.plan.problem.sampling.weights,
        calculation.model,
    )
    levels = parts.levels()
    filled = fill(levels, weights, model).occupations * weights[:, None]
    spin = model.spin_components, model.spinor_size
    orbitals = Orbitals(
        parts.basis, parts.solver.kpoints, parts.bands.vectors, levels, filled, *spin
    )
    return parts, functional.hamiltonian(functional.measure(orbitals)), orbitals


def occupations(parts, hamiltonian):
    part = list(parts.functional.parts.values())[-1]
    return part.matrices(hamiltonian.state[part.name])


@pytest.mark.parametrize(
    ("projectors", "magmoms", "spin_orbit"),
    [("atomic", None, False), ("ortho-atomic", CANTED, True)],
)
def test_forces_and_stress_are_derivatives(projectors, magmoms, spin_orbit):
    assert_derivatives_match(
        with_u(
            magmoms,
            {"hubbard_projectors": projectors, "spin_orbit": spin_orbit},
            basis={"order": 3},
        )
    )


def test_no_u_gives_the_plain_result():
    zero, plain = (
        ground_state(alloy(model={"hubbard": {"Al-3p": 0, "Al-3s": 0}})),
        ground_state(alloy()),
    )
    assert zero.free_energy == pytest.approx(plain.free_energy, abs=1e-10)
    assert zero.forces == pytest.approx(plain.forces, abs=1e-6)
    (aluminium,) = zero.populations.hubbard_occupations
    assert 3 < aluminium < 4  # its own electrons, and some of lithium's


def test_the_energy_is_dudarevs_and_parallel_vectors_give_the_collinear_one():
    found = []
    for moments in ([1, -0.7], np.outer([1, -0.7], TURN[0])):
        kpoints = {"points": [GENERAL_K, -GENERAL_K]}  # only collinear spin implies the second
        parts, hamiltonian, orbitals = two_steps(
            with_u(moments, {"temperature": 0.01}, kpoints=kpoints)
        )
        levels = [
            np.sort(np.linalg.eigvalsh(spin_matrices(n)), None)
            for n in occupations(parts, hamiltonian)
        ]
        energy = sum(
            u / 2 * np.sum(x * (1 - x)) for u, x in zip([0.1, 0.2, 0.15], levels, strict=True)
        )
        assert parts.functional.energy_terms(hamiltonian, orbitals)["hubbard"] == pytest.approx(
            energy, abs=1e-12
        )
        found.append(np.concatenate(levels))
    assert found[0] == pytest.approx(found[1], abs=1e-5)
    assert found[0].min() >= 0 and found[0].max() <= 1


# A threefold axis and mirrors, which the mesh has too.
TRIANGLE = {
    "cell": 6.5 * np.eye(3),
    "symbols": ["Al"] * 3,
    "scaled_positions": 0.1 + 0.45 * np.eye(3),
}
SPLAYED = 0.7 * np.eye(3) + 0.1


@pytest.mark.filterwarnings("ignore:spin is off")
@pytest.mark.parametrize(
    ("magmoms", "spin_orbit"),
    [([1, -1, 0], False), (SPLAYED, False), (None, True), (SPLAYED, True)],
)
def test_symmetry_changes_nothing(magmoms, spin_orbit):
    model = {"hubbard": {"Al-3p": 0.2}, "spin_orbit": spin_orbit, "temperature": 0.01}
    found = []
    for symmetry in (True, False):
        kpoints = {"grid": [2, 2, 2], "shift": [0.5] * 3, "symmetry": symmetry}
        parts, hamiltonian, _ = two_steps(with_u(magmoms, model, TRIANGLE, kpoints=kpoints))
        found.append((len(parts.solver.found), np.array(occupations(parts, hamiltonian))))
    assert found[0][0] < found[1][0]
    assert found[0][1] == pytest.approx(found[1][1], abs=1e-5)


def test_a_shell_that_the_potential_lacks_is_refused():
    with pytest.raises(
        InputError,
        match=r"model.hubbard.Al-2p: .* hgh-lda-q3, has no 2p orbital; name one of 3s, 3p",
    ):
        ground_state(alloy(model={"hubbard": {"Al-2p": 0.1}}))


@pytest.mark.mpi
@pytest.mark.parametrize(("groups", "spread"), [(1, False), (1, True), (None, False)])
def test_ranks_agree(monkeypatch, groups, spread):
    found = []
    if spread:
        for name, value in (("SPREAD_SIZE", 0), ("SPREAD_RANKS", 2), ("_PANEL", 3)):
            monkeypatch.setattr(small, name, value)
    for comm, solver in ((MPI.COMM_WORLD, {"kpoint_groups": groups}), (MPI.COMM_SELF, {})):
        calculation = with_u([1, -0.7], solver=solver, kpoints={"points": [[0, 0, 0], GENERAL_K]})
        parts, hamiltonian, orbitals = two_steps(calculation, comm)
        figures = (
            *occupations(parts, hamiltonian),
            *parts.functional.forces_and_stress(hamiltonian, orbitals),
        )
        found.append(np.concatenate(figures, None))
    assert found[0] == pytest.approx(found[1], abs=1e-5)
