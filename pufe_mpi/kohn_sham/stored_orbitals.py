"""Orbitals that outlive their matrices: coefficients by function, whichever rank holds them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.space import Space
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.parallel import Comm

Key = tuple[int, int]  # a spin, and the number of a k-point


@dataclass(frozen=True, eq=False)
class StoredOrbitals:
    """This rank's share of the orbitals in `space`, at `kpoints` in its reciprocal coordinates.

    `vectors[spin, k]` is (`numbers` × `spinor_size`, bands). Times `scales`, its rows are the
    coefficients of the functions with these `numbers`. Each coefficient is on one rank.
    """

    space: Space
    kpoints: Array
    spinor_size: int
    numbers: Array
    scales: Array
    vectors: Mapping[Key, Array]

    @classmethod
    def of(cls, orbitals: Orbitals) -> "StoredOrbitals":
        basis = orbitals.basis
        scales = basis.scale[basis.rows.start : basis.rows.stop]
        layout = orbitals.kpoints, orbitals.spinor_size, basis.rows.own_numbers, scales
        return cls(basis.space, *layout, orbitals.vectors)

    def keys(self, comm: Comm) -> set[Key]:
        """Those of all ranks."""
        return {key for part in comm.allgather(list(self.vectors)) for key in part}

    def fetch(self, comm: Comm, keys: Sequence[Key], numbers: Array) -> dict[Key, Array]:
        """The coefficients (`numbers`, spinor size, bands) of some blocks.

        All ranks ask at once, each for its own.
        """
        outgoing = [self._pieces(*wanted) for wanted in comm.allgather((keys, numbers))]
        own = outgoing[comm.rank]
        outgoing[comm.rank] = {}
        blocks: dict[Key, Array] = {}
        for pieces in (own, *comm.alltoall(outgoing)):
            for key, (places, values) in pieces.items():
                if len(places) == len(numbers):
                    blocks[key] = values
                    continue
                if key not in blocks:
                    blocks[key] = np.zeros((len(numbers), *values.shape[1:]), values.dtype)
                blocks[key][places] = values
        return blocks

    def _pieces(self, keys: Sequence[Key], numbers: Array) -> dict[Key, tuple[Array, Array]]:
        """What this rank has of that: the places among the `numbers`, and the coefficients."""
        rows = np.full(self.space.size, -1)
        rows[self.numbers] = np.arange(len(self.numbers))
        places = np.flatnonzero(rows[numbers] >= 0)
        rows = rows[numbers[places]]
        pieces = {}
        for key in set(keys).intersection(self.vectors):
            block = self.vectors[key]
            values = block.reshape(len(self.numbers), self.spinor_size, block.shape[1])[rows]
            values *= self.scales[rows, None, None]
            pieces[key] = places, values
        return pieces
