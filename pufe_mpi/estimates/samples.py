"""A few combinations Σ z_n ψ_n of the orbitals, whose squares add up to Σ f |ψ_n|² on average."""

from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.residual import BlochColumns
from pufe_mpi.kohn_sham.operators import LowRank
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.matrices.coupling import side_by_side
from pufe_mpi.matrices.rows import Rows
from pufe_mpi.parallel import Comm, summed
from pufe_mpi.scf.maps import Output

_SAMPLED_KPOINTS = 4
# The combinations of all k-points, times the atoms. A large cell averages over its atoms.
_COLUMNS_BY_ATOMS = 64
_FEWEST_COLUMNS = 2
_MOST_COLUMNS = 8
_LANCZOS_STEPS = 12
_LEVEL_WIDTH = 5e-3  # Ha


@dataclass(frozen=True, eq=False)
class Samples:
    """The combinations; the same with each level as a factor; and each low-rank term's D Fᴴ ψ."""

    orbitals: BlochColumns
    times_energy: BlochColumns
    amplitudes: list[BlochColumns]


def sample_orbitals(system: System, output: Output, spin: int) -> Samples:
    """On every rank."""
    rows, orbitals = system.basis.rows, output.orbitals
    low_rank = output.hamiltonian.operators.low_rank
    size = system.model.spinor_size
    weights = _sampled_kpoints(output.weights)
    occupations = output.filling.occupations[spin]
    counts = {k: int(np.count_nonzero(occupations[k] > 1e-6)) for k in weights}
    wanted = int(np.clip(_COLUMNS_BY_ATOMS // system.atoms, _FEWEST_COLUMNS, _MOST_COLUMNS))
    widths = [max(min(count, wanted // len(weights) // size), 1) for count in counts.values()]
    heights = rows.size, rows.size, *(operator.projectors.size for operator in low_rank)
    blocks = [np.zeros((height, size, sum(widths)), complex) for height in heights]
    plain, times_energy, *amplitudes = blocks
    scales = system.basis.scale[rows.start : rows.stop, None, None]
    for k, width, first in zip(weights, widths, np.cumsum([0, *widths]), strict=False):
        if (spin, k) not in orbitals.vectors:
            continue
        vectors = np.ascontiguousarray(orbitals.vectors[spin, k][:, : counts[k]])
        levels = orbitals.energies[spin, k, : counts[k]]
        mix = _random_mix(rows, size, vectors, levels, first, width)
        mix = np.sqrt(weights[k] * occupations[k, : counts[k], None]) * mix
        own = np.s_[rows.start : rows.stop, :, first : first + width]
        shape = (-1, size, width)
        mixed = vectors @ mix
        plain[own] = scales * mixed.reshape(shape)
        times_energy[own] = scales * (vectors @ (levels[:, None] * mix)).reshape(shape)
        for operator, block in zip(low_rank, amplitudes, strict=True):
            held, coupled = _coupled(operator, orbitals.kpoints[k], mixed, spin, size)
            block[held, :, first : first + width] = coupled.reshape(shape)
    kpoints = np.repeat(orbitals.kpoints[list(weights)], size * np.array(widths), 0)
    is_complex = size == 2 or bool(kpoints.any())
    whole = [summed(system.comm, x).transpose(0, 2, 1).reshape(len(x), -1) for x in blocks]
    columns = [BlochColumns(block, kpoints, is_complex) for block in whole]
    return Samples(columns[0], columns[1], columns[2:])


def _coupled(
    operator: LowRank, kpoint: Array, vectors: Array, spin: int, spinor_size: int
) -> tuple[Array, Array]:
    """The projectors that this rank holds, and its part of D Fᴴ `vectors` on them."""
    columns = operator.projectors.columns(kpoint)
    amplitudes = columns.adjoint(side_by_side(vectors, spinor_size))
    return columns.held, operator.coupling.on(columns.held).apply(amplitudes, spin, spinor_size)


def _random_mix(
    rows: Rows, spinor_size: int, vectors: Array, levels: Array, first: int, width: int
) -> Array:
    """(bands, width): random, yet the same whatever phases the eigensolver gave the orbitals."""
    if len(levels) <= width:
        return np.eye(len(levels), width)
    noise = rows.noise(spinor_size * first, spinor_size * width).reshape(-1, width)
    mix = np.transpose([_whitened(rows.comm, vectors, column) for column in noise.T])
    left, _, right = np.linalg.svd(mix, full_matrices=False)
    mix = left @ right  # orthogonal columns sample the bands more evenly
    return mix / np.sqrt(_mean_nearby(levels, (np.abs(mix) ** 2).sum(1)))[:, None]


def _whitened(comm: Comm, vectors: Array, noise: Array) -> Array:
    """(Xᴴ X)^(-1/2) Xᴴ `noise`, for the `vectors` X, by Lanczos's method: with no square matrix."""
    start = summed(comm, (noise @ vectors).conj())
    directions = [start / np.linalg.norm(start)]
    images = []
    while True:
        images.append(summed(comm, ((vectors @ directions[-1]).conj() @ vectors).conj()))
        known = np.array(directions)
        rest = images[-1]
        for _ in range(2):
            rest = rest - (known.conj() @ rest) @ known
        is_exhausted = np.linalg.norm(rest) < 1e-8 * np.linalg.norm(images[-1])
        if len(directions) == _LANCZOS_STEPS or comm.bcast(is_exhausted):
            values, axes = np.linalg.eigh(known.conj() @ np.transpose(images))
            return np.linalg.norm(start) * (axes / np.sqrt(values) @ axes[0].conj()) @ known
        directions.append(rest / np.linalg.norm(rest))


def _mean_nearby(levels: Array, values: Array) -> Array:
    """For each level, the mean of the values at about its energy.

    Dividing by it gives each level its true weight, or each set of degenerate ones, whose orbitals
    may be any mixtures.
    """
    lower, rest = np.divmod((levels - levels.min()) / _LEVEL_WIDTH, 1)
    bins = np.array([lower, lower + 1], int)
    shares = np.array([1 - rest, rest])
    sums = np.bincount(bins.ravel(), (shares * values).ravel())
    counts = np.bincount(bins.ravel(), shares.ravel())
    return (shares * sums[bins]).sum(0) / (shares * counts[bins]).sum(0)


def _sampled_kpoints(weights: Array) -> dict[int, float]:
    """A few at even steps of the cumulative weight, and the weight that each stands for."""
    if len(weights) <= _SAMPLED_KPOINTS:
        return dict(enumerate(weights))
    steps = (np.arange(_SAMPLED_KPOINTS) + 0.499) / _SAMPLED_KPOINTS
    chosen, counts = np.unique(np.searchsorted(np.cumsum(weights), steps), return_counts=True)
    return dict(zip(chosen.tolist(), counts / _SAMPLED_KPOINTS, strict=True))
