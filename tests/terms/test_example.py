"""The term that docs/code.md shows how to add, run from the page itself."""

import re

import pytest
from crystals import alloy, ground_state
from derivatives import assert_derivatives_match
from launch import ROOT

from pufe_mpi.terms import TERMS


@pytest.fixture
def example(monkeypatch):
    (code,) = re.findall(
        r"(?s)```python\n(.*?)```", (ROOT / "docs/code.md").read_text(encoding="utf-8")
    )
    names = {}
    exec(code, names)
    monkeypatch.setattr("pufe_mpi.scf.functional.TERMS", [*TERMS, names["Wells"]])
    return names


def test_its_forces_and_stress_are_derivatives(example):
    assert_derivatives_match(alloy())


def test_it_obeys_hellmann_and_feynman(example):
    """dF/dλ is the term's energy over λ."""
    solutions = []
    for depth in (0.099, 0.1, 0.101):
        example["DEPTH"] = depth
        solutions.append(ground_state(alloy()))
    shallow, middle, deep = solutions
    assert middle.terms["wells"] < -0.001
    assert (deep.free_energy - shallow.free_energy) / 0.002 == pytest.approx(
        middle.terms["wells"] / 0.1, abs=1e-5
    )
