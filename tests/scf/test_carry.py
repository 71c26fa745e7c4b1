"""Orbitals that are carried into another geometry, basis or set of ranks are the same functions."""

from dataclasses import replace

import numpy as np
import pytest
from crystals import BASES, GENERAL_K, Parts, alloy, deformed, with_crystal
from mpi4py import MPI

from pufe_mpi.eigensolvers.preconditioner import Preconditioners
from pufe_mpi.errors import InputError
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.kohn_sham.carry import carry
from pufe_mpi.kohn_sham.stored_orbitals import StoredOrbitals
from pufe_mpi.parallel import summed
from pufe_mpi.storage.orbitals import read_orbitals, write_orbitals

KPOINTS = {"points": [GENERAL_K, [0.5, 0, 0.5], [0, 0, 0]]}
FINE = {"order": 4, "quadrature_tolerance": 1e-6, "orbital_tolerance": 1e-4}
WORLD = MPI.COMM_WORLD


def solved(calculation, comm=MPI.COMM_SELF):
    """The levels in the free atoms' potential, and their orbitals."""
    parts = Parts(calculation, comm)
    levels = parts.levels()
    return levels, StoredOrbitals.of(parts.orbitals(np.ones_like(levels)))


def quotients(stored, calculation, comm=MPI.COMM_SELF):
    """⟨H⟩ / ⟨S⟩ and ⟨S⟩ of each orbital, once it is carried to the calculation's functions."""
    parts = Parts(calculation, comm)
    solver, matrices = parts.solver, parts.matrices()
    guesses = carry(stored, parts.functional.system, {k: solver.kpoints[k] for k in solver.own})
    found = np.zeros((2, 1, len(solver.kpoints), solver.bands))
    for k in solver.own:
        kpoint = solver.kpoints[k]
        inverse = Preconditioners(parts.basis, solver._resources).at(kpoint)
        vectors = guesses[0, k](inverse)[:, : solver.bands]
        (problem,) = matrices.eigenproblems(parts.basis, kpoint, 1, solver.spinor_size)
        images = problem.apply(np.ascontiguousarray(vectors))
        found[:, 0, k] = [np.einsum("ij,ij->j", vectors.conj(), each).real for each in images]
    energies, norms = summed(comm, found)
    return energies / norms, norms


def test_an_atom_that_crosses_a_wall_takes_its_coefficients_along():
    """It leaves its element and the cell, so that rows are reordered and Bloch phases change."""
    places = np.array([[1e-4, 0.13, 0.21], [0.59, 0.5 - 1e-4, 0.63]])
    before, after = (
        alloy(structure={"scaled_positions": places + move}, kpoints=KPOINTS, basis=FINE)
        for move in (0, np.array([[-2e-4, 0, 0], [0, 2e-4, 0]]))
    )
    levels, stored = solved(before)
    assert not np.array_equal(stored.numbers, Parts(after).basis.rows.own_numbers)
    energies, norms = quotients(stored, after)
    np.testing.assert_allclose(energies, levels, atol=2e-4)
    np.testing.assert_allclose(norms, 1, atol=2e-3)


def test_polynomials_are_the_same_on_a_mesh_that_holds_them():
    coarse = BASES["none"] | {"mesh": [1, 2, 2], "quadrature_tolerance": 1e-7}
    levels, stored = solved(alloy(kpoints=KPOINTS, basis=coarse))
    finer = coarse | {"mesh": [3, 2, 4], "order": 4}
    energies, norms = quotients(stored, alloy(kpoints=KPOINTS, basis=finer))
    np.testing.assert_allclose(norms, 1, atol=1e-6)
    np.testing.assert_allclose(energies, levels, atol=1e-4)


@pytest.mark.parametrize("model", [{}, {"spin_orbit": True}])
@pytest.mark.parametrize("comm", [MPI.COMM_SELF, pytest.param(WORLD, marks=pytest.mark.mpi)])
def test_orbitals_are_projected_into_other_enrichments_on_another_mesh(model, comm):
    changes = {"kpoints": KPOINTS, "model": model, "solver": {"kpoint_groups": 1}}
    levels, stored = solved(alloy(**changes, basis=FINE), comm)
    finer = FINE | {"mesh": [3, 3, 3], "order": 5, "orbital_tolerance": 1e-5}
    energies, norms = quotients(stored, alloy(**changes, basis=finer), comm)
    np.testing.assert_allclose(norms, 1, atol=1e-2)  # the meshes do not nest
    np.testing.assert_allclose(energies, levels, atol=2e-3)


@pytest.mark.parametrize("kind", ["tied", "local"])
@pytest.mark.parametrize("comm", [MPI.COMM_SELF, pytest.param(WORLD, marks=pytest.mark.mpi)])
def test_saved_orbitals_open_on_other_ranks(kind, comm, tmp_path):
    path = comm.bcast(tmp_path) / "orbitals.h5"
    calculation = alloy(kpoints=KPOINTS, basis=BASES[kind], solver={"eigensolver": "lobpcg"})
    by_kpoint, by_row = (
        replace(calculation, solver=replace(calculation.solver, kpoint_groups=groups))
        for groups in (comm.size, 1)
    )
    levels, stored = solved(by_kpoint, comm)
    write_orbitals(path, stored, comm)
    for ranks in (comm, MPI.COMM_SELF):
        energies, norms = quotients(read_orbitals(path, ranks), by_row, ranks)
        np.testing.assert_allclose(energies, levels, atol=1e-8)
        np.testing.assert_allclose(norms, 1, atol=1e-6)


def test_damaged_coefficients_are_noticed(tmp_path):
    import h5py

    path = tmp_path / "orbitals.h5"
    write_orbitals(path, solved(alloy())[1], MPI.COMM_SELF)
    with h5py.File(path, "r+") as file:
        file["values"][7] += 0.1
    with pytest.raises(InputError, match="orbitals.h5.*damaged; delete it"):
        read_orbitals(path, MPI.COMM_SELF)


def test_a_moved_crystal_keeps_its_frame_and_gives_what_a_fresh_solver_does():
    calculation = alloy(basis=FINE)
    move = np.array([[0.02, 0, 0], [0, -0.01, 0.01]])
    moved = with_crystal(calculation, deformed(calculation.model.crystal, move, 0))
    solver = GroundStateSolver(MPI.COMM_SELF)
    first, second = solver.solve(calculation), solver.solve(moved)
    fresh = GroundStateSolver(MPI.COMM_SELF).solve(moved)
    assert second.plan.layout is first.plan.layout
    assert second.eigensolver_iterations < fresh.eigensolver_iterations
    assert second.free_energy == pytest.approx(fresh.free_energy, abs=2e-6)
    np.testing.assert_allclose(second.forces, fresh.forces, atol=2e-5)
