"""Refit the first constants of pufe_mpi/basis_choice/constants.py, on the fitting half of the
elements.

    python -m benchmarks.fit_basis POTENTIALS [--only NAME ...]

Each crystal is solved in its first basis at each aim. A least-squares fit of

    ln(error / aim) = a + b ln(1e-3 / aim) + c ln(bonding)

gives the constants for which the typical error is a set share of the aim, whatever the aim and the
bonding.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np

from benchmarks.everyday import elements
from benchmarks.everyday.crystals import write_input
from benchmarks.everyday.solves import Solver
from benchmarks.peers.job import Table
from pufe_mpi.atom.species import species_of
from pufe_mpi.basis_choice import constants
from pufe_mpi.basis_choice.choice import bonding
from pufe_mpi.inputs.input import read_input

AIMS = (1e-3, 5e-5)
SHARE = 0.4  # of the aim: most crystals then need no refinement


def _bonding(case: Table, potentials: Path) -> float:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        model = read_input(write_input(case, potentials, Path(folder) / "case.toml")).model
    return bonding(
        [species_of(model.potentials[symbol], model.xc) for symbol in model.crystal.symbols]
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("potentials", type=Path, help="PseudoDojo's UPF files")
    parser.add_argument("--only", nargs="+", default=elements.CHECKS.halves["fit"], metavar="NAME")
    options = parser.parse_args()
    cases, rows = elements.CHECKS.runs(options.only), []
    for aim in AIMS:
        solver = Solver(
            options.potentials,
            (f"basis.accuracy={aim}", "basis.refine=false", "output.stress=false"),
        )
        for name, result in solver.results(cases, jobs=2, afresh=False):
            if "failure" in result:
                raise SystemExit(f"{name}: {result['failure']}")
            bonds = _bonding(cases[name], options.potentials)
            rows.append([1, *np.log([1e-3 / aim, bonds, result["error_estimate"] / aim])])
    table = np.array(rows)
    a, b, c = np.linalg.lstsq(table[:, :3], table[:, 3], rcond=None)[0]
    fitted = {
        "WAVENUMBER": constants.WAVENUMBER * (np.exp(a) / SHARE) ** constants.WAVENUMBER_POWER,
        "WAVENUMBER_POWER": constants.WAVENUMBER_POWER * (1 + b),
        "BONDING_POWER": constants.BONDING_POWER * (1 + c) / (1 + b),
    }
    for name, value in fitted.items():
        print(f"{name:18}{getattr(constants, name):6.3g} now, {value:6.3g} fitted")
    print(
        f"The errors scatter about the fit by a factor of {np.exp(np.std(table @ [a, b, c, -1])):.1f}."
    )


if __name__ == "__main__":
    main()
