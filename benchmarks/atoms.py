"""Solve the atom of every built-in potential, and compare with a much finer radial mesh."""

from pathlib import Path

import numpy as np

from pufe_mpi.atom.pseudoatom import solve_atom
from pufe_mpi.atom.radial import RadialSpace
from pufe_mpi.potentials.library import builtin_names, load_potential


def main() -> None:
    edges = RadialSpace().edges
    fine = RadialSpace(np.union1d(edges, (edges[1:] + edges[:-1]) / 2).tolist(), order=9)
    print("element potential energy/Ha error/Ha")
    for symbol, name in builtin_names():
        xc = "lda" if "lda" in name else "pbe"
        potential = load_potential(symbol, name, xc, Path())
        energy = solve_atom(potential, xc).energy
        print(
            f"{symbol} {name} {energy:.8f} {energy - solve_atom(potential, xc, space=fine).energy:.1e}",
            flush=True,
        )


if __name__ == "__main__":
    main()
