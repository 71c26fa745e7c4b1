"""The everyday benchmarks: their references agree with each other, and their judges fail what is
wrong."""

import sys
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import page
from benchmarks.everyday import __main__ as command
from benchmarks.everyday import differences, displacements, elements, eos, solves, validate
from benchmarks.everyday.planewaves import Peer
from pufe_mpi.units import ANGSTROM_PER_BOHR

ELEMENT_OF = {row["formula"]: name for name, row in elements.CHECKS.rows.items()}


def volume(case):
    return abs(np.linalg.det(case["structure"]["cell"]))


def perfect_results(checks):
    return {
        name: run | {"accuracy": 1e-4, "error_estimate": 0}
        for name, run in checks.references().items()
    }


@pytest.mark.parametrize("checks", command.SETS.values(), ids=command.SETS)
def test_each_run_has_a_reference_at_its_cutoff(checks):
    wanted = {
        run: row["cutoff"] for name, row in checks.rows.items() for run in checks.runs([name])
    }
    assert {run: reference["cutoff"] for run, reference in checks.references().items()} == wanted


@pytest.mark.parametrize("name", eos.CHECKS.rows)
def test_the_slope_of_a_reference_curve_is_the_reference_stress(name):
    curve, element = eos.fit(eos.CHECKS.runs([name]), eos.CHECKS.references()), ELEMENT_OF[name]
    at = volume(elements.CHECKS.runs([element])[element])
    assert curve.pressure(at) == pytest.approx(
        -elements.CHECKS.references()[element]["stress"][0], abs=2e-6
    )
    assert curve.equilibrium().volume == pytest.approx(
        volume(eos.CHECKS.runs([name])[f"{name}-1.00"]), rel=0.01
    )


def test_the_work_of_a_reference_force_is_the_change_in_energy():
    """With F = -ku - gu² along the displacement u, E(d) - E(-d) = -(F(d) + F(-d)) d / 3."""
    plus, minus = (displacements.CHECKS.references()[name] for name in ("Si+", "Si-"))
    forces = np.add(plus["forces"][-1], minus["forces"][-1]).sum() / 3**0.5
    work = -forces * 0.01 / ANGSTROM_PER_BOHR / 3
    # pw.x prints to 5e-9 Ha
    assert plus["free_energy"] - minus["free_energy"] == pytest.approx(work, abs=1e-8)


def test_the_halves_share_out_the_elements():
    rows, halves = elements.CHECKS.rows, elements.CHECKS.halves
    assert {half: len(names) for half, names in halves.items()} == {"fit": 36, "judge": 36}
    assert all(
        name in case["structure"]["symbols"] for name, case in elements.CHECKS.runs(rows).items()
    )


def birch_murnaghan(cases, v0, b0, b1):
    strains = {name: (v0 / volume(case)) ** (2 / 3) - 1 for name, case in cases.items()}
    return {
        name: {"free_energy": 9 / 16 * v0 * b0 * x**2 * (2 + (b1 - 4) * x)}
        for name, x in strains.items()
    }


def test_epsilon_and_nu_have_their_closed_forms():
    """For parabolas over ±w, a relative shift d gives ε = √15 d / w, and a stiffening by s gives
    1.5 s."""
    cases = eos.CHECKS.runs(["Si"])
    v0 = volume(cases["Si-1.00"])

    def verdict(*parameters):
        return eos.judge(
            {}, cases, birch_murnaghan(cases, *parameters), birch_murnaghan(cases, v0, 3e-3, -1)
        )

    # at B0' = -1, E''' vanishes
    shifted, stiffer = verdict(1.002 * v0, 3e-3, -1), verdict(v0, 1.01 * 3e-3, -1)
    assert [shifted.figures[key] for key in "εν"] == pytest.approx(
        [15**0.5 * 0.002 / 0.06, 0.2], rel=0.01
    )
    assert [stiffer.figures[key] for key in "εν"] == pytest.approx([0.015, 1 / 20], rel=0.01)
    assert verdict(v0, 3e-3, -1.1).figures["ν"] == pytest.approx(10 / 1.05 / 400)
    assert (shifted.shortfalls, stiffer.shortfalls) == (["ε", "ν"], [])
    assert verdict(1.1 * v0, 3e-3, -1).shortfalls == ["minimum"]


