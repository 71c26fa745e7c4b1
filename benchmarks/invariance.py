"""What symmetry and each shortcut change, over a seeded sample of small crystals and magnets.

    python -m benchmarks.invariance [CASES [ACCURACY]]

prints each change of the free energy as a share of the accuracy, and then the largest of each kind.
"""

import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
from mpi4py import MPI

from pufe_mpi import shortcuts, solve
from pufe_mpi.inputs.input import build_calculation

FCC = (1 - np.eye(3)) / 2
HEXAGONAL = np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 1.6]])
# Each is a cell and the place of its second atom. The first is at the origin.
PROTOTYPES = {
    "caesium chloride": (np.eye(3), [0.5, 0.5, 0.5]),
    "rock salt": (FCC, [0.5, 0.5, 0.5]),
    "zinc blende": (FCC, [0.25, 0.25, 0.25]),
    "hexagonal": (HEXAGONAL, [1 / 3, 2 / 3, 0.5]),
    "polar tetragonal": (np.diag([1, 1, 1.2]), [0.5, 0.5, 0.42]),
    "rhombohedral": (np.eye(3) + 0.15, [0.46, 0.46, 0.46]),
}
VOLUMES = {"H": 70, "Li": 130, "C": 55, "N": 80, "O": 80, "Al": 110, "Si": 125}  # bohr³ an atom


def tables(seed: int, accuracy: float) -> dict:
    random = np.random.default_rng(seed)
    cell, place = PROTOTYPES[random.choice(list(PROTOTYPES))]
    symbols = random.choice(list(VOLUMES), 2).tolist()
    moments = [None, [1, 0.5], [1, -1]][seed % 3]
    if moments == [1, -1]:
        symbols[1] = symbols[0]
    volume = sum(VOLUMES[symbol] for symbol in symbols) * random.uniform(0.8, 1.4)
    structure = {
        "units": "bohr",
        "cell": (cell * np.cbrt(volume / abs(np.linalg.det(cell)))).tolist(),
        "symbols": symbols,
        "scaled_positions": [[0, 0, 0], place],
    }
    xc = str(random.choice(["lda", "pbe", "pbesol", "r2scan"], p=[0.3, 0.4, 0.15, 0.15]))
    return {
        "structure": structure | ({"magmoms": moments} if moments else {}),
        "model": {"xc": xc, "temperature": 0.01},
        "kpoints": {"grid": [3, 3, 3]},
        "basis": {"accuracy": accuracy, "refine": False},
        "solver": {"tolerance": 1e-5 * accuracy},
    }


def energy(tables: dict, symmetry: bool, names: list[str]) -> float:
    """In Ha/atom, with only the named shortcuts."""
    tables = tables | {"kpoints": tables["kpoints"] | {"symmetry": symmetry}}
    with patch.object(shortcuts, "SHORTCUTS", names), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of potentials that were made for another functional
        return solve(build_calculation(tables, Path(), "sample"), MPI.COMM_SELF)["free_energy"] / 2


def changes(seed: int, accuracy: float) -> dict[str, float]:
    """As shares of the accuracy: what symmetry does, and what each shortcut adds to that."""
    case = tables(seed, accuracy)
    last = energy(case, True, [])
    found = {"symmetry": last - energy(case, False, [])}
    for count, name in enumerate(shortcuts.SHORTCUTS, 1):  # the real form needs equal elements
        before, last = last, energy(case, True, shortcuts.SHORTCUTS[:count])
        found[name] = last - before
    return {name: abs(change) / accuracy for name, change in found.items()}


def main(count: int = 12, accuracy: float = 1e-3) -> None:
    rows = []
    for seed in range(count):
        case = tables(seed, accuracy)
        rows.append(changes(seed, accuracy))
        name = f"{''.join(case['structure']['symbols'])} {case['model']['xc']}"
        figures = ", ".join(f"{kind} {share:.0e}" for kind, share in rows[-1].items())
        print(f"{seed} {name} {case['structure'].get('magmoms', '')}: {figures}", flush=True)
    for kind in rows[0]:
        print(f"{kind}: at most {max(row[kind] for row in rows):.0e} of the accuracy")


if __name__ == "__main__":
    main(*(kind(word) for kind, word in zip((int, float), sys.argv[1:], strict=False)))
