"""Spin, and the small matrices D of low-rank operators F D Fᴴ.

Whatever depends on spin is given by its Pauli components M_c, and stands for Σ_c σ_c M_c. There are
one (the unit matrix), two (and σ_z) or four (1, σ_x, σ_y, σ_z). A block of spinors is an array
(2 rows, m), each function's up and down coefficients in turn.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from pufe_mpi.arrays import Array

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

SpinBlocks = Mapping[tuple[int, int], Array]  # (s, t) -> the matrix from spin t to spin s


def for_spin(components: Array, spin: int) -> Array:
    """What a collinear spin, 0 or 1, sees. Components that are not collinear stay as they are."""
    if len(components) != 2:
        return components
    sign = 1 - 2 * spin
    return components[:1] + sign * components[1:]


def side_by_side(vectors: Array, spinor_size: int) -> Array:
    """(rows, spinor_size × m): spinors as plain vectors, first all their upper halves."""
    return vectors.reshape(len(vectors) // spinor_size, spinor_size * vectors.shape[1])


@cache
def pauli_entries(component: int) -> list[tuple[int, int, complex]]:
    """(s, t, σ[s, t]) for a Pauli matrix's two entries, as real numbers where they can be."""
    return [
        (s, t, entry if entry.imag else entry.real)
        for s, row in enumerate(PAULI[component].tolist())
        for t, entry in enumerate(row)
        if entry
    ]


def spin_blocks(components: Sequence[Array] | Array, spinor_size: int) -> SpinBlocks:
    """The blocks of Σ_c σ_c M_c that are not zero. A lone component serves all, with no copy."""
    blocks = {(s, s): components[0] for s in range(spinor_size)}
    for component in range(1, len(components)):
        for s, t, entry in pauli_entries(component):
            blocks[s, t] = blocks.get((s, t), 0) + entry * components[component]
    return blocks


def join_spins(blocks: SpinBlocks) -> Array:
    """One matrix, or stack of matrices, with each function's spin components in turn."""
    first = blocks[0, 0]
    if len(blocks) == 1:
        return first
    *stack, height, width = first.shape
    joined = np.zeros((*stack, 2 * height, 2 * width), np.result_type(first.dtype, np.complex64))
    for (s, t), block in blocks.items():
        joined[..., s::2, t::2] = block
    return joined


def with_spin(components: Sequence[Array] | Array, spinor_size: int) -> Array:
    """Σ_c σ_c M_c in full, from dense matrices or stacks of them."""
    return join_spins(spin_blocks(components, spinor_size))


@dataclass(frozen=True, eq=False)
class Coupling:
    """D = diag(`diagonal`) plus the `blocks`.

    Each of those is its first projector, and its Hermitian Pauli components (components, n, n).
    """

    diagonal: Array
    blocks: Sequence[tuple[int, Array]] = ()

    def apply(self, amplitudes: Array, spin: int, spinor_size: int) -> Array:
        """D times `amplitudes`, which are Fᴴ times vectors side by side.

        Only spinors take complex blocks.
        """
        result = self.diagonal[:, None] * amplitudes
        for index, (first, block) in enumerate(self.blocks):
            rows = slice(first, first + block.shape[1])
            if spinor_size == 1:
                result[rows] += for_spin(block, spin)[0] @ amplitudes[rows]
            else:
                matrix = self._spinor_blocks[index]
                spinors = amplitudes[rows].reshape(len(matrix), -1)
                result[rows] += side_by_side(matrix @ spinors, 2)
        return result

    @cached_property
    def _spinor_blocks(self) -> list[Array]:
        return [with_spin(block, 2) for _, block in self.blocks]

    def times(self, matrix: Array, spin: int, spinor_size: int) -> Array:
        """D times a matrix whose rows are each projector's spin components in turn."""
        amplitudes = side_by_side(matrix, spinor_size)
        return self.apply(amplitudes, spin, spinor_size).reshape(matrix.shape)

    def matrix(self, spin: int, spinor_size: int) -> Array:
        """D in full, with each projector's spin components in turn."""
        unit = np.eye(spinor_size * len(self.diagonal), dtype=complex)
        return self.times(unit, spin, spinor_size)

    def on(self, held: Array) -> "Coupling":
        """Between the `held` projectors alone, which must not cut a block."""
        if len(held) == len(self.diagonal):
            return self
        places = {projector: place for place, projector in enumerate(held.tolist())}
        blocks = [(places[first], block) for first, block in self.blocks if first in places]
        return Coupling(self.diagonal[held], blocks)
