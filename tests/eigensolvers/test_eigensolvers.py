"""Every eigensolver finds the levels that LAPACK does, each copy of a degenerate one included."""

from functools import cache

import numpy as np
import pytest
from crystals import BASES, GENERAL_K, Parts, alloy, ground_state
from mpi4py import MPI

from pufe_mpi.kohn_sham.operators import Matrices

CRYSTALS = {
    "tied": {},
    "local": {"basis": BASES["local"]},
    # The mesh has the whole cubic group, so levels at Γ and R come in exact twos and threes.
    "cubic": {
        "structure": {"cell": 5.5 * np.eye(3), "scaled_positions": [[0, 0, 0], [0.5, 0.5, 0.5]]},
        "basis": {"order": 4},
        "kpoints": {"points": [[0, 0, 0], [0.5, 0.5, 0.5], GENERAL_K]},
    },
}


def levels(crystal, comm=MPI.COMM_SELF, **solver):
    return Parts(alloy(**CRYSTALS[crystal], solver={"bands": 9} | solver), comm).levels()


@cache
def lapack_levels(crystal):
    return levels(crystal, eigensolver="dense")


def test_the_cubic_crystal_has_threefold_levels():
    for found in lapack_levels("cubic")[0, :2]:
        assert (found[2:] - found[:-2]).min() < 1e-10


@pytest.mark.parametrize("eigensolver", ["auto", "lobpcg", "shift-invert"])
@pytest.mark.parametrize("crystal", CRYSTALS)
def test_each_finds_lapacks_levels(crystal, eigensolver):
    np.testing.assert_allclose(
        levels(crystal, eigensolver=eigensolver), lapack_levels(crystal), atol=1e-8
    )


@pytest.mark.parametrize("eigensolver", ["lobpcg", "shift-invert"])
@pytest.mark.parametrize("bands", [7, 19])
def test_no_copy_of_a_free_electron_level_is_missed(eigensolver, bands):
    """In a cube, G = 0 is followed by six waves of one energy and then twelve. Helium has no
    projectors."""
    helium = {"cell": 2 * np.pi * np.eye(3), "symbols": ["He"], "scaled_positions": [[0, 0, 0]]}
    parts = Parts(
        alloy(
            structure=helium,
            model={"pseudopotentials": None},
            kpoints={"points": [[0, 0, 0]]},
            basis=BASES["none"] | {"mesh": [4, 4, 4], "quadrature_tolerance": 0.1},
            solver={"eigensolver": eigensolver, "bands": bands},
        )
    )
    expected = np.repeat([0, 0.5, 1], [1, 6, 12])[:bands]
    np.testing.assert_allclose(
        parts.levels(Matrices(parts.basis.kinetic[None]))[0, 0], expected, atol=0.01
    )


@pytest.mark.mpi
@pytest.mark.parametrize("eigensolver", ["auto", "lobpcg", "shift-invert"])
@pytest.mark.parametrize("crystal", ["local", "cubic"])
def test_and_so_it_does_in_distributed_matrices(crystal, eigensolver):
    found = levels(crystal, MPI.COMM_WORLD, eigensolver=eigensolver, kpoint_groups=1)
    np.testing.assert_allclose(found, lapack_levels(crystal), atol=1e-8)


def test_the_ground_state_does_not_depend_on_the_eigensolver():
    dense, *others = (
        ground_state(alloy(solver={"eigensolver": name}))
        for name in ("dense", "lobpcg", "shift-invert")
    )
    for other in others:
        assert other.free_energy == pytest.approx(dense.free_energy, abs=1e-9)
        np.testing.assert_allclose(other.forces, dense.forces, atol=1e-5)
