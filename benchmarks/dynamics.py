"""The drift of the conserved energy in NVE dynamics, and the cost of a step against the first SCF
run.

python -m benchmarks.dynamics [CASE ...] [--steps N]
"""

import time
from itertools import islice

import numpy as np

from benchmarks.peers.job import Table
from benchmarks.running import WORLD, load_case, make_parser, save, say
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.model.settings import Calculation
from pufe_mpi.structures.atoms import to_atoms
from pufe_mpi.units import EV_PER_HARTREE
from pufe_mpi.workflows.dynamics import Motion, dynamics_steps, set_in_motion
from pufe_mpi.workflows.surface import Surface


def measure(calculation: Calculation, motion: Motion, steps: int) -> Table:
    """Energies are in Ha/atom. The drift is the change, over the run, of a straight line fitted to
    them."""
    atoms = to_atoms(calculation.model.crystal)
    atoms.calc = surface = Surface(calculation, GroundStateSolver(WORLD))
    set_in_motion(atoms, motion)
    energies, iterations, clock = [], [], [time.perf_counter()]
    for step in islice(dynamics_steps(atoms, motion), steps + 1):
        clock.append(time.perf_counter())
        conserved = atoms.get_potential_energy(force_consistent=True) + atoms.get_kinetic_energy()
        energies.append(conserved / EV_PER_HARTREE / len(atoms))
        iterations.append(surface.solution.iterations)
        say(
            f"step {step:4d}  {energies[-1] - energies[0]:+.2e} Ha/atom  {atoms.get_temperature():6.0f} K  "
            f"{iterations[-1]:2d} SCF steps  {clock[-1] - clock[-2]:.1f} s"
        )
    changes, seconds = np.array(energies) - energies[0], np.diff(clock)
    return {
        "drift": float(np.polyfit(np.linspace(0, 1, steps + 1), changes, 1)[0]),
        "largest_change": float(np.abs(changes).max()),
        "first_seconds": float(seconds[0]),
        "step_seconds": float(seconds[1:].mean()),
        "first_iterations": iterations[0],
        "step_iterations": float(np.mean(iterations[1:])),
        "changes": changes.round(8).tolist(),
    }


def main() -> None:
    parser = make_parser(__doc__, ["lih-16"], 1e-3)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--timestep", type=float, default=0.5, help="in fs")
    parser.add_argument(
        "--temperature", type=float, default=1000.0, help="of the ions at the start, in K"
    )
    arguments, cases = parser.parse_args(), {}
    for name in arguments.cases:
        motion = Motion(arguments.timestep, arguments.temperature)
        cases[name] = found = measure(load_case(name, arguments), motion, arguments.steps)
        say(
            f"{name}: drift {found['drift']:+.1e} Ha/atom, largest change {found['largest_change']:.1e} (target 1e-4); "
            f"a step costs {found['step_seconds'] / found['first_seconds']:.2f} of the first run (target 0.5)"
        )
    save("dynamics", arguments, cases)


if __name__ == "__main__":
    main()
