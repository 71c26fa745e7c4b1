"""Sums over the atoms, with their faint tails interpolated, against the plain sums."""

from types import SimpleNamespace

import numpy as np
from crystals import TRICLINIC, graded_grid

from pufe_mpi.kernels.spline import knots, spherical
from pufe_mpi.mesh.placement import Derivatives, Superposition
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.shortcuts.faint_tails import WithFaintTails


def test_faint_tails_keep_the_values_and_their_derivatives():
    r, grid = knots(10.0), graded_grid(TRICLINIC, (3, 2, 3), 11)
    crystal = Crystal(TRICLINIC, ("A", "A"), np.array([[0.1, 0.2, 0.3], [0.6, 0.4, 0.9]]))
    core, tail = np.exp(-(r**2)), 1e-6 * (1 - (r / 10) ** 2) ** 4
    weights, found = np.random.default_rng(0).random((1, grid.size)), []
    for samples, faint in ((core + tail, 2e-6), (core + tail, 0.0), (core, 0.0)):
        shells = {"A": [spherical(samples)]}
        if faint:
            atoms = WithFaintTails(SimpleNamespace(grid=grid, crystal=crystal), shells, faint)
        else:
            atoms = Superposition(grid, crystal, shells)
        atoms.add_derivatives(
            derivatives := Derivatives(np.zeros((2, 3)), np.zeros((3, 3))), weights
        )
        found.append((atoms.values(), derivatives.positions, derivatives.strain))
    for interpolated, exact, without in zip(*found, strict=True):
        assert 0 < np.abs(interpolated - exact).max() < 1e-2 * np.abs(without - exact).max()
