"""Band edges, in tight-binding models whose edges are known, and in graphene."""

from pathlib import Path

import numpy as np
import pytest
from crystals import TRICLINIC, ground_state
from mpi4py import MPI

from pufe_mpi.analysis.gaps import TOUCHING, Edges, search_edges
from pufe_mpi.analysis.spectra import Ground, density_of_states
from pufe_mpi.inputs.input import build_calculation
from pufe_mpi.model.lattice import integer_box

HONEYCOMB = np.array([[2.46, 0, 0], [1.23, 2.130422493309719, 0], [0, 0, 8]])  # Å


def searched(bands, cell, grid):
    """The gap between two `bands`, as a function of k (n, 3), from a start on `grid`."""

    def solve(kpoints):
        return Edges.of(kpoints, np.stack(bands(kpoints), 1)[None], np.array([1]))

    return search_edges(solve(integer_box(grid) / grid), solve, cell, np.array(grid) > 1).gap()


def test_the_gap_of_unequal_spins():
    levels = np.array([[[-3, -1, 4], [-2.5, 0, 5]], [[-2, 2, 6], [-1.5, 3, 7]]])
    gap = Edges.of(np.eye(3)[:2], levels, np.array([2, 1])).gap()
    assert (gap.valence_top, gap.conduction_bottom, gap.direct) == (0, 2, 4)
    assert (gap.valence_kpoint.argmax(), gap.conduction_kpoint.argmax()) == (1, 0)


@pytest.mark.parametrize("seed", range(5))
def test_edges_at_general_points_are_found(seed):
    top, bottom = np.random.default_rng(seed).uniform(-0.5, 0.5, (2, 3))
    hoppings = np.array([0.05, 0.01, 0.03])

    def bands(k):
        valence = (np.cos(2 * np.pi * (k - top)) - 1) @ hoppings
        return valence, 0.04 + (1 - np.cos(2 * np.pi * (k - bottom))) @ hoppings[::-1]

    assert searched(bands, TRICLINIC, (6, 6, 6)).width == pytest.approx(0.04, abs=TOUCHING)


@pytest.mark.parametrize("mass", [0, 0.002])
@pytest.mark.parametrize("third_bond", [1, 0.8, 1.3])
def test_a_dirac_cone_is_found_wherever_a_strain_moves_it(mass, third_bond):
    def bands(k):
        hopping = 0.1 * np.abs(third_bond + np.exp(2j * np.pi * k[:, :2]).sum(1))
        return -np.hypot(hopping, mass), np.hypot(hopping, mass)

    gap = searched(bands, HONEYCOMB / 0.529, (8, 8, 1))
    assert gap.width == pytest.approx(2 * mass, abs=TOUCHING)


def test_graphene_has_no_gap_on_a_grid_that_misses_k():
    structure = {"units": "angstrom", "cell": HONEYCOMB.tolist(), "symbols": ["C", "C"]}
    structure["scaled_positions"] = [[0, 0, 0.5], [1 / 3, 1 / 3, 0.5]]
    tables = {"structure": structure, "kpoints": {"grid": [4, 4, 1]}, "basis": {"accuracy": 3e-2}}
    solution = ground_state(build_calculation(tables, Path(), "graphene"), MPI.COMM_WORLD)
    assert solution.filling.gap > 0.05
    spectrum = density_of_states(Ground.of(solution), (4, 4, 1), 0.01, MPI.COMM_WORLD, window=1)
    assert spectrum.levels.gap is None
