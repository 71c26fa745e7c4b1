"""Charged cells and open boundaries: their derivatives, and the zero of a periodic cell's
potential."""

import numpy as np
import pytest
from crystals import TRICLINIC, Parts, alloy, ground_state
from derivatives import assert_derivatives_match
from scipy.special import erfc

from pufe_mpi.model.lattice import atoms_near, integer_box

OPEN = {"vacuum": 5.0, "poisson_order": 6}
TALL = {
    "cell": TRICLINIC * [[1], [4], [1]],
    "scaled_positions": [[0.07, 0.03, 0.21], [0.59, 0.16, 0.63]],
}
WIDE = {"cell": 4 * TRICLINIC, "scaled_positions": [[0.02, 0.03, 0.05], [0.15, 0.16, 0.16]]}


def test_derivatives_of_a_charged_cell():
    assert_derivatives_match(alloy(model={"charge": 2}))


def test_derivatives_of_a_slab():
    structure = TALL | {"pbc": [True, False, True]}
    calculation = alloy(
        structure=structure, model={"coulomb": "slab"}, basis=OPEN | {"mesh": [2, 3, 2]}
    )
    normal = np.cross(TRICLINIC[0], TRICLINIC[2])
    assert_derivatives_match(
        calculation, plane=np.eye(3) - np.outer(normal, normal) / (normal @ normal)
    )


def test_forces_of_an_ion():
    model, structure = {"coulomb": "isolated", "charge": 2}, WIDE | {"pbc": [False] * 3}
    assert_derivatives_match(
        alloy(structure=structure, model=model, basis=OPEN, kpoints={"grid": [1] * 3}), stress=0
    )


def test_the_fermi_level_is_the_slope_of_the_free_energy_on_both_sides_of_neutrality():
    """Janak's theorem, by the trapezoidal rule."""
    neutral = ground_state(alloy())
    for charge in (-0.01, 0.01):
        charged = ground_state(alloy(model={"charge": charge}))
        levels = [each.filling.fermi_level for each in (neutral, charged)]
        assert (neutral.free_energy - charged.free_energy) / charge == pytest.approx(
            np.mean(levels), abs=2e-5
        )


@pytest.mark.parametrize("charge", [0, 1.5])
def test_a_uniform_density_has_the_planewave_energy_and_mean_potential(charge):
    """Ewald's energy of the ions in a background, and the electrons' share of each ∫ (V_loc + Z /
    r)."""
    basis = {"poisson_order": 12, "quadrature_tolerance": 1e-7}
    parts = Parts(alloy(model={"charge": charge}, basis=basis))
    system, functional = parts.functional.system, parts.functional
    crystal, potentials = (
        system.crystal,
        [system.model.potentials[symbol] for symbol in system.crystal.symbols],
    )
    charges, volume, r = (
        np.array([each.charge for each in potentials]),
        crystal.volume,
        np.linspace(1e-9, 9, 9001),
    )
    alpha = sum(
        np.trapz(4 * np.pi * r * (r * each.local(r) + each.charge), r) for each in potentials
    )
    first, second, vectors = atoms_near(
        crystal.cell, crystal.scaled_positions, crystal.scaled_positions, 12.0
    )
    distances = np.where(vectors.any(1), np.linalg.norm(vectors, axis=1), np.inf)
    waves = (
        2
        * np.pi
        * np.delete(integer_box([13] * 3) - 6, 13**3 // 2, 0)
        @ np.linalg.inv(crystal.cell).T
    )
    g2, factors = (waves**2).sum(1), np.abs(np.exp(1j * waves @ crystal.positions.T) @ charges) ** 2
    ewald = np.sum(charges[first] * charges[second] * erfc(distances / 2) / distances) / 2
    ewald += (
        2 * np.pi / volume * (factors @ (np.exp(-g2) / g2) - charges.sum() ** 2)
        - charges @ charges / 2 / np.pi**0.5
    )

    density = np.full((1, system.grid.size), (4 - charge) / volume)
    hamiltonian = functional.hamiltonian({"density": density})

    own = [
        each
        for term, each in zip(functional.terms, hamiltonian.contributions, strict=True)
        if term.name == "electrostatic"
    ]
    local = sum(
        system.grid.integrate(operator.values * density)
        for each in own
        for operator in each.operators
    )
    assert local + sum(each.energy for each in own) == pytest.approx(
        ewald + (4 - charge) * alpha / volume, abs=2e-6
    )
    mean = system.grid.integrate(functional.potential_of("electrostatic", hamiltonian)) / volume
    assert mean == pytest.approx(alpha / volume, abs=1e-6)
