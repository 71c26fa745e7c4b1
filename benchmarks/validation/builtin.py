"""Energies, error estimates, forces and stress with the built-in potentials."""

from benchmarks.inputs import CASES, energy_error, largest_error, read_json, read_toml
from benchmarks.page import Page
from benchmarks.validation.runs import Runs

_TITLES = {
    "lih-kmesh": "LiH with a displaced atom",
    "lih-16": "16 displaced atoms of LiH",
    "lih-hot": "Compressed LiH at kT = 10 eV",
    "lih-hot-16": "16 disordered atoms of LiH at kT = 10 eV",
    "ceal": "Triclinic CeAl",
    "fe-pbe": "Ferromagnetic Fe, with 16 electrons",
    "mgo-pbe": "MgO, with 10 electrons on Mg",
    "si": "Si with a displaced atom",
}
_DERIVATIVES = ("forces", "stress")
_HEADER = [
    "Case",
    "Error at 1e-3",
    "Estimate",
    "Error at the default",
    "Estimate",
    "Forces (Ha/bohr)",
    "Stress (Ha/bohr³)",
]


def _row(name: str, runs: Runs) -> list[str]:
    case = read_toml(CASES / f"{name}.toml")
    reference = read_json(CASES / f"{name}.json")
    quick = runs.solve(f"{name} at 1e-3", case | {"basis": {"accuracy": 1e-3}})
    default = runs.solve(name, case | {"output": dict.fromkeys(_DERIVATIVES, True)})
    row = [_TITLES[name]]
    for result in (quick, default):
        row += [f"{energy_error(case, result, reference):+.1e}", f"{result['error_estimate']:.1e}"]
    return row + [f"{largest_error(key, default, reference):.0e}" for key in _DERIVATIVES]


def make(runs: Runs, page: Page) -> None:
    page.write_table("builtin", _HEADER, [_row(name, runs) for name in runs.chosen(_TITLES)])
