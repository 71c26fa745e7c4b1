"""Atoms in a periodic cell."""

from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array


@dataclass(frozen=True, eq=False)
class Crystal:
    """`cell` (3, 3) has one lattice vector a row, in bohr. The atoms may lie outside it."""

    cell: Array
    symbols: tuple[str, ...]
    scaled_positions: Array
    # starting moments, (atoms,) or as vectors (atoms, 3); None means no spin
    magmoms: Array | None = None
    # whether the substance repeats along each lattice vector
    pbc: tuple[bool, ...] = (True, True, True)

    @property
    def positions(self) -> Array:
        return self.scaled_positions @ self.cell

    @property
    def is_noncollinear(self) -> bool:
        return self.magmoms is not None and self.magmoms.ndim == 2

    @property
    def moment_vectors(self) -> Array:
        """(atoms, 3); collinear moments lie along z."""
        moments = np.zeros(len(self.symbols)) if self.magmoms is None else self.magmoms
        return moments if self.is_noncollinear else np.outer(moments, [0.0, 0.0, 1.0])

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.cell)))
