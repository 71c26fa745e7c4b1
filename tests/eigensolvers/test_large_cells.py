"""What only large cells use, with its thresholds lowered, against what small cells use."""

import numpy as np
import pytest
from crystals import GENERAL_K, TRICLINIC, Parts, alloy, ground_state
from mpi4py import MPI

from pufe_mpi.eigensolvers import preconditioner, slepc, small, sweeps
from pufe_mpi.kohn_sham import projectors

KPOINTS = [[0, 0, 0], [0.5, 0, 0.5], GENERAL_K]
CHAIN = {
    "cell": TRICLINIC * [[4], [1], [1]],
    "symbols": ["Al", "Li"],
    "scaled_positions": [[0.1, 0.13, 0.21], [0.6, 0.4, 0.9]],
}
pytestmark = pytest.mark.filterwarnings("ignore:spin is off")
ON_ANY_RANKS = pytest.mark.parametrize(
    "comm",
    [MPI.COMM_SELF, pytest.param(MPI.COMM_WORLD, marks=pytest.mark.mpi)],
    ids=["alone", "together"],
)


def chain(eigensolver, **model):
    solver = {"eigensolver": eigensolver, "kpoint_groups": 1, "bands": 6}
    return alloy(
        structure=CHAIN,
        basis={"mesh": [7, 2, 2]},
        kpoints={"points": KPOINTS[::2]},
        solver=solver,
        model=model,
    )


def pretend_large(monkeypatch):
    monkeypatch.setattr(projectors, "_FULLEST_SPARSE", 2.0)
    monkeypatch.setattr(preconditioner, "MOST_REMAINDERS", 0)
    monkeypatch.setattr(small, "SPREAD_RANKS", 2)
    monkeypatch.setattr(small, "_PANEL", 7)


@ON_ANY_RANKS
def test_the_ground_state_is_that_of_dense_matrices(monkeypatch, comm):
    monkeypatch.setattr(projectors, "_FULLEST_SPARSE", 0.0)
    expected = ground_state(chain("dense", temperature=0.05))
    pretend_large(monkeypatch)
    found = ground_state(chain("auto", temperature=0.05), comm)
    assert found.eigensolver == "sweeps"
    assert found.free_energy == pytest.approx(expected.free_energy, abs=1e-9)
    np.testing.assert_allclose(found.forces, expected.forces, atol=1e-5)
    np.testing.assert_allclose(found.stress, expected.stress, atol=1e-7)
    assert found.error.basis == pytest.approx(expected.error.basis, rel=1e-3)


def test_a_start_from_the_atoms_misses_no_level(monkeypatch):
    """In a cube, symmetry keeps some of the lowest levels out of the atoms' s and p orbitals."""
    cube = {"cell": 5.5 * np.eye(3), "scaled_positions": [[0, 0, 0], [0.5, 0.5, 0.5]]}
    pretend_large(monkeypatch)
    found, expected = (
        Parts(
            alloy(
                structure=cube,
                kpoints={"points": [[0.5] * 3]},
                solver={"eigensolver": name, "bands": 5},
            )
        ).levels()
        for name in ("auto", "dense")
    )
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.mpi
def test_a_rank_holds_only_the_projectors_that_reach_it(monkeypatch):
    places = [[0.05, 0.1, 0.2], [0.25, 0.6, 0.6], [0.55, 0.3, 0.2], [0.75, 0.8, 0.5]]
    long = {
        "cell": TRICLINIC * [[12], [1], [1]],
        "symbols": ["Al", "Li"] * 2,
        "scaled_positions": places,
    }

    def parts(eigensolver, comm):
        solver = {"eigensolver": eigensolver, "kpoint_groups": 1, "bands": 9}
        return Parts(
            alloy(
                structure=long,
                basis={"mesh": [20, 2, 2]},
                kpoints={"points": KPOINTS[:1]},
                solver=solver,
            ),
            comm,
        )

    monkeypatch.setattr(projectors, "_FULLEST_SPARSE", 0.0)
    expected = parts("dense", MPI.COMM_SELF).levels()
    pretend_large(monkeypatch)
    spread = parts("auto", MPI.COMM_WORLD)
    matrices = spread.matrices()
    own = matrices.low_rank[0].projectors
    assert min(MPI.COMM_WORLD.allgather(len(own.columns(np.zeros(3)).held))) < own.size
    np.testing.assert_allclose(spread.levels(matrices), expected, atol=1e-8)


