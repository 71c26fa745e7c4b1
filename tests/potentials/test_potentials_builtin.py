"""The built-in tables, their names, and valence configurations."""

import dataclasses
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.potentials.configurations import valence_shells
from pufe_mpi.potentials.gth import coupling_from_diagonal
from pufe_mpi.potentials.library import builtin_names, load_potential
from pufe_mpi.potentials.pseudopotential import Channel
from pufe_mpi.reading.elements import SYMBOLS, atomic_number
from pufe_mpi.xc.names import functional_of_abinit, functional_of_input, functional_of_label


def builtin(symbol, name):
    return load_potential(symbol, name, name[4:7].lower(), Path())


def spelled(shells):
    return " ".join(f"{n}{'spdf'[l]}{electrons:g}" for n, l, electrons in shells)


def test_elements():
    numbers = [atomic_number(symbol) for symbol in ("H", "fe", "CE", "Rn", "Og")]
    assert numbers == [1, 26, 58, 86, 118]
    with pytest.raises(InputError, match="not a chemical element"):
        atomic_number("X")


@pytest.mark.parametrize("family", ["hgh-lda", "gth-pbe"])
def test_family_covers_hydrogen_to_radon(family):
    assert {symbol for symbol, name in builtin_names() if name.startswith(family)} >= set(
        SYMBOLS[1:87]
    )


def test_every_potential_is_normalised_neutral_and_within_its_radii():
    r = np.linspace(0, 16, 1601)
    potentials = [builtin(symbol, name) for symbol, name in builtin_names()]
    assert len({potential.fingerprint for potential in potentials}) == len(potentials)
    for potential in potentials:
        assert (
            sum(shell[2] for shell in potential.valence)
            == potential.charge
            == int(potential.name.split("q")[1])
        )
        outside = potential.local_radius + r[:200]
        assert np.abs(outside * potential.local(outside) / potential.charge + 1).max() <= 1e-8
        for channel in potential.channels:
            for projector in channel.projectors:
                values = projector(r)
                assert np.sum((r * values) ** 2) * r[1] == pytest.approx(1, abs=1e-10)
                assert values[r >= channel.radius].max() <= 1e-8 * values.max()


def test_silicon_has_the_published_numbers():
    """Table I of Hartwigsen, Goedecker and Hutter."""
    silicon = builtin("si", "HGH-LDA-Q4")
    assert silicon.local(np.zeros(1))[0] == pytest.approx(
        -4 * math.sqrt(2 / math.pi) / 0.44 - 7.336103
    )
    h12 = -math.sqrt(3 / 5) / 2 * 3.258196
    np.testing.assert_allclose(silicon.channels[0].coupling, [[5.906928, h12], [h12, 3.258196]])
    np.testing.assert_allclose(silicon.channels[1].coupling, [[2.727013]])


@pytest.mark.parametrize(
    ("l", "ratios"),
    [
        (0, (-math.sqrt(3 / 5) / 2, math.sqrt(5 / 21) / 2, -math.sqrt(100 / 63) / 2)),
        (1, (-math.sqrt(5 / 7) / 2, math.sqrt(35 / 11) / 6, -14 / 6 / math.sqrt(11))),
        (2, (-math.sqrt(7 / 9) / 2, math.sqrt(63 / 143) / 2, -9 / math.sqrt(143))),
    ],
)
def test_off_diagonal_relations_of_the_paper(l, ratios):
    h = coupling_from_diagonal(l, [5.0, 2.0, 3.0])
    assert (h[0, 1] / 2, h[0, 2] / 3, h[1, 2] / 3) == pytest.approx(ratios)


def test_default_suits_the_functional_and_is_semicore():
    assert load_potential("Li", None, "lda", Path()).name == "hgh-lda-q3"
    assert load_potential("Fe", None, "lda_x+lda_c_pw", Path()).name == "hgh-lda-q16"
    assert load_potential("Mg", None, "gga_x_pbe+gga_c_pbe", Path()).name == "gth-pbe-q10"


def test_another_functional_gets_a_warning():
    with pytest.warns(PufeWarning, match="made for lda"):
        load_potential("Si", "hgh-lda", "pbe", Path())


def test_spellings_of_functionals():
    assert {
        functional_of_label("SLA  PZ NOGX NOGC"),
        functional_of_abinit(-1012),
        functional_of_abinit(2),
    } == {"lda"}
    assert {
        functional_of_label("SLA PW PBX PBC"),
        functional_of_abinit(-101130),
        functional_of_abinit(11),
    } == {"pbe"}
    assert functional_of_label("SLA LYP B88 BLYP") == functional_of_input("gga_x_b88+gga_c_lyp")
    assert functional_of_label("SLA PW PSX PSC") == functional_of_abinit(-116133) == "pbesol"


def test_unknown_valence_lists_those_there_are():
    with pytest.raises(InputError, match="hgh-lda-q16, hgh-lda-q8"):
        builtin("Fe", "hgh-lda-q14")
    with pytest.raises(InputError, match="for Pu; use a potential file"):
        load_potential("Pu", None, "lda", Path())


def test_builtin_potentials_need_no_scipy():
    code = (
        "import sys, pathlib, pufe_mpi.potentials.library as library\n"
        "library.load_potential('Ce', None, 'lda', pathlib.Path())\n"
        "assert 'scipy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("symbol", "charge", "binds_f", "expected"),
    [
        ("Fe", 8, False, "3d6 4s2"),
        ("Fe", 14, False, "3p6 3d6 4s2"),
        ("Cu", 1, False, "4s1"),
        ("Ga", 3, False, "4s2 4p1"),
        ("Pd", 18, False, "4s2 4p6 4d10"),
        ("Ce", 12, True, "4f1 5s2 5p6 5d1 6s2"),
        ("Nd", 11, False, "5s2 5p6 5d1 6s2"),
        ("Tb", 11, False, "5s2 5p6 5d1 6s2"),
        ("Tb", 11, True, "4f9 6s2"),
        ("Lu", 9, False, "5p6 5d1 6s2"),
        ("Hf", 12, False, "5s2 5p6 5d2 6s2"),
        ("W", 28, True, "4f14 5s2 5p6 5d4 6s2"),
        ("U", 14, True, "5f3 6s2 6p6 6d1 7s2"),
        ("H", 1.25, False, "1s1.25"),
        ("C", 3.98, False, "2s2 2p1.98"),
        ("C", 5, False, "2s2 2p3"),
    ],
)
def test_valence_from_the_ground_state(symbol, charge, binds_f, expected):
    channels = (Channel(3, (np.exp,), np.array([[-1.0]]), 1.0),) if binds_f else ()
    changes = {"symbol": symbol, "charge": charge, "channels": channels, "valence": None}
    assert (
        spelled(valence_shells(dataclasses.replace(builtin("H", "hgh-lda"), **changes))) == expected
    )


def test_given_valence_is_kept_if_neutral():
    iron = builtin("Fe", "hgh-lda-q8")
    assert (
        spelled(
            valence_shells(dataclasses.replace(iron, valence=((4, 0, 1), (4, 1, 0), (3, 2, 7))))
        )
        == "3d7 4s1"
    )
    assert spelled(valence_shells(dataclasses.replace(iron, valence=((3, 2, 6),)))) == "3d6 4s2"
