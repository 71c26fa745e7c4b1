"""Dispersion corrections: against Quantum ESPRESSO, finite differences, and what images and
supercells must do."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from crystals import alloy, deformed, random_direction, slope
from derivatives import assert_derivatives_match
from mpi4py import MPI

from pufe_mpi.errors import InputError
from pufe_mpi.mesh.placement import Derivatives
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.terms.dispersion import Dispersion

pytest.importorskip("dftd3")
dftd4 = pytest.importorskip("dftd4.interface")

METHODS = ("d3-bj", "d4")
HEXAGONAL = np.array([[4.64872627, 0, 0], [-2.32436313, 4.02591504, 0], [0, 0, 12.66116503]])
SITES = np.array([[0, 0, 0.25], [0, 0, 0.75], [1 / 3, 2 / 3, 0.25], [2 / 3, 1 / 3, 0.75]])
SHEET = Crystal(
    HEXAGONAL * 1.4,
    ("Al", "N"),
    np.array([[0, 0, -0.02], [0.3, 0.7, 0.03]]),
    pbc=(True, True, False),
)


def correction(crystal, method, comm=MPI.COMM_SELF, **changes):
    """The energy and its derivatives."""
    model = replace(alloy().model, crystal=crystal, xc="pbe", dispersion=method, **changes)
    term = Dispersion(SimpleNamespace(model=model, comm=comm))
    derivatives = Derivatives(np.zeros((len(crystal.symbols), 3)), np.zeros((3, 3)))
    term.add_derivatives(derivatives, None, None)
    return (
        term.evaluate({}, None).energy,
        comm.allreduce(derivatives.positions),
        comm.allreduce(derivatives.strain),
    )


def test_graphite_matches_quantum_espresso():
    # pw.x with vdw_corr = 'dft-d3', dftd3_version = 4 and dftd3_threebody = .false. prints it in
    # Ry.
    assert correction(Crystal(HEXAGONAL, ("C",) * 4, SITES), "d3-bj")[0] == pytest.approx(
        -0.04606507 / 2, abs=2e-7
    )


def test_the_term_reaches_forces_and_stress():
    assert_derivatives_match(
        alloy(model={"xc": "pbe", "dispersion": "d3-bj"}), force=2e-6, stress=2e-7
    )


@pytest.mark.parametrize("method", METHODS)
def test_derivatives_of_a_charged_sheet(method):
    (move, strain), (_, gradient, virial) = (
        random_direction(2),
        correction(SHEET, method, charge=0.2),
    )
    strain[2] = strain[:, 2] = 0

    def energy(move, strain):
        """For tiny steps: the libraries' sums end abruptly at their cutoffs."""
        return correction(deformed(SHEET, move, strain), method, charge=0.2)[0]

    assert np.vdot(gradient, move) == pytest.approx(
        slope(lambda h: energy(h * move, 0), 1e-6), rel=1e-4
    )
    assert np.vdot(virial, strain) == pytest.approx(
        slope(lambda h: energy(0 * move, h * strain), 1e-6), rel=1e-4
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_sheet_does_not_depend_on_its_cell(method):
    cell = SHEET.cell * [[2], [1], [3]] + [[0, 0, 0], [0, 0, 0], [1.0, 2.0, 0]]
    positions = np.vstack([SHEET.positions, SHEET.positions + SHEET.cell[0]])
    doubled = correction(
        Crystal(cell, SHEET.symbols * 2, positions @ np.linalg.inv(cell), pbc=SHEET.pbc), method
    )[0]
    assert doubled == pytest.approx(2 * correction(SHEET, method)[0], abs=3e-6)


def test_an_ion_has_no_images_and_d4_knows_its_charge():
    ion = Crystal(
        9 * np.eye(3), ("O", "H"), np.array([[0, 0, 0.1], [0, 0, -0.1]]), pbc=(False,) * 3
    )
    free = dftd4.DispersionModel(np.array([8, 1]), np.array([[0, 0, 0], [0, 0, 1.8]]), charge=-1.0)
    expected = free.get_dispersion(dftd4.DampingParam(method="pbe"), grad=False)["energy"]
    assert correction(ion, "d4", charge=-1.0)[0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_a_functional_without_parameters_is_refused(method):
    with pytest.raises(
        InputError, match=r'no parameters for model.xc = "lda".* pbe, .*b97-d, r2scan'
    ):
        alloy(model={"dispersion": method})


@pytest.mark.mpi
@pytest.mark.parametrize("method", METHODS)
def test_ranks_share_the_work(method):
    for shared, alone in zip(
        correction(SHEET, method, MPI.COMM_WORLD), correction(SHEET, method), strict=True
    ):
        assert shared == pytest.approx(alone, abs=1e-12)
