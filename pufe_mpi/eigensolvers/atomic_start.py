"""First vectors for a large cell: each atom's lowest levels among its own enrichments.

Those resemble its orbitals.
"""

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.eigensolvers.eigenproblem import Eigenproblem, Precondition
from pufe_mpi.eigensolvers.ritz import lowest_pairs
from pufe_mpi.eigensolvers.small import Whole
from pufe_mpi.parallel import summed

_HIGHEST = 1.0  # Ha: a level above this is no orbital, however confined
_WINDOW = 0.3  # Ha: levels this far above the last that is needed still mix into the bands
_NOISE = 0.03  # of each vector, so that no band is left out by symmetry
_OVERLAP_FLOOR = 1e-6  # on S's diagonal, as an atom's enrichments may be nearly dependent


def atomic_start(problem: Eigenproblem, precondition: Precondition, count: int) -> Array:
    """Up to 2 × `count` vectors, or too few. It needs tied enrichments, and takes no spinors."""
    comm = problem.tiles.rows.comm
    atoms = [(rows, *_levels(problem, rows)) for rows in problem.tiles.rows.atoms.values()]
    by_rank = comm.allgather(np.concatenate([np.zeros(0), *(levels for _, levels, _ in atoms)]))
    energies = np.concatenate(by_rank)
    ceiling = min(np.sort(energies)[:count][-1] + _WINDOW, _HIGHEST)
    width = min(2 * count, np.count_nonzero(energies < ceiling))
    start = _smooth_noise(problem, precondition, width)

    places = np.argsort(np.argsort(energies, kind="stable"))  # of each level, from the lowest
    first = sum(map(len, by_rank[: comm.rank]))
    for rows, levels, vectors in atoms:
        columns = places[first : first + len(levels)]
        first += len(levels)
        is_used = columns < width
        start[rows, columns[is_used]] += vectors[:, is_used]
    return start


def _levels(problem: Eigenproblem, rows: slice) -> tuple[Array, Array]:
    """All eigenpairs among one atom's `rows`."""
    h, s = problem.dense(rows)
    s = s + _OVERLAP_FLOOR * np.eye(len(s))
    return lowest_pairs(Whole(problem.tiles.rows.comm), h, s, len(s))


def _smooth_noise(problem: Eigenproblem, precondition: Precondition, count: int) -> Array:
    """Vectors of norm `_NOISE`, as measured by the inverse of the preconditioner."""
    if not count:
        return problem.noise(0, 0)
    loads = problem.apply_overlap(problem.noise(0, count))
    noise = precondition(loads)
    norms2 = summed(problem.tiles.rows.comm, np.einsum("ij,ij->j", loads.conj(), noise).real)
    noise *= _NOISE / np.sqrt(norms2)
    return noise
