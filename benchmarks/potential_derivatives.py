"""Check forces and stress against finite differences, with every potential in some folders.

Each atom shares a small triclinic cell with a hydrogen, at Γ and in a coarse basis: the derivatives
are exact in any basis, unless a radial function has a jump or noise. The exit status is 1 if a file
falls short.
"""

import re
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from benchmarks.command import plain_parser
from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.inputs.input import build_calculation
from pufe_mpi.model.settings import Calculation
from pufe_mpi.potentials.formats.files import read_potential
from pufe_mpi.reading.elements import SYMBOLS

FORCE_TOLERANCE = 1e-5  # Ha/bohr
STRESS_TOLERANCE = 1e-6  # Ha/bohr³
STEP = 1e-4  # in bohr and in strain; at 1e-3, the differences are themselves off by 1e-5 Ha/bohr
# Lattice vectors of 9.3 to 10.2 bohr put an atom's images where tables end.
CELL = [[4.85, 0.3, -0.2], [0.9, 4.6, 0.4], [-0.5, 0.7, 5.0]]
MOVE = np.array([[0.5, -0.3, 0.4], [-0.1, 0.5, -0.5]])
STRAIN = np.array([[0.6, 0.2, -0.1], [0.2, 0.4, 0.2], [-0.1, 0.2, 0.5]])
VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])


def element_of(path: Path) -> str | None:
    """None if the file holds no potential that can be used."""
    in_name = [each for each in SYMBOLS[1:] if re.match(rf"\d*{each}(?![a-z])", path.name, re.I)]
    for symbol in [*in_name, *SYMBOLS[1:]]:
        try:
            return read_potential(path, symbol, "pbe").symbol
        except InputError as error:
            if "this is a potential for" not in str(error):
                break
    return None


def calculation_with(path: Path, symbol: str) -> Calculation:
    tables = {
        "structure": {
            "units": "bohr",
            "cell": CELL,
            "symbols": [symbol, "H"],
            "scaled_positions": [[0.07, 0.13, 0.21], [0.52, 0.6, 0.63]],
        },
        "model": {
            "xc": "pbe",
            "pseudopotentials": {symbol: str(path.resolve())},
            "temperature": 0.04,
        },
        "kpoints": {"grid": [1, 1, 1], "symmetry": False},
        "basis": {
            "accuracy": 0.1,
            "mesh": [2, 2, 2],
            "order": 2,
            "orbital_tolerance": 1e-2,
            "quadrature_tolerance": 1e-3,
        },
        "solver": {"tolerance": 1e-11},
        "output": {"forces": True, "stress": True},
    }
    return build_calculation(tables, Path(), path.name)


def errors(calculation: Calculation) -> tuple[float, float]:
    """The force along MOVE and the stress along STRAIN, less their central differences."""
    solver = GroundStateSolver(MPI.COMM_WORLD)
    crystal = calculation.model.crystal
    solution = solver.solve(calculation)
    energy_only = replace(
        calculation, output=replace(calculation.output, forces=False, stress=False)
    )

    def free_energy(move: float, strain: float) -> float:
        scaled = crystal.scaled_positions + move * MOVE @ np.linalg.inv(crystal.cell)
        moved = replace(
            crystal, scaled_positions=scaled, cell=crystal.cell @ (np.eye(3) + strain * STRAIN)
        )
        result = solver.solve(replace(energy_only, model=replace(calculation.model, crystal=moved)))
        return result.free_energy if result.converged else np.nan

    force = (free_energy(-STEP, 0) - free_energy(STEP, 0)) / (2 * STEP)
    stress = (free_energy(0, STEP) - free_energy(0, -STEP)) / (2 * STEP * crystal.volume)
    return np.vdot(solution.forces, MOVE) - force, np.vdot(solution.stress[VOIGT], STRAIN) - stress


def main() -> int:
    parser = plain_parser("potential_derivatives", __doc__)
    parser.add_argument("paths", nargs="+", type=Path, help="potential files, or folders to search")
    files = []
    for path in parser.parse_args().paths:
        files += sorted(path.rglob("*")) or [path]
    warnings.simplefilter("ignore", PufeWarning)
    found = []
    short = []
    for path in filter(Path.is_file, files):
        if not (symbol := element_of(path)):
            print(f"{path}: not usable", flush=True)
            continue
        force, stress = errors(calculation_with(path, symbol))
        print(f"{path}: force {force:+.1e}, stress {stress:+.1e}", flush=True)
        found.append((abs(force), abs(stress)))
        if not (abs(force) < FORCE_TOLERANCE and abs(stress) < STRESS_TOLERANCE):
            short.append(str(path))
    force, stress = np.max(found or [(np.nan, np.nan)], axis=0)
    print(f"{len(found)} potentials; largest errors {force:.1e} Ha/bohr and {stress:.1e} Ha/bohr³")
    print("short:", ", ".join(short) or "none")
    return int(bool(short) or not found)


if __name__ == "__main__":
    sys.exit(main())