@pytest.mark.mpi
@pytest.mark.parametrize("size", [1, 4, 5])
def test_scalapack_takes_rows_that_do_not_go_round(size):
    comm = MPI.COMM_WORLD
    matrix = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    own = small.Spread(comm).own(size)
    values, rows = slepc.eigh_by_rows(comm, matrix[own])
    np.testing.assert_allclose(values, 2 - 2 * np.cos(np.pi * np.arange(1, size + 1) / (size + 1)))
    np.testing.assert_allclose(
        matrix[own] @ np.vstack(comm.allgather(rows)), rows * values, atol=1e-12
    )


@pytest.mark.mpi
@pytest.mark.parametrize("scalar", [float, complex])
def test_spread_steps_are_those_of_one_rank(monkeypatch, scalar):
    """The same iterations lead to LAPACK's levels, of which some are degenerate."""
    comm = MPI.COMM_WORLD
    size = 90
    count = 11
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(2, size, size))
    if scalar is complex:
        noise = noise + 1j * rng.normal(size=noise.shape)
    factor = np.eye(size) + 0.03 * noise[0]
    levels = np.arange(size) // 2 * 0.1
    h = factor * levels @ factor.conj().T
    s = factor @ factor.conj().T
    inverse = np.linalg.inv(h + s)
    own = np.array_split(np.arange(size), comm.size)[comm.rank]

    def times(matrix, block):
        return (matrix[own] @ np.vstack(comm.allgather(block))).astype(block.dtype)

    def solve():
        operators = lambda x: (times(h, x), times(s, x)), lambda x: times(inverse, x)
        request = sweeps.Request(np.ones(count), tolerance=1e-9, limit=80, comm=comm)
        return sweeps.sweep(*operators, noise[1, own, : count + 2], request)

    whole = solve()
    pretend_large(monkeypatch)
    monkeypatch.setattr(small, "SPREAD_SIZE", 0)
    assert small.is_spread(count, comm)
    spread = solve()
    vectors = np.vstack(comm.allgather(spread.vectors))
    np.testing.assert_allclose(spread.energies, levels[:count], atol=1e-8)
    np.testing.assert_allclose(vectors.conj().T @ s @ vectors, np.eye(count), atol=1e-7)
    assert abs(spread.iterations - whole.iterations) <= 2


@pytest.mark.parametrize("kpoint", KPOINTS)
@pytest.mark.parametrize("most", [0, 1000])
def test_the_preconditioner_of_one_atom_is_the_inverse(monkeypatch, kpoint, most):
    monkeypatch.setattr(preconditioner, "MOST_REMAINDERS", most)
    one = {"symbols": ["Al"], "scaled_positions": [[0.07, 0.13, 0.21]]}
    basis = {"mesh": [4, 3, 2], "quadrature_tolerance": 1e-6}
    parts = Parts(alloy(structure=one, model={"pseudopotentials": None}, basis=basis))
    kpoint = np.array(kpoint)
    matrix = parts.matrix(parts.basis.kinetic + preconditioner.SHIFT * parts.basis.overlap, kpoint)
    matrix = matrix if abs(matrix.imag).max() > 1e-12 else matrix.real.copy()
    inverse = preconditioner.Preconditioners(parts.basis, None).at(kpoint)
    np.testing.assert_allclose(np.linalg.eigvals(inverse(matrix)), 1, atol=0.02)
