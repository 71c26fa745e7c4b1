"""Rattled crystals under ASE's BFGS, against the same relaxation with planewaves.

python -m benchmarks.relaxation [CASE ...]
"""

from itertools import islice

import numpy as np

from benchmarks.peers.job import Table
from benchmarks.running import WORLD, load_case, load_reference, make_parser, save, say
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.model.settings import Calculation
from pufe_mpi.structures.atoms import to_atoms
from pufe_mpi.workflows.relaxation import relaxation_steps
from pufe_mpi.workflows.surface import Surface


def measure(calculation: Calculation, reference: Table, most_steps: int) -> Table:
    """The distance, in bohr, is the largest between the two codes' final places, relative to the
    first atom."""
    crystal = calculation.model.crystal
    atoms, forces = to_atoms(crystal), []
    atoms.calc = Surface(calculation, GroundStateSolver(WORLD))
    for force in islice(relaxation_steps(atoms, "bfgs", None), most_steps + 1):
        say(f"step {len(forces):2d}  {force:.4f} eV/Å")
        forces.append(force)
        if force < reference["fmax"]:
            break
    scaled = atoms.get_scaled_positions(wrap=False)
    apart = (scaled - reference["final_scaled_positions"]) @ crystal.cell
    return {
        "converged": forces[-1] < reference["fmax"],
        "steps": len(forces) - 1,
        "planewave_steps": reference["steps"],
        "distance": float(np.linalg.norm(apart - apart[0], axis=1).max()),
        "largest_forces": np.round(forces, 5).tolist(),
        "relative_scaled_positions": (scaled - scaled[0]).round(5).tolist(),
    }


def main() -> None:
    parser = make_parser(__doc__, ["si", "lih"], 1e-3)
    parser.add_argument("--steps", type=int, default=30, help="at most")
    arguments, cases = parser.parse_args(), {}
    for name in arguments.cases:
        reference = load_reference(f"data/relax-{name}")
        cases[name] = found = measure(
            load_case(f"{name}-rattled", arguments), reference, arguments.steps
        )
        say(
            f"{name}: {'relaxed' if found['converged'] else 'NOT relaxed'} after {found['steps']} steps "
            f"(planewaves {reference['steps']}, target at most two more), {found['distance']:.1e} bohr from their "
            f"structure, at {found['relative_scaled_positions'][1:]}"
        )
    save("relaxation", arguments, cases)


if __name__ == "__main__":
    main()
