"""Spin, and the small matrices D of low-rank operators F D Fᴴ.

Whatever depends on spin is given by its Pauli components: one (the unit matrix), two (and σ_z) or
four (1, σ_x, σ_y, σ_z). A block of spinors is an array (2 rows, m), each function's up and down
coefficients in turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def for_spin(components: Array, spin: int) -> Array:
    """What a collinear spin, 0 or 1, sees; components that are not collinear are left as they
    are."""
    return components[:1] + (1 - 2 * spin) * components[1:] if len(components) == 2 else components


def side_by_side(vectors: Array, spinor_size: int) -> Array:
    """(rows, spinor_size × m): spinors as plain vectors, first all their upper halves."""
    return vectors.reshape(len(vectors) // spinor_size, spinor_size * vectors.shape[1])


@dataclass(frozen=True, eq=False)
class Coupling:
    """D = diag(`diagonal`) plus `blocks`: (the first projector, Hermitian Pauli components
    (components, n, n))."""

    diagonal: Array
    blocks: Sequence[tuple[int, Array]] = ()

    def apply(self, amplitudes: Array, spin: int, spinor_size: int) -> Array:
        """D times `amplitudes`, which are Fᴴ times vectors side by side. Only spinors take complex
        blocks."""
        result = self.diagonal[:, None] * amplitudes
        for first, block in self.blocks:
            own = slice(first, first + block.shape[1])
            if spinor_size == 1:
                result[own] += for_spin(block, spin)[0] @ amplitudes[own]
            else:
                matrix = np.einsum("cij,cst->isjt", block, PAULI[: len(block)]).reshape(
                    2 * block.shape[1], -1
                )
                result[own] += side_by_side(matrix @ amplitudes[own].reshape(len(matrix), -1), 2)
        return result

    def on(self, held: Array) -> "Coupling":
        """Between the `held` projectors alone, which must not cut a block."""
        if len(held) == len(self.diagonal):
            return self
        places = {projector: place for place, projector in enumerate(held.tolist())}
        return Coupling(
            self.diagonal[held],
            [(places[first], block) for first, block in self.blocks if first in places],
        )

    def matrix(self, spin: int, spinor_size: int) -> Array:
        """D in full, with each projector's spinor components in turn."""
        unit = np.eye(spinor_size * len(self.diagonal), dtype=complex)
        return self.apply(side_by_side(unit, spinor_size), spin, spinor_size).reshape(unit.shape)
