"""What the comparisons of DFT+U and of spinors with Quantum ESPRESSO share."""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import pufe_mpi
from benchmarks.command import dojo_folder, plain_parser
from benchmarks.inputs import (
    Table,
    energy_error,
    largest_error,
    read_json,
    with_potentials,
    write_input,
)


@dataclass(frozen=True)
class Outcome:
    """`shortfalls` are the keys of the `errors` that pass their tolerances."""

    title: str
    errors: dict[str, float]
    shortfalls: list[str]


def is_short(outcomes: list[Outcome]) -> bool:
    return any(outcome.shortfalls for outcome in outcomes)


def _level_error(result: Table, reference: Table) -> float:
    """Of the filled levels at the first k-point, counted from the lowest."""
    filled = np.count_nonzero(np.array(result["occupations"][0][0]) > 0.5)
    ours = result["eigenvalues"][0][0][:filled]
    shifts = np.subtract(ours, reference["first_kpoint_eigenvalues"][:filled])
    return np.abs(shifts - shifts[0]).max()


def _errors(case: Table, reference: Table, tolerances: dict[str, float]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        result = pufe_mpi.solve(pufe_mpi.read_input(write_input(case, Path(folder) / "case.toml")))
    errors = {"free_energy": energy_error(case, result, reference)}
    errors |= {key: largest_error(key, result, reference) for key in tolerances if key in reference}
    if "levels" in tolerances and "first_kpoint_eigenvalues" in reference:
        errors["levels"] = _level_error(result, reference)
    return errors


def compare(
    module: str, description: str, tolerances: dict[str, float]
) -> tuple[argparse.Namespace, list[Outcome]]:
    """Solves the cases of data/`module`.json as the command line asks, and prints their errors."""
    entries = read_json(Path(__file__).parent / "data" / f"{module}.json")
    parser = plain_parser(module, description)
    add = parser.add_argument
    add("scalar", type=dojo_folder, help="PseudoDojo's scalar-relativistic UPF files for PBE")
    add("relativistic", type=dojo_folder, help="its fully relativistic ones")
    add("--only", nargs="+", choices=entries)
    add("--accuracy", type=float, default=1e-4, help="in Ha/atom; default: 1e-4")
    options = parser.parse_args()
    bounds = tolerances | {"free_energy": options.accuracy}
    outcomes = []
    for name in options.only or entries:
        entry = entries[name]
        case = entry["input"] | {"basis": {"accuracy": options.accuracy}}
        potentials = options.relativistic if case["model"].get("spin_orbit") else options.scalar
        errors = _errors(with_potentials(case, potentials), entry["reference"], tolerances)
        shortfalls = [key for key, error in errors.items() if not abs(error) <= bounds[key]]
        figures = ", ".join(f"{key} {error:.1e}" for key, error in errors.items())
        print(f"{name:10} {figures}; short: {', '.join(shortfalls) or 'none'}", flush=True)
        outcomes.append(Outcome(entry.get("title", name), errors, shortfalls))
    return options, outcomes
