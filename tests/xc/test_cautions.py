from pathlib import Path

import pytest
from crystals import Parts, alloy
from mpi4py import MPI

from pufe_mpi import solve
from pufe_mpi.errors import PufeWarning
from pufe_mpi.inputs.calculation import build_calculation
from pufe_mpi.storage.log import Log
from pufe_mpi.xc import cautions as module
from pufe_mpi.xc.cautions import cautions
from pufe_mpi.xc.names import SHORT_NAMES


@pytest.mark.parametrize(
    ("name", "missing"),
    [
        ("gga_xc_beefvdw", "nonlocal correlation"),
        ("gga_x_optb88_vdw+lda_c_pw", "nonlocal correlation"),
        ("gga_x_c09x+lda_c_pw", "nonlocal correlation"),
        ("xc_gga_x_lv_rpw86+lda_c_pw", "nonlocal correlation"),
        ("mgga_x_mbeefvdw+gga_c_pbe_sol", "nonlocal correlation"),
        ("gga_xc_b97_d", "dispersion correction"),
        ("gga_xc_oblyp_d", "dispersion correction"),
        ("lda_x_erf+lda_c_pw", "long-range part is missing"),
        ("lda_x_yukawa+lda_c_pw", "long-range part is missing"),
        ("gga_x_hjs_pbe+gga_c_pbe", "long-range part is missing"),
        ("gga_x_pbe+gga_c_bmk", "exact exchange"),
        ("mgga_x_m06_l+mgga_c_m06_2x", "exact exchange"),
        ("lda_x_rae+lda_c_pw", "number of electrons"),
        ("gga_x_pbe", "correlation is missing"),
        ("lda_c_pw", "exchange is missing"),
        ("gga_x_gam+gga_c_gam", "in development"),
    ],
)
def test_part_of_a_method_is_told_what_it_lacks(name, missing):
    (caution,) = cautions(name)
    assert missing in caution and name in caution


@pytest.mark.parametrize("name", ["lda", "lda_xc_teter93", "gga_x_wpbeh+gga_c_pbe", *SHORT_NAMES])
def test_whole_methods_get_no_caution(name):
    assert cautions(name, "d3-bj" if name == "b97-d" else None, "cold", 2) == []


def test_only_fermi_dirac_smearing_is_a_temperature():
    assert cautions("lda_xc_gdsmfb") == cautions("lda_xc_gdsmfb", smearing="none") == []
    assert "T = 0" in cautions("lda_xc_gdsmfb", smearing="gaussian")[0]


@pytest.mark.parametrize(("version", "count"), [("5.2.3", 1), ("7.0.0", 0)])
def test_functionals_that_libxc_has_revised(version, count, monkeypatch):
    monkeypatch.setattr(module, "libxc_version", lambda: version)
    assert len(cautions("gga_x_lag+lda_c_pw")) == len(cautions("lda_xc_ksdt", spins=2)) == count
    assert cautions("lda_xc_ksdt") == []


def test_an_input_gets_its_caution_once():
    structure = {
        "units": "bohr",
        "cell": [[5, 0, 0], [0, 5, 0], [0, 0, 5]],
        "symbols": ["He"],
        "positions": [[0, 0, 0]],
    }
    with pytest.warns(PufeWarning) as given:
        build_calculation({"structure": structure, "model": {"xc": "lda_x"}}, Path(), "input")
    assert sum("correlation is missing" in str(warning.message) for warning in given) == 1


def test_a_caution_reaches_the_log_and_the_result(capsys):
    with pytest.warns(PufeWarning):
        calculation = alloy(
            model={"xc": "lda_x"},
            solver={"tolerance": 1.0e-2},
            output={"forces": False, "stress": False},
        )
        result = solve(calculation, MPI.COMM_SELF)
    Log(MPI.COMM_SELF).header(calculation)
    assert "correlation is missing" in capsys.readouterr().out
    assert sum("correlation is missing" in warning for warning in result["warnings"]) == 1


def test_a_smearing_that_is_no_temperature_leaves_the_functional_cold():
    def energy(**model):
        functional = Parts(alloy(model={"xc": "lda_xc_gdsmfb"} | model)).functional
        return functional.hamiltonian(functional.first_state()).offset

    with pytest.warns(PufeWarning, match="T = 0"):
        assert energy(smearing="gaussian") == pytest.approx(
            energy(smearing="cold", temperature=0.04), abs=1e-9
        )
