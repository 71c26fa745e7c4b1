"""Equations of state with GTH-PBE against ABINIT's, by the protocol of the Delta test.

python -m benchmarks.eos_table [CASE ...] [--set "kpoints.grid=[4,4,4]"]

A third-order fit to volumes from 0.94 to 1.06 of the reference's. Finished points are kept, so a
run can be resumed.
"""

from pathlib import Path

import numpy as np

from benchmarks.peers.job import Table
from benchmarks.running import FOLDER, WORLD, load_case, load_reference, make_parser, save, say
from pufe_mpi.cli.options import shared_folder
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.model.settings import Calculation
from pufe_mpi.units import ANGSTROM_PER_BOHR
from pufe_mpi.workflows.eos import fit_volumes, solve_volumes
from pufe_mpi.workflows.points import Points


def measure(calculation: Calculation, reference: Table, count: int, points: Points) -> Table:
    """The fit, with its relative errors."""
    volume = (
        reference["volume_per_atom_angstrom3"]
        * len(calculation.model.crystal.symbols)
        / ANGSTROM_PER_BOHR**3
    )
    volumes = volume * np.linspace(0.94, 1.06, count)
    report = fit_volumes(volumes, solve_volumes(calculation, volumes, points), order=3)[0]
    if report["volume"]:
        report["volume_per_atom_angstrom3"] = (
            reference["volume_per_atom_angstrom3"] * report["volume"] / volume
        )
        report["volume_error"] = report["volume"] / volume - 1
        report["bulk_modulus_error"] = (
            report["bulk_modulus_gpa"] / reference["bulk_modulus_gpa"] - 1
        )
    return report


def main() -> None:
    parser = make_parser(__doc__, ["si", "al", "li", "cu"], 1e-4)
    parser.add_argument("--count", type=int, default=7, help="of volumes")
    parser.add_argument(
        "--points", type=Path, default=FOLDER.parent / "build" / "eos", help="where points are kept"
    )
    arguments, cases = parser.parse_args(), {}
    for name in arguments.cases:
        points = Points(
            shared_folder(arguments.points, WORLD),
            GroundStateSolver(WORLD),
            lambda label, *_: say(label),
        )
        reference = load_reference(f"cases/eos-{name}")
        cases[name] = found = measure(
            load_case(f"eos-{name}", arguments), reference, arguments.count, points
        )
        say(
            f"{name}: V0 = {found['volume_per_atom_angstrom3']:.3f} Å³ ({found['volume_error']:+.2%}, target 0.2%), "
            f"B0 = {found['bulk_modulus_gpa']:.2f} GPa ({found['bulk_modulus_error']:+.1%}, target 3%)"
            if found["volume"]
            else f"{name}: no minimum within 6% of the reference's volume"
        )
    save("eos_table", arguments, cases)


if __name__ == "__main__":
    main()
