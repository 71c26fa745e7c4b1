"""Compare spin-orbit coupling and a non-collinear magnet with Quantum ESPRESSO 7.5.

Usage: python -m benchmarks.spinors SCALAR RELATIVISTIC [--only NAME ...] [--accuracy HA] The
folders hold PseudoDojo's PBE potentials as UPF files. data/spinors.json has the inputs, and the
references in Hartree atomic units. Exits 1 if a case falls short.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np

import pufe_mpi
from benchmarks.everyday.crystals import write_input

CASES = json.loads((Path(__file__).parent / "data" / "spinors.json").read_text())
TOLERANCES = {
    "forces": 3e-4,
    "stress": 1e-5,
    "magnetization": 0.02,
    "absolute_magnetization": 0.05,
    "levels": 4e-4,
}


def errors(result: dict, reference: dict) -> dict[str, float]:
    """The free energy's is for an atom. Levels are the filled ones at the first k-point, counted
    from the lowest."""
    atoms = len(result["input"]["structure"]["symbols"])
    found = {"free_energy": (result["free_energy"] - reference["free_energy"]) / atoms}
    found |= {
        key: np.abs(np.subtract(result[key], reference[key])).max()
        for key in TOLERANCES
        if key in reference
    }
    if "first_kpoint_eigenvalues" in reference:
        filled = np.count_nonzero(np.array(result["occupations"][0][0]) > 0.5)
        shifts = np.subtract(
            result["eigenvalues"][0][0][:filled], reference["first_kpoint_eigenvalues"][:filled]
        )
        found["levels"] = np.abs(shifts - shifts[0]).max()
    return found


def main() -> bool:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("scalar", type=Path, help="the folder of scalar-relativistic potentials")
    parser.add_argument("relativistic", type=Path, help="that of fully relativistic ones")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--accuracy", type=float, default=1e-4, help="in Ha/atom; default: 1e-4")
    options, short = parser.parse_args(), False
    limits = TOLERANCES | {"free_energy": options.accuracy}
    for name in options.only:
        case = CASES[name]["input"] | {"basis": {"accuracy": options.accuracy}}
        potentials = options.relativistic if case["model"].get("spin_orbit") else options.scalar
        with tempfile.TemporaryDirectory() as folder:
            result = pufe_mpi.solve(
                pufe_mpi.read_input(write_input(case, potentials, Path(folder) / f"{name}.toml"))
            )
        found = errors(result, CASES[name]["reference"])
        misses = [key for key, error in found.items() if not abs(error) <= limits[key]]
        figures = ", ".join(
            f"{key} {error:.1e}{' SHORT' * (key in misses)}" for key, error in found.items()
        )
        print(f"{name:8} estimate {result['error_estimate']:.1e}; {figures}", flush=True)
        short |= bool(misses)
    return short


if __name__ == "__main__":
    sys.exit(main())
