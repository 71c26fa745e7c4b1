"""Energies, error estimates, forces and stress of benchmarks/cases against their planewave
references.

[mpirun -n N] python -m benchmarks.accuracy
"""

import numpy as np

from benchmarks.page import VALIDATION
from benchmarks.running import FOLDER, WORLD, load_reference, say
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.inputs.input import read_input

_CASES = {
    "lih": "The paper's LiH",
    "lih-kmesh": "One atom displaced, 6³ k-points",
    "lih-16": "16 rattled atoms",
    "lih-54": "54 atoms",
    "lih-hot": "Compressed, kT = 10 eV",
    "lih-hot-16": "16 disordered atoms, kT = 10 eV",
    "ceal": "The paper's triclinic CeAl",
    "ceal-kmesh": "4³ k-points",
    "fe-pbe": "Ferromagnetic, 16 electrons",
    "mgo-pbe": "Mg with 10 electrons",
    "al": "fcc",
    "si": "One atom displaced",
    "si-psp8": "PseudoDojo, core correction",
    "alas-upf": "UPF potentials",
}
_DERIVATIVES = ("forces", "stress")


def measure(name: str, accuracy: float, derivatives: bool) -> list[str]:
    """The energy's error and its estimate in Ha/atom; then the derivatives' largest errors, where
    they are known."""
    reference, keys = load_reference(f"cases/{name}"), _DERIVATIVES if derivatives else ()
    changes = [
        f"basis.accuracy={accuracy}",
        *(f"output.{key}=true" for key in keys if key in reference),
    ]
    solution = GroundStateSolver(WORLD).solve(
        read_input(FOLDER / "cases" / f"{name}.toml", changes)
    )
    error = (solution.free_energy - reference["free_energy"]) / solution.plan.problem.atoms
    say(f"{name} at {accuracy:g}: {error:+.1e} Ha/atom")
    misses = [
        f"{np.abs(getattr(solution, key) - reference[key]).max():.0e}" if key in reference else ""
        for key in keys
    ]
    return [f"{error:+.1e}", f"{solution.error.total:.1e}", *misses]


def main() -> None:
    header = [
        "Case",
        "",
        "Error at 1e-3",
        "Estimate",
        "Error at 1e-4",
        "Estimate",
        "Forces",
        "Stress",
    ]
    rows = [
        [name, what, *measure(name, 1e-3, False), *measure(name, 1e-4, True)]
        for name, what in _CASES.items()
    ]
    VALIDATION.write_table("cases", header, rows)


if __name__ == "__main__":
    main()
