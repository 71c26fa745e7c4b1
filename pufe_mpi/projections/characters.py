"""The character of a level.

It is its weights |<χ|ψ>|² on the shells of Löwdin's orbitals, and named groups of those.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.atom.species import Species
from pufe_mpi.errors import InputError
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.matrices.coupling import side_by_side
from pufe_mpi.parallel import summed
from pufe_mpi.projections.lowdin import LowdinProjectors, orbital_shells

# the shells that each name stands for, numbered as in `orbital_shells`
Groups = dict[str, list[int]]
# How each way of grouping names a shell. Atoms are numbered through the structure from 1, as in the
# log.
GROUPINGS = {
    "elements": "{symbol}",
    "shells": "{symbol}-{label}",
    "atoms": "{symbol}{number}",
    "atom-shells": "{symbol}{number}-{label}",
}


class ShellWeights:
    """Made on all ranks at once."""

    def __init__(self, system: System) -> None:
        shells = orbital_shells(system.crystal.symbols, system.species)
        sizes = np.array([size for *_, size in shells])
        self._system = system
        self._firsts = np.cumsum(sizes) - sizes
        self.count = len(sizes)
        self._projectors = LowdinProjectors(system, np.arange(sizes.sum()), keep=False)
        self._projectors.prepare()

    def __call__(self, kpoint: Array, vectors: Array) -> Array:
        """(bands, shells), summed over m and over a spinor's halves."""
        size = self._system.model.spinor_size
        projectors = self._projectors.matrix(kpoint)
        group = self._system.teams.group
        amplitudes = summed(group, projectors.conj().T @ side_by_side(vectors, size))
        by_shell = np.add.reduceat(np.abs(amplitudes) ** 2, self._firsts)
        return by_shell.reshape(self.count, size, -1).sum(1).T


def named_groups(
    symbols: Sequence[str], species: Mapping[str, Species], words: Sequence[str]
) -> Groups:
    """Each word is one of the GROUPINGS, or a name that one of them gives."""
    groupings: dict[str, Groups] = {grouping: {} for grouping in GROUPINGS}
    for index, (atom, label, _) in enumerate(orbital_shells(symbols, species)):
        for grouping, pattern in GROUPINGS.items():
            name = pattern.format(symbol=symbols[atom], number=atom + 1, label=label)
            groupings[grouping].setdefault(name, []).append(index)
    known = groupings | {
        name.lower(): {name: own} for each in groupings.values() for name, own in each.items()
    }
    for word in words:
        if word.lower() not in known:
            raise InputError(
                f"{word!r} names no orbitals here; give {', '.join(GROUPINGS)}, or an element, an "
                f"atom or a shell, as in {symbols[-1]}, {list(groupings['atoms'])[-1]} or "
                f"{list(groupings['atom-shells'])[-1]}. The shells are "
                f"{', '.join(groupings['shells'])}"
            )
    return {name: own for word in words for name, own in known[word.lower()].items()}


def averaged_over(permutations: Array, weights: Array, shell_counts: Array) -> Array:
    """The mean of `weights` (..., shells) over `permutations` (g, atoms).

    The atoms have `shell_counts` shells each.
    """
    firsts = np.cumsum(shell_counts) - shell_counts
    atoms = np.repeat(np.arange(len(shell_counts)), shell_counts)
    images = firsts[permutations[:, atoms]] + np.arange(len(atoms)) - firsts[atoms]
    return np.asarray(sum(weights[..., image] for image in images)) / len(images)
