from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from pufe_mpi.atom.pseudoatom import solve_atom
from pufe_mpi.atom.radial import RadialSpace
from pufe_mpi.errors import ConvergenceError
from pufe_mpi.potentials.library import builtin_names, load_potential
from pufe_mpi.potentials.pseudopotential import Pseudopotential

ESPRESSO = Path("/usr/share/espresso/pseudo")


def nucleus(symbol, charge):
    return Pseudopotential(symbol, "nucleus", "", charge, lambda r: -charge / r, 0.0, ())


def builtin_atom(symbol, name, **options):
    xc = "lda" if "lda" in name else "pbe"
    return solve_atom(load_potential(symbol, name, xc, Path()), xc, **options)


@pytest.mark.parametrize(
    ("symbol", "charge", "energy"),
    [("He", 2, -2.834836), ("Be", 4, -14.447209), ("Ne", 10, -128.233481)],
)
def test_all_electron_lda_energies_match_the_nist_tables(symbol, charge, energy):
    atom = solve_atom(nucleus(symbol, charge), "lda_x+lda_c_vwn", confined=False)
    assert atom.energy == pytest.approx(energy, abs=1e-6)


def test_all_electron_pbe_beryllium_matches_ld1():
    # Quantum ESPRESSO's ld1.x, rel=0; its energies at dx = 0.008 and 0.005 extrapolated in dx²
    atom = solve_atom(nucleus("Be", 4), "pbe", confined=False)
    assert atom.energy == pytest.approx(-14.629948, abs=1e-5)
    assert [orbital.energy for orbital in atom.orbitals] == pytest.approx(
        [-3.9026, -0.2061], abs=1e-4
    )


@pytest.mark.skipif(not ESPRESSO.is_dir(), reason="needs quantum-espresso-data")
@pytest.mark.parametrize(
    ("file", "xc", "energy", "rydberg_levels"),
    [  # from ld1.x, iswitch=2; the magnesium potential has a core correction
        ("Mg.pz-n-vbc.UPF", "lda", -1.007613, [-0.35115]),
        ("Si.pz-vbc.UPF", "lda", -3.744745, [-0.79663, -0.30705]),
    ],
)
def test_pseudo_atoms_match_ld1(file, xc, energy, rydberg_levels):
    atom = solve_atom(load_potential(file[:2], file, xc, ESPRESSO), xc, confined=False)
    assert atom.energy == pytest.approx(energy, abs=2e-5)
    assert [2 * orbital.energy for orbital in atom.orbitals] == pytest.approx(
        rydberg_levels, abs=4e-5
    )


def test_levels_are_derivatives_of_the_energy_with_a_gga_and_a_core():
    silicon = load_potential("Si", "gth-pbe-q4", "pbe", Path())

    def ion(extra):
        valence = ((3, 0, 1.5 - extra), (3, 1, 2.5 + extra))
        return solve_atom(
            replace(silicon, valence=valence, core_density=lambda r: np.exp(-2 * r**2)), "pbe"
        )

    s, p = ion(0.0).orbitals
    assert (ion(1e-3).energy - ion(-1e-3).energy) / 2e-3 == pytest.approx(
        p.energy - s.energy, abs=1e-6
    )


@pytest.mark.parametrize(
    ("symbol", "name"), [*builtin_names()[::16], ("Gd", "hgh-lda-q18"), ("Pr", "gth-pbe-q13")]
)
def test_built_in_atoms_are_neutral_bound_and_self_consistent(symbol, name):
    atom = builtin_atom(symbol, name)
    assert atom.space.weights @ (4 * np.pi * atom.space.r**2 * atom.density) == pytest.approx(
        atom.potential.charge
    )
    for orbital in atom.orbitals:
        assert orbital.energy < 0
        residual = (
            atom.hamiltonian(orbital.l) @ orbital.coefficients
            - orbital.energy * orbital.coefficients
        )
        assert np.abs(residual).max() < 1e-7


def test_channels_without_projectors_or_electrons_have_a_hamiltonian():
    atom = builtin_atom("Fe", "gth-pbe-q16")
    assert [orbital.label for orbital in atom.orbitals] == ["3s", "3p", "3d", "4s"]
    assert atom.nonlocal_matrix(2).any() and not atom.nonlocal_matrix(4).any()
    assert (
        0 < np.linalg.eigvalsh(atom.hamiltonian(4))[0] < np.linalg.eigvalsh(atom.hamiltonian(5))[0]
    )


def test_default_space_resolves_a_hard_potential():
    edges = RadialSpace().edges
    fine = RadialSpace(np.union1d(edges, (edges[1:] + edges[:-1]) / 2))
    reference = builtin_atom("Mg", "gth-pbe-q10", space=fine)
    assert builtin_atom("Mg", "gth-pbe-q10").energy == pytest.approx(reference.energy, abs=1e-7)


def test_confinement_raises_a_diffuse_atom_only_slightly():
    confined = builtin_atom("Na", "hgh-lda-q1")
    free = builtin_atom("Na", "hgh-lda-q1", confined=False)
    assert 0 < confined.energy - free.energy < 1e-4


def test_an_atom_that_cannot_bind_its_electrons_is_an_error():
    """Twenty-six electrons around a charge of six slosh between the well and the wall."""
    overfilled = replace(nucleus("Fe", 26), local=lambda r: -6 / r)
    with pytest.raises(ConvergenceError, match="isolated Fe atom did not converge"):
        solve_atom(overfilled, "lda", confined=False)


def test_a_meta_ggas_levels_are_nearly_the_derivatives_of_its_energy():
    """Its ripples and its tails are left out of the potential."""
    silicon = replace(load_potential("Si", "gth-pbe-q4", "pbe", Path()), core_radius=4.0)

    def ion(extra):
        valence = ((3, 0, 1.5 - extra), (3, 1, 2.5 + extra))
        return solve_atom(
            replace(silicon, valence=valence, core_density=lambda r: np.exp(-2 * r**2)), "r2scan"
        )

    s, p = ion(0.0).orbitals
    assert (ion(1e-3).energy - ion(-1e-3).energy) / 2e-3 == pytest.approx(
        p.energy - s.energy, abs=2e-4
    )
