"""Operators that are applied, terms that see the orbitals, and the terms' second derivatives."""

import numpy as np
import pytest
from crystals import Parts, alloy, ground_state

from pufe_mpi.kohn_sham.operators import DivAGrad, KineticEnergy, Local, Operator
from pufe_mpi.kohn_sham.state import combination
from pufe_mpi.kohn_sham.term import Contribution, Term
from pufe_mpi.terms import TERMS

HUBBARD = {"hubbard": {"Al-3p": 0.1}}
MODELS = {
    "lda": {},
    "pbe-spin-u": {"structure": {"magmoms": [1, 0.5]}, "model": HUBBARD | {"xc": "pbe"}},
    "vector-moments": {"structure": {"magmoms": [[0.6, 0, 0.4], [0, 0.3, 0.2]]}, "model": HUBBARD},
    "meta-gga": {"model": {"xc": "r2scan"}},
}


def solved(name):
    """Some parts, and two sets of their orbitals that hold the same number of electrons."""
    parts = Parts(alloy(**MODELS[name]))
    levels = parts.levels()
    weights = np.linspace(1, 0.3, levels.size).reshape(levels.shape)
    return parts, [parts.orbitals(4 * each / each.sum()) for each in (weights, weights**2)]


@pytest.mark.parametrize("name", ["pbe-spin-u", "vector-moments"])
def test_applying_an_operator_gives_its_expectation(name):
    parts, (orbitals, _) = solved(name)
    hamiltonian = parts.functional.hamiltonian(parts.functional.first_state())
    field = np.random.default_rng(0).normal(size=hamiltonian.operators.potential.shape)
    low_rank = hamiltonian.operators.low_rank
    assert len(low_rank) == 2
    for operator in (KineticEnergy(), Local(field), DivAGrad(field), *low_rank):
        found = 0.0
        for key, images in operator.apply(orbitals).items():
            by_band = np.einsum("ij,ij->j", orbitals.vectors[key].conj(), images).real
            found += by_band[: orbitals.weights.shape[2]] @ orbitals.weights[key]
        assert found == pytest.approx(operator.expectation(orbitals), rel=1e-8, abs=1e-10)


def test_an_operator_that_cannot_join_a_hamiltonian_cannot_be_made():
    class Unknown(Operator):
        def expectation(self, orbitals):
            return 0.0

    with pytest.raises(TypeError, match="add_to"):
        Unknown()


@pytest.mark.parametrize("name", MODELS)
def test_the_kernel_is_the_second_derivative_of_the_energy(name):
    parts, orbitals = solved(name)
    functional = parts.functional
    first, second = map(functional.measure, orbitals)
    change = combination([-1, 1], [first, second])

    def energy(step):
        hamiltonian = functional.hamiltonian(combination([1, step], [first, change]))
        return sum(each.energy for each in hamiltonian.contributions)

    kernel = functional.kernel(functional.hamiltonian(first), change)
    operators = [Local(kernel.potential), *kernel.low_rank]
    if kernel.slope_weights is not None:
        operators.append(DivAGrad(kernel.slope_weights))
    found = sum(op.expectation(orbitals[1]) - op.expectation(orbitals[0]) for op in operators)
    expected = (energy(0.01) - 2 * energy(0) + energy(-0.01)) / 0.01**2
    assert abs(expected) > 1e-4 and found == pytest.approx(expected, rel=1e-3)


class OfTheState(Term):
    """E = ½ ∫ n²."""

    name = "contact"

    def evaluate(self, state, orbitals):
        density = state["density"]
        return Contribution(self.system.grid.integrate(density**2) / 2, {"density": density})

    def add_derivatives(self, derivatives, contribution, orbitals):
        """No test asks for them."""


class OfTheOrbitals(OfTheState):
    """The same, as an operator that is made from the last orbitals, less its double counting."""

    needs_orbitals = True

    def evaluate(self, state, orbitals):
        if orbitals is None:
            return Contribution()
        density = orbitals.densities[:1]
        return Contribution(-self.system.grid.integrate(density**2) / 2, operators=[Local(density)])


def test_a_term_may_be_made_from_the_orbitals(monkeypatch):
    calculation = alloy(kpoints={"grid": [3, 2, 2]}, output={"forces": False, "stress": False})
    energies = []
    for added in ([], [OfTheState], [OfTheOrbitals]):
        monkeypatch.setattr("pufe_mpi.scf.functional.TERMS", [*TERMS, *added])
        energies.append(ground_state(calculation).free_energy)
    assert energies[1] > energies[0] + 0.01
    assert energies[2] == pytest.approx(energies[1], abs=1e-8)


def test_a_term_with_no_second_derivative_says_so(monkeypatch):
    monkeypatch.setattr("pufe_mpi.scf.functional.TERMS", [*TERMS, OfTheState])
    functional = Parts(alloy()).functional
    state = functional.first_state()
    with pytest.raises(NotImplementedError, match="contact"):
        functional.kernel(functional.hamiltonian(state), state)
