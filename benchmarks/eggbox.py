"""Slide a whole crystal along the diagonal of one element: the energy should stay, and the net
force be zero.

python -m benchmarks.eggbox [CASE ...] [--places N]
"""

from dataclasses import replace

import numpy as np

from benchmarks.peers.job import Table
from benchmarks.running import WORLD, load_case, make_parser, save, say
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.model.settings import Calculation, OutputSettings
from pufe_mpi.workflows.geometry import with_geometry


def measure(calculation: Calculation, places: int) -> Table:
    """In Ha/atom and Ha/bohr. One solver follows the crystal, as it would in dynamics."""
    crystal, solver = calculation.model.crystal, GroundStateSolver(WORLD)
    calculation = replace(calculation, output=OutputSettings(forces=True))
    energies, forces, step = [], [], np.zeros(3)
    for place in range(places):
        solution = solver.solve(
            with_geometry(calculation, crystal.cell, crystal.scaled_positions + place * step)
        )
        if place == 0:
            step = (1 / np.array(solution.plan.basis.mesh)) @ solution.snapshot.matrix / places
        energies.append(solution.free_energy / len(crystal.symbols))
        forces.append(float(np.linalg.norm(solution.forces.sum(0))))
        say(
            f"{place}/{places} of the element  {energies[-1] - energies[0]:+.2e} Ha/atom  {forces[-1]:.2e} Ha/bohr"
        )
    return {
        "energy_range": float(np.ptp(energies)),
        "largest_net_force": max(forces),
        "energies": np.round(energies, 8).tolist(),
        "net_forces": np.round(forces, 8).tolist(),
    }


def main() -> None:
    parser = make_parser(__doc__, ["lih", "si", "ceal"], 1e-4)
    parser.add_argument("--places", type=int, default=8)
    arguments, cases = parser.parse_args(), {}
    arguments.set.append("kpoints.symmetry=false")  # symmetry would remove the net force
    for name in arguments.cases:
        cases[name] = found = measure(load_case(name, arguments), arguments.places)
        say(
            f"{name}: the energy varies by {found['energy_range']:.1e} Ha/atom (target 1e-4), "
            f"and the net force reaches {found['largest_net_force']:.1e} Ha/bohr (target 5e-4)"
        )
    save("eggbox", arguments, cases)


if __name__ == "__main__":
    main()
