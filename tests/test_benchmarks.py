"""The benchmarks: references agree, judges fail what is wrong, and results reach the docs."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks import ROOT
from benchmarks.command import run_sections
from benchmarks.inputs import with_potentials
from benchmarks.page import Page
from benchmarks.peers import espresso
from benchmarks.peers.dojo import Peer
from benchmarks.peers.job import Job, RunError
from benchmarks.performance import races
from benchmarks.performance.track import Track
from benchmarks.validation.dojo import differences, displacements, elements, eos, report
from benchmarks.validation.runs import Runs
from pufe_mpi.units import ANGSTROM_PER_BOHR

ELEMENT_OF = {row["formula"]: name for name, row in elements.CHECKS.rows.items()}


def volume(case):
    return abs(np.linalg.det(case["structure"]["cell"]))


def perfect_results(checks):
    return {
        name: run | {"input": {"basis": {"accuracy": 1e-4}}, "error_estimate": 0}
        for name, run in checks.references().items()
    }


@pytest.mark.parametrize("checks", report.SETS.values(), ids=report.SETS)
def test_each_run_has_a_reference_at_its_cutoff(checks):
    wanted = {
        run: row["cutoff"] for name, row in checks.rows.items() for run in checks.cases([name])
    }
    assert {run: reference["cutoff"] for run, reference in checks.references().items()} == wanted


@pytest.mark.parametrize("name", eos.CHECKS.rows)
def test_the_slope_of_a_reference_curve_is_the_reference_stress(name):
    curve = eos.fit(eos.CHECKS.cases([name]), eos.CHECKS.references())
    element = ELEMENT_OF[name]
    at = volume(elements.CHECKS.cases([element])[element])
    assert curve.pressure(at) == pytest.approx(
        -elements.CHECKS.references()[element]["stress"][0], abs=2e-6
    )
    assert curve.equilibrium().volume == pytest.approx(
        volume(eos.CHECKS.cases([name])[f"{name}-1.00"]), rel=0.01
    )


def test_the_work_of_a_reference_force_is_the_change_in_energy():
    """With F = -ku - gu² along the displacement u, E(d) - E(-d) = -(F(d) + F(-d)) d / 3."""
    plus, minus = (displacements.CHECKS.references()[name] for name in ("Si+", "Si-"))
    forces = np.add(plus["forces"][-1], minus["forces"][-1]).sum() / 3**0.5
    work = -forces * 0.01 / ANGSTROM_PER_BOHR / 3
    # pw.x prints to 5e-9 Ha
    assert plus["free_energy"] - minus["free_energy"] == pytest.approx(work, abs=1e-8)


def test_the_halves_share_out_the_elements():
    rows = elements.CHECKS.rows
    halves = elements.CHECKS.halves
    assert {half: len(names) for half, names in halves.items()} == {"fit": 36, "judge": 36}
    assert all(
        name in case["structure"]["symbols"] for name, case in elements.CHECKS.cases(rows).items()
    )


def birch_murnaghan(cases, v0, b0, b1):
    strains = {name: (v0 / volume(case)) ** (2 / 3) - 1 for name, case in cases.items()}
    return {
        name: {"free_energy": 9 / 16 * v0 * b0 * x**2 * (2 + (b1 - 4) * x)}
        for name, x in strains.items()
    }


def test_epsilon_and_nu_have_their_closed_forms():
    """For parabolas over ±w, a shift by d gives ε = √15 d / w, and a stiffening by s, 1.5 s."""
    cases = eos.CHECKS.cases(["Si"])
    v0 = volume(cases["Si-1.00"])

    def verdict(*parameters):
        return eos.judge(
            cases, birch_murnaghan(cases, *parameters), birch_murnaghan(cases, v0, 3e-3, -1)
        )

    # at B0' = -1, E''' vanishes
    shifted = verdict(1.002 * v0, 3e-3, -1)
    stiffer = verdict(v0, 1.01 * 3e-3, -1)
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
    text = '<PP_HEADER z_valence="19.0"/><PP_R size="2">9.0 10.0</PP_R>'
    text += '<PP_LOCAL size="2">-4.0 -3.0</PP_LOCAL>'
    for name in ("Cu.upf", "C.upf"):
        (tmp_path / name).write_text(text)
    peer = Peer(tmp_path / "pw.x", tmp_path)
    assert [float(word) for word in peer.potential("Cu").splitlines()[1:3]] == [-4, -3.8]
    assert peer.potential("C") == text


def test_the_peer_starts_each_element_from_its_own_moment(track):
    job = Job(track.dojo_case("feni"), 45, None)
    options = espresso.Options(charges={"Fe": 16, "Ni": 18})
    text = espresso.input_text(job, {"Fe": "Fe.upf", "Ni": "Ni.upf"}, options)
    shares = re.findall(r"starting_magnetization\(\d\)=(\S+)", text)
    assert [float(share) for share in shares] == pytest.approx([2.6 / 16, 0.6 / 18])


def test_a_result_is_kept_until_its_input_changes(tmp_path, capsys):
    changes = ('model.pseudopotentials={Al="gth-pbe-q3"}', "kpoints.grid=[1, 1, 1]")
    runs = Runs(tmp_path / "runs", tmp_path, changes)
    case = elements.CHECKS.cases(["Al"])["Al"] | {"basis": {"accuracy": 1e-2}}
    result = runs.solve("first", case)
    assert result["input"]["kpoints"]["grid"] == [1, 1, 1]
    assert runs.solve_all({"second": case}) == {"second": result}
    assert capsys.readouterr().out.split() == ["first"]
    assert replace(runs, changes=changes[:1]).place(case) != runs.place(case)
    without_a_file = with_potentials(case, tmp_path)
    assert "Al" in replace(runs, changes=()).solve_all({"Al": without_a_file})["Al"]["failure"]


@pytest.fixture
def root(tmp_path):
    """With copies of the pages that the benchmarks write."""
    (tmp_path / "docs/figures").mkdir(parents=True)
    for name in ("README.md", "docs/validation.md", "docs/performance.md"):
        shutil.copy(ROOT / name, tmp_path / name)
    return tmp_path


@pytest.fixture
def track(tmp_path, monkeypatch):
    monkeypatch.setattr(espresso, "version", lambda program: "7.5")
    return Track(Peer(Path("pw.x"), tmp_path), path=tmp_path / "measured.json")


@pytest.mark.filterwarnings("ignore::UserWarning")  # errors of zero on logarithmic axes
def test_verdicts_reach_the_page_and_the_readme(root):
    page = Page("validation", root=root)
    for checks in report.SETS.values():
        results = perfect_results(checks) | {"Si-1.02": {"failure": "did not converge"}}
        report.write(checks, {"default": results}, page)
    text = page.path.read_text(encoding="utf-8")
    assert "| Si |  |  |  |  |  | **fail**: run |" in text
    assert "| Al | +0.000 | +0.00 | +0.0 | 0.000 | 0.000 | pass |" in text
    assert text.count("36 of 36 pass") == 2
    assert "| Cu | +5.35 | +0.00 | pass |" in text
    assert "<!-- eos -->15 of 16<!-- /eos -->" in page.readme.read_text(encoding="utf-8")
    for name in ("eos", "elements"):
        assert f"(figures/validation-dojo-{name}.png)" in text
        assert (root / f"docs/figures/validation-dojo-{name}.png").exists()


def test_a_trial_leaves_the_docs_alone(root):
    page = Page("validation", trial=True, root=root)
    report.write(eos.CHECKS, {"default": perfect_results(eos.CHECKS)}, page)
    assert page.path.read_bytes() == (ROOT / "docs/validation.md").read_bytes()
    assert page.readme.read_bytes() == (ROOT / "README.md").read_bytes()


def test_races_reach_the_page_and_the_readme_lost_ones_too(root, track, monkeypatch):
    def our_run(track, case):
        return answer(case) | {"seconds": 2 if "basis" in case else 10, "peak_memory_mb": 100}

    def peer_run(peer, job, options):
        is_quartz = set(job.case["structure"]["symbols"]) == {"Si", "O"}
        return answer(job.case) | {"seconds": 8 if is_quartz else 30}

    def answer(case):
        forces = np.zeros((len(case["structure"]["symbols"]), 3))
        return {"free_energy": 0, "forces": forces, "stress": np.zeros(6)}

    monkeypatch.setattr(Track, "run_warm", our_run)
    monkeypatch.setattr(Peer, "run", peer_run)
    page = Page("performance", root=root)
    for group in races.GROUPS:
        races.make(group, track, page)
    row = "| Quartz | 9 | 8.0 | 10.0 | **0.80×** | 100 | 2.0 | 4.0× | 100 |"
    assert row in page.path.read_text(encoding="utf-8")
    readme = page.readme.read_text(encoding="utf-8")
    assert "| Quartz **0.80×**, Urea 3.0×," in readme
    assert readme.count("| 3.0× | 15× |") == len(races.GROUPS)


def test_measurements_resume_after_a_failure_until_the_code_changes(track):
    measured = []

    def measure(name):
        measured.append(name)
        if measured == ["a"]:
            raise RunError("did not converge")
        return {"seconds": 1}

    with pytest.raises(RunError, match="a: did not converge"):
        track.measured("section", "ab", measure)
    assert list(track.measured("section", "ab", measure)) == ["a", "b"]
    assert measured == ["a", "b", "a"]
    replace(track, source="edited", only=["b"]).measured("section", "ab", measure)
    assert json.loads(track.path.read_text())["sections"]["section"]["b"]["source"] == track.source
    replace(track, source="edited").measured("section", "ab", measure)
    assert measured[3:] == ["b", "a", "b"]


def test_a_section_that_fails_does_not_stop_the_others():
    made = []

    def make(name):
        if name == "first":
            raise KeyError(name)
        made.append(name)

    with pytest.raises(SystemExit, match="not up to date: first"):
        run_sections(["first", "second"], make)
    assert made == ["second"]
