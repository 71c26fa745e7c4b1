"""Band energies against ABINIT's, each measured from its own Fermi level (without smearing, the
valence top).

python -m benchmarks.bands [CASE ...]
"""

import numpy as np

from benchmarks.peers.job import Table
from benchmarks.running import WORLD, load_case, load_reference, make_parser, save, say
from pufe_mpi.analysis.spectra import WINDOW, Ground, levels_at
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.model.settings import Calculation
from pufe_mpi.units import EV_PER_HARTREE


def measure(calculation: Calculation, reference: Table) -> Table:
    """The largest errors in Ha, below the Fermi level and up to 10 eV above it."""
    solution = GroundStateSolver(WORLD).solve(calculation)
    levels = levels_at(
        Ground.of(solution), np.array(reference["kpoints"], float), WORLD, WINDOW + 1
    )
    theirs = np.array(reference["eigenvalues"]) - reference["fermi_level"]
    count = min(theirs.shape[1], levels.eigenvalues.shape[2])
    theirs, ours = theirs[:, :count], levels.eigenvalues[0, :, :count] - levels.fermi_level
    errors, filled = np.abs(ours - theirs), theirs < 1e-5
    return {
        "converged": solution.converged,
        "below": float(errors[filled].max()),
        "above": float(errors[~filled & (theirs < WINDOW / EV_PER_HARTREE)].max()),
        "levels": int(np.count_nonzero(theirs < WINDOW / EV_PER_HARTREE)),
    }


def main() -> None:
    arguments, cases = make_parser(__doc__, ["si", "ceal"], 1e-4).parse_args(), {}
    for name in arguments.cases:
        cases[name] = found = measure(
            load_case(name, arguments), load_reference(f"data/bands-{name}")
        )
        say(
            f"{name}: {found['levels']} levels, within {1e3 * found['below']:.2f} mHa below the Fermi level (target 1) "
            f"and {1e3 * found['above']:.2f} mHa above it (target 3)"
        )
    save("bands", arguments, cases)


if __name__ == "__main__":
    main()
