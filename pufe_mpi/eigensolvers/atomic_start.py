"""First vectors for a large cell: each atom's lowest levels among its own enrichments, which
resemble its orbitals."""

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.eigensolvers.eigenproblem import Eigenproblem, Precondition
from pufe_mpi.parallel import summed

_HIGHEST = 1.0  # Ha: a level above this is no orbital, however confined
_SPREAD = 0.3  # Ha: levels this far above the last that is needed still mix into the bands
_NOISE = 0.03  # of each vector, so that no band is left out by symmetry


def atomic_start(problem: Eigenproblem, precondition: Precondition, count: int) -> Array:
    """Up to 2 × `count` vectors, or too few. The enrichments must be tied, and the vectors no
    spinors."""
    rows = problem.tiles.rows
    levels = [(own, *_levels(problem, own)) for own in rows.atoms.values()]
    parts = rows.comm.allgather(
        np.concatenate([np.zeros(0), *(energies for _, energies, _ in levels)])
    )
    energies = np.concatenate(parts)
    ordered = np.sort(energies)
    columns = np.argsort(np.argsort(energies, kind="stable"))
    width = min(2 * count, np.count_nonzero(ordered < min(ordered[:count][-1] + _SPREAD, _HIGHEST)))
    start = problem.noise(0, width)
    first = sum(map(len, parts[: rows.comm.rank]))
    if width:
        start = precondition(smooth := problem.apply_overlap(start))
        start *= _NOISE / np.sqrt(
            summed(rows.comm, np.einsum("ij,ij->j", smooth.conj(), start).real)
        )
    for own, _, vectors in levels:
        places = columns[first : first + len(vectors)]
        first = first + len(vectors)
        start[own, places[places < width]] += vectors[:, places < width]
    return start


def _levels(problem: Eigenproblem, own: slice) -> tuple[Array, Array]:
    matrices = problem.spin_blocks[0, 0], problem.overlap_matrix
    h, s = (problem.tiles.dense_rows(matrix, own.start, own.stop)[:, own] for matrix in matrices)
    for columns, coupling in problem.low_rank:
        overlaps = columns.dense(own)
        h = h + overlaps @ coupling.apply(overlaps.conj().T, problem.spin, 1)
    whiten = np.linalg.inv(np.linalg.cholesky(s + 1e-6 * np.eye(len(s))))
    energies, vectors = np.linalg.eigh(whiten @ h @ whiten.conj().T)
    return energies, whiten.conj().T @ vectors
