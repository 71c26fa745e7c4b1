"""Checks forces and stress with no SCF run: they are the derivatives of E - Σ f ε <ψ|ψ> at any
fixed coefficients."""

import numpy as np
import pytest
from crystals import Parts, deformed, random_direction, slope, with_crystal

from pufe_mpi.kohn_sham.orbitals import Orbitals


def _orbitals(parts, origin, levels):
    """Those of `origin` in the functions of `parts`, with arbitrary occupations."""
    model = parts.plan.problem.model
    rescale = np.repeat(origin.basis.scale / parts.basis.scale, model.spinor_size)[:, None]
    vectors = {key: block * rescale for key, block in origin.bands.vectors.items()}
    weights = np.linspace(1, 0.05, levels.size).reshape(levels.shape) ** 2
    weights *= model.electrons / weights.sum()
    spin = model.spin_components, model.spinor_size
    return Orbitals(parts.basis, parts.plan.problem.kpoints, vectors, levels, weights, *spin)


def assert_derivatives_match(calculation, force=1e-6, stress=1e-7, plane=None, symmetric=False):
    """The strain is projected on `plane` (3, 3), if one is given."""
    crystal, origin = calculation.model.crystal, Parts(calculation)
    levels, (move, strain) = origin.levels(), random_direction(1, len(crystal.symbols))
    strain = strain if plane is None else plane @ strain @ plane

    if symmetric:  # along a direction that keeps the symmetry
        symmetry, cell = origin.plan.problem.sampling.symmetry, origin.plan.problem.crystal.cell
        move, strain = (
            symmetry.symmetrise_forces(move, cell),
            symmetry.symmetrise_stress(strain, cell),
        )

    def lagrangian(move, strain):
        parts = Parts(with_crystal(calculation, deformed(crystal, move, strain)), like=origin)
        functional, orbitals = parts.functional, _orbitals(parts, origin, levels)
        terms = functional.energy_terms(
            functional.hamiltonian(functional.measure(orbitals)), orbitals
        )
        return sum(terms.values()) - parts.basis.trace(
            orbitals.energy_density_matrix(), parts.basis.overlap
        )

    functional, orbitals = origin.functional, _orbitals(origin, origin, levels)
    forces, tensor = functional.forces_and_stress(
        functional.hamiltonian(functional.measure(orbitals)), orbitals
    )
    assert -np.vdot(forces, move) == pytest.approx(
        slope(lambda h: lagrangian(h * move, 0), 1e-4), abs=force
    )
    if stress:
        expected = slope(lambda h: lagrangian(0 * move, h * strain), 1e-4) / crystal.volume
        assert np.vdot(tensor, strain) == pytest.approx(expected, abs=stress)
