"""Refit the first constants of pufe_mpi/basis_choice/constants.py, on half of the elements.

Each crystal is solved in its first basis at each aim. A least-squares fit of

    ln(error / aim) = a + b ln(1e-3 / aim) + c ln(bonding)

gives the constants for which the typical error is a set share of the aim, whatever the aim and the
bonding.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np

from benchmarks.command import chosen, dojo_folder, plain_parser
from benchmarks.inputs import Table, with_potentials, write_input
from benchmarks.validation.dojo import elements
from benchmarks.validation.runs import Runs, section_folder
from pufe_mpi import read_input
from pufe_mpi.atom.species import species_of
from pufe_mpi.basis_choice import constants
from pufe_mpi.basis_choice.choice import bonding

AIMS = (1e-3, 5e-5)
SHARE = 0.4  # of the aim: most crystals then need no refinement


def _bonding(case: Table) -> float:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        model = read_input(write_input(case, Path(folder) / "case.toml")).model
    species = [species_of(model.potentials[symbol], model.xc) for symbol in model.crystal.symbols]
    return bonding(species)


def main() -> None:
    parser = plain_parser("fit_basis", __doc__)
    parser.add_argument("potentials", type=dojo_folder, help="PseudoDojo's UPF files")
    parser.add_argument("--only", nargs="+", default=[], metavar="ELEMENT")
    options = parser.parse_args()
    runs = Runs(section_folder("fit_basis"), options.potentials)
    names = chosen(elements.CHECKS.halves["fit"], options.only)
    rows = []
    for name, crystal in elements.CHECKS.cases(names).items():
        case = with_potentials(crystal, options.potentials) | {"output": {"stress": False}}
        bonds = _bonding(case)
        for aim in AIMS:
            first_basis = {"basis": {"accuracy": aim, "refine": False}}
            result = runs.solve(f"{name} at {aim:g}", case | first_basis)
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
    scatter = np.exp(np.std(table @ [a, b, c, -1]))
    print(f"The errors scatter about the fit by a factor of {scatter:.1f}.")


if __name__ == "__main__":
    main()
