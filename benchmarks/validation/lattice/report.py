"""The tables of pufe phonons and pufe elastic, with PseudoDojo's potentials."""

from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.inputs import Table, read_json, with_potentials
from benchmarks.page import Page
from benchmarks.validation.lattice.references import read_case, stored, voigt_pair
from benchmarks.validation.runs import Runs

_FORMULAS = {"si": "Si", "mgo": "MgO", "al": "Al", "cu": "Cu", "gan": "GaN"}
_ACOUSTIC_BOUND = 5.0  # cm⁻¹
_FREQUENCY_BOUND = 0.01  # of the reference
_CONSTANT_BOUND = 0.02  # likewise
_ABSOLUTE_BOUND = 2.0  # cm⁻¹ or GPa, which passes whatever the reference
_DEGENERATE = 0.05  # cm⁻¹: modes that are closer are shown once


def _result(met: bool) -> str:
    return "pass" if met else "**fail**"


def _compared(ours: Sequence[float], exact: Sequence[float], bound: float) -> list[str]:
    bounds = np.maximum(bound * np.abs(exact), _ABSOLUTE_BOUND)
    met = (np.abs(np.subtract(ours, exact)) <= bounds).all()
    shown = np.flatnonzero(np.diff(exact, prepend=-np.inf) > _DEGENERATE)
    cells = [", ".join(f"{values[index]:.1f}" for index in shown) for values in (ours, exact)]
    return [*cells, _result(met)]


def _reports(command: str, runs: Runs) -> Iterator[tuple[str, Table, Table]]:
    """Each crystal's formula, what the command found, and its reference."""
    references = stored(command)
    for name in runs.chosen(references):
        case = with_potentials(read_case(name), runs.potentials)
        report = runs.command(
            name, command, case, lambda folder: read_json(folder / f"{command}.json")
        )
        yield _FORMULAS[name], report, references[name]


def make_phonons(runs: Runs, page: Page) -> None:
    rows = []
    for formula, report, reference in _reports("phonons", runs):
        acoustic = np.abs(report["acoustic_before_sum_rule_cm1"]).max()
        cells = [f"{acoustic:.1f}", "", _result(acoustic < _ACOUSTIC_BOUND)]
        rows.append([formula, "Γ, acoustic, with no sum rule", *cells])
        for index, point in enumerate("ΓXL"):
            first_mode = 3 if point == "Γ" else 0
            ours = report["frequencies_cm1"][index][first_mode:]
            exact = reference["frequencies_cm1"][index][first_mode:]
            if exact:
                rows.append([formula, point, *_compared(ours, exact, _FREQUENCY_BOUND)])
    page.write_table("phonons", ["Crystal", "q", "Ours (cm⁻¹)", "Quantum ESPRESSO", "Result"], rows)


def make_elastic(runs: Runs, page: Page) -> None:
    rows = []
    for formula, report, reference in _reports("elastic", runs):
        for constant, exact in reference["constants_gpa"].items():
            i, j = voigt_pair(constant)
            ours = report["tensor_gpa"][i][j]
            rows.append([formula, constant, *_compared([ours], [exact], _CONSTANT_BOUND)])
    header = ["Crystal", "Constant", "Ours (GPa)", "Quantum ESPRESSO", "Result"]
    page.write_table("elastic", header, rows)