@pytest.mark.parametrize(
    ("checks", "run", "errors", "shortfalls"),
    [
        (elements.CHECKS, "Si", {"free_energy": 1.8e-4, "error_estimate": 5e-5}, {}),
        (
            elements.CHECKS,
            "Si",
            {"free_energy": 1.8e-4, "error_estimate": 4e-5},
            {"Si": ["estimate"]},
        ),
        (
            elements.CHECKS,
            "Si",
            {"free_energy": -2.2e-4, "error_estimate": 1e-4},
            {"Si": ["energy"]},
        ),
        (elements.CHECKS, "Si", {"stress": [0, 0, 0, -1.1e-5, 0, 0]}, {"Si": ["stress"]}),
        (displacements.CHECKS, "LiH-", {"forces": [1.9e-5, 0, 0]}, {}),
        (displacements.CHECKS, "LiH-", {"forces": [0, 2.1e-5, 0]}, {"LiH": ["forces"]}),
        (displacements.CHECKS, "Si+", {"forces": [2.5e-5, 0, 0]}, {}),
        (differences.CHECKS, "Cu-hcp", {"free_energy": 7e-5}, {}),
        (differences.CHECKS, "Cu-fcc", {"free_energy": 4e-5}, {"Cu": ["difference"]}),
    ],
)
def test_an_error_fails_only_beyond_its_bound(checks, run, errors, shortfalls):
    results = perfect_results(checks)
    results[run] |= {key: np.add(results[run][key], error) for key, error in errors.items()}
    assert {
        name: v.shortfalls for name, v in checks.verdicts(results).items() if v.shortfalls
    } == shortfalls


def test_only_coppers_tail_is_replaced(tmp_path):
    text = '<PP_HEADER z_valence="19.0"/><PP_R size="2">9.0 10.0</PP_R><PP_LOCAL size="2">-4.0 -3.0</PP_LOCAL>'
    for name in ("Cu.upf", "C.upf"):
        (tmp_path / name).write_text(text)
    peer = Peer(tmp_path / "pw.x", tmp_path)
    assert [float(word) for word in peer.potential("Cu").splitlines()[1:3]] == [-4, -3.8]
    assert peer.potential("C") == text


def test_a_result_is_kept_until_the_code_or_the_input_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(solves, "BUILD", tmp_path)
    changes = (
        'model.pseudopotentials={Al="gth-pbe-q3"}',
        "basis.accuracy=1e-2",
        "kpoints.grid=[1, 1, 1]",
    )
    solver, cases = solves.Solver(tmp_path, changes), elements.CHECKS.runs(["Al"])
    (tmp_path / "runs").mkdir()
    result = solver.solve("Al", cases["Al"])
    assert result["accuracy"] == 1e-2
    assert dict(solver.results(cases, jobs=1, afresh=False)) == {"Al": result | {"kept": True}}
    for other in (replace(solver, source="edited"), replace(solver, changes=changes[:2])):
        assert not other.path("Al", cases["Al"]).exists()
    # the folder has no potential
    assert "Al" in replace(solver, changes=()).solve("Al", cases["Al"])["failure"]


@pytest.mark.filterwarnings("ignore::UserWarning")  # errors of zero on logarithmic axes
def test_saved_results_reach_the_page(tmp_path, monkeypatch):
    copy = tmp_path / "validation.md"
    copy.write_bytes(page.VALIDATION.path.read_bytes())
    (tmp_path / "figures").mkdir()
    monkeypatch.setattr(page, "DOCS", tmp_path)
    monkeypatch.setattr(page.VALIDATION, "path", copy)
    monkeypatch.setattr(validate, "MEASURED", tmp_path)
    for checks in command.SETS.values():
        validate.save(checks, "default", perfect_results(checks))
    validate.save(eos.CHECKS, "default", {"Si-1.02": {"failure": "did not converge"}})
    monkeypatch.setattr(command.race_report, "make", lambda: None)
    monkeypatch.setattr(sys, "argv", ["everyday", "figures"])
    command.main()
    text = copy.read_text(encoding="utf-8")
    assert "| default | Si |  |  |  |  |  | fail: run |" in text
    assert "| default | Al | +0.000 | +0.00 | +0.0 | 0.000 | 0.000 | pass |" in text
    assert text.count("36 of 36 pass") == 2
    assert "| default | Cu | +5.35 | +0.00 | pass |" in text
    for name in ("eos", "elements"):
        assert f"(figures/validation-everyday-{name}.png)" in text
        assert (tmp_path / f"figures/validation-everyday-{name}.png").exists()
