"""Free atoms from H to Kr, with the moments of Hund's rules, by the ASE calculator.

    python -m benchmarks.free_atoms [--xc pbe r2scan] [--potentials FOLDER] [SYMBOL ...]

prints a row of a table as each ends. All other settings are the defaults.
"""

import argparse
import warnings

from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols, ground_state_magnetic_moments

from pufe_mpi import PUFE, ConvergenceError

HEADING = """| Atom | xc | Steps | Free energy (Ha) | Moment | Estimate (Ha) | Warnings |
|---|---|---|---|---|---|---|"""


def row(symbol: str, xc: str, potentials: str | None) -> str:
    atoms = Atoms(symbol, magmoms=[ground_state_magnetic_moments[atomic_numbers[symbol]]])
    atoms.calc = PUFE(xc=xc, pseudopotentials=potentials)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            atoms.get_potential_energy()
    except ConvergenceError:
        return f"| {symbol} | {xc} | not converged | | | | |"
    found = atoms.calc.solution
    figures = f"{found.free_energy:.6f} | {found.magnetization or 0:.2f} | {found.error.total:.1e}"
    doubts = "; ".join(warning.partition(":")[0] for warning in found.warnings)
    return f"| {symbol} | {xc} | {found.iterations} | {figures} | {doubts} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("symbols", nargs="*", default=chemical_symbols[1:37])
    parser.add_argument("--xc", nargs="+", default=["pbe", "r2scan"])
    parser.add_argument("--potentials", help="a folder of UPF files (default: the built-in ones)")
    arguments = parser.parse_args()
    print(HEADING)
    for xc in arguments.xc:
        for symbol in arguments.symbols:
            print(row(symbol, xc, arguments.potentials), flush=True)


if __name__ == "__main__":
    main()
