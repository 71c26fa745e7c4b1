"""Compare DFT+U with Quantum ESPRESSO 7.5, and write the table of docs/hubbard.md.

Usage: python -m benchmarks.hubbard SCALAR RELATIVISTIC [--only NAME ...] [--accuracy HA] The
folders hold PseudoDojo's PBE potentials as UPF files. data/hubbard.json has the inputs, and the
references in Hartree atomic units. Exits 1 if a case falls short. With --only, the docs are left as
they are.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np

import pufe_mpi
from benchmarks.page import Page
from pufe_mpi.inputs.calculation import build_calculation

CASES = json.loads((Path(__file__).parent / "data" / "hubbard.json").read_text(encoding="utf-8"))
TOLERANCES = {
    "forces": 3e-4,
    "stress": 1e-5,
    "hubbard_occupations": 0.01,
    "absolute_magnetization": 0.05,
}
HEADER = [
    "Case",
    "Free energy (Ha/atom)",
    "Forces (Ha/bohr)",
    "Stress (Ha/bohr³)",
    "Occupations",
    "∫ \\|m\\| (μB)",
]


def errors(name: str, options: argparse.Namespace) -> dict[str, float]:
    case, reference = (
        CASES[name]["input"] | {"basis": {"accuracy": options.accuracy}},
        CASES[name]["reference"],
    )
    potentials = options.relativistic if case["model"].get("spin_orbit") else options.scalar
    case["model"] = case["model"] | {"pseudopotentials": str(potentials)}
    result = pufe_mpi.solve(build_calculation(case, Path(), name))
    found = {
        "free_energy": (result["free_energy"] - reference["free_energy"])
        / len(case["structure"]["symbols"])
    }
    return found | {
        key: np.abs(np.subtract(result[key], reference[key])).max()
        for key in TOLERANCES
        if key in reference
    }


def main() -> bool:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("scalar", type=Path, help="the folder of scalar-relativistic potentials")
    parser.add_argument("relativistic", type=Path, help="that of fully relativistic ones")
    parser.add_argument("--only", nargs="+", choices=CASES)
    parser.add_argument("--accuracy", type=float, default=1e-4, help="in Ha/atom; default: 1e-4")
    options, rows, short = parser.parse_args(), [], False
    limits = {"free_energy": options.accuracy} | TOLERANCES
    for name in options.only or CASES:
        found = errors(name, options)
        misses = [key for key, error in found.items() if not abs(error) <= limits[key]]
        rows.append(
            [
                f"{found[key]:.0e}{' (short)' * (key in misses)}" if key in found else ""
                for key in limits
            ]
        )
        print(
            f"{name:10}",
            ", ".join(f"{key} {text}" for key, text in zip(limits, rows[-1], strict=True) if text),
        )
        short |= bool(misses)
    if not options.only:
        titled = [[case["title"], *row] for case, row in zip(CASES.values(), rows, strict=True)]
        Page("hubbard").write_table("espresso", HEADER, titled)
    return short


if __name__ == "__main__":
    sys.exit(main())
