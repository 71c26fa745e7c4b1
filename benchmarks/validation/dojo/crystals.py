"""Cases from the rows of the tables in data/, which give a prototype and its lattice constants."""

import numpy as np
from ase.formula import Formula

from benchmarks.inputs import Table
from pufe_mpi.units import ANGSTROM_PER_BOHR

_TEMPERATURE = 0.01  # Ha: broad enough for small k-grids

_CUBIC = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
_FCC = [[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
_BCC = [[-0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0.5, 0.5, -0.5]]
_HEXAGONAL = [[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 1]]
_HCP_SITES = [[1 / 3, 2 / 3, 0.25], [2 / 3, 1 / 3, 0.75]]

# Lattice vectors in units of (a, a, c), and the sites in the formula's order
_PROTOTYPES = {
    "sc": (_CUBIC, [[0, 0, 0]]),
    "fcc": (_FCC, [[0, 0, 0]]),
    "bcc": (_BCC, [[0, 0, 0]]),
    "hcp": (_HEXAGONAL, _HCP_SITES),
    "fcc-doubled": ([[0.5, -0.5, 0], [0.5, 0.5, 0], [0, 0, 1]], [[0, 0, 0], [0.5, 0.5, 0.5]]),
    "diamond": (_FCC, [[0, 0, 0], [0.25, 0.25, 0.25]]),
    "beta-tin": (_BCC, [[0, 0, 0], [0.75, 0.25, 0.5]]),
    "zincblende": (_FCC, [[0, 0, 0], [0.25, 0.25, 0.25]]),
    "rocksalt": (_FCC, [[0, 0, 0], [0.5, 0.5, 0.5]]),
    "cscl": (_CUBIC, [[0, 0, 0], [0.5, 0.5, 0.5]]),
    "fluorite": (_FCC, [[0, 0, 0], [0.25, 0.25, 0.25], [0.75, 0.75, 0.75]]),
    "layered": (_HEXAGONAL, [*_HCP_SITES, [2 / 3, 1 / 3, 0.25], [1 / 3, 2 / 3, 0.75]]),
}


def build(
    row: Table, volume: float = 1, move: tuple[float, ...] = (0, 0, 0), **output: bool
) -> Table:
    """The tables of an input file, but for the potentials.

    `row` has `formula`, `prototype`, `a` and perhaps `c` in Å, the Γ-centred grid `k`, and `gap` if
    it takes no smearing. `volume` scales the cell's, and `move` displaces the last atom, in Å.
    """
    vectors, sites = _PROTOTYPES[row["prototype"]]
    cell = np.array(vectors) * [row["a"], row["a"], row.get("c", row["a"])] * volume ** (1 / 3)
    positions = np.array(sites, float)
    positions[-1] += np.linalg.solve(cell.T, move)
    unit = list(Formula(row["formula"]))
    structure = {
        "units": "bohr",
        "cell": (cell / ANGSTROM_PER_BOHR).tolist(),
        "symbols": [symbol for symbol in unit for _ in range(len(sites) // len(unit))],
        "scaled_positions": positions.tolist(),
    }
    if row.get("gap"):
        smearing = {"smearing": "none"}
    else:
        smearing = {"smearing": "fermi-dirac", "temperature": _TEMPERATURE}
    kpoints = {"grid": np.broadcast_to(row["k"], 3).tolist()}
    return {
        "structure": structure,
        "model": {"xc": "pbe", **smearing},
        "kpoints": kpoints,
        "output": output,
    }
