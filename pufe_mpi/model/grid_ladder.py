"""The growing k-point grids that kpoints.accuracy chooses among, and the error of each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.lattice import unimodular_inverse
from pufe_mpi.model.limits import MAX_KPOINTS
from pufe_mpi.model.settings import KPointRequest
from pufe_mpi.model.spacing import grid_on_own_axes, request_on, spaced_counts
from pufe_mpi.model.symmetric_grids import (
    point_group,
    symmetric_counts,
    symmetric_shift,
    with_mixed_axes,
)

_VACUUM = 10.0  # bohr between layers of nuclei: no force constant crosses it
_FIRST_REACH = 6.5  # bohr across the first grid's supercell, for each decade of the accuracy
_GROWTH = 1.12  # of the points along an axis, from one trial spacing to the next
# A grid is judged by denser ones: either of these pairs of their number, and the last one's growth
# along every axis.
_WITNESSES = {"gapped": ((2, 1.25), (1, 1.5)), "metal": ((3, 1.4), (2, 2.0))}
# of the points along an axis: the error is taken to fall no faster
_POWERS = {"gapped": 6, "metal": 3}
_REMEMBERED = 3  # coarser grids of a metal whose errors still count
_FASTEST = 4  # the power of the points along an axis by which those errors are scaled down


@dataclass(frozen=True, eq=False)
class GridChoice:
    """The `kpoints` that stand for an accuracy, and their estimated `error` in Ha/atom.

    The error is None if they are only a start.
    """

    kpoints: KPointRequest
    error: float | None


@dataclass(frozen=True, eq=False)
class Rung:
    """`counts` are the points along each sampled axis, rising."""

    kpoints: KPointRequest
    counts: Array
    is_shifted_as_asked: bool = True


def repeating_axes(crystal: Crystal) -> Array:
    """(3,) bool: the periodic axes that cross no vacuum."""
    return np.array(crystal.pbc) & (_gaps(crystal) < _VACUUM)


def coupled_axes(crystal: Crystal) -> Array:
    """(3,) bool: those, and periodic axes whose vacuum the widest atom's orbitals can cross."""
    from ase.data import atomic_numbers, covalent_radii
    from ase.units import Bohr

    radius = max(covalent_radii[atomic_numbers[symbol]] for symbol in set(crystal.symbols)) / Bohr
    return np.array(crystal.pbc) & (_gaps(crystal) < max(_VACUUM, 6 + 5 * radius))


def _gaps(crystal: Crystal) -> Array:
    """(3,) in bohr: along each axis, the widest gap between planes of nuclei."""
    planes = np.sort(crystal.scaled_positions % 1.0, axis=0)
    widest = np.diff(planes, axis=0, append=planes[:1] + 1).max(0)
    return widest / np.linalg.norm(np.linalg.inv(crystal.cell), axis=0)


def first_axes(crystal: Crystal) -> Array:
    """(3,) bool: the repeating axes, and coupled ones where one point would break the symmetry."""
    axes = repeating_axes(crystal)
    coupled = coupled_axes(crystal)
    if np.array_equal(axes, coupled):
        return axes
    return with_mixed_axes(axes, coupled, point_group(crystal))


def ladder(crystal: Crystal, request: KPointRequest, axes: Array) -> Iterator[Rung]:
    """Ever denser symmetric grids along `axes` (3,) bool, with one point along the others."""
    assert request.accuracy
    if not axes.any():
        yield Rung(KPointRequest(grid=(1, 1, 1), symmetry=request.symmetry), np.ones(1, int))
        return
    rotations = point_group(crystal)
    axes = with_mixed_axes(axes, coupled_axes(crystal), rotations)
    spacing = 2 * np.pi / (_FIRST_REACH * -np.log10(request.accuracy))
    most_points = 0
    while True:
        try:
            rung = _rung(crystal, request, axes, rotations, spacing)
        except InputError:  # too many points
            return
        if rung.counts.prod() > MAX_KPOINTS:
            return
        if rung.counts.prod() > most_points:
            yield rung
            most_points = rung.counts.prod()
        spacing /= _GROWTH


def _rung(
    crystal: Crystal, request: KPointRequest, axes: Array, rotations: Array, spacing: float
) -> Rung:
    """The grid of `spacing`, with more points or less shift if the `rotations` need that."""
    basis, counts = spaced_counts(crystal.cell, axes, spacing)
    counts = symmetric_counts(counts, axes, basis @ rotations @ unimodular_inverse(basis))
    grid = grid_on_own_axes(basis, counts)
    if grid is not None:  # a shift is then along those
        basis = np.eye(3, dtype=np.int64)
        counts = grid
    rotations = basis @ rotations @ unimodular_inverse(basis)
    time_reversal = not crystal.is_noncollinear
    asked_shift = np.where(axes, request.shift, 0.0)
    x, y, z = symmetric_shift(asked_shift, counts, axes, rotations, time_reversal).tolist()
    kpoints = request_on(basis, counts, (x, y, z), request.symmetry, time_reversal)
    return Rung(kpoints, np.sort(counts)[-axes.sum() :], (x, y, z) == tuple(asked_shift))


def first_kpoints(crystal: Crystal, request: KPointRequest) -> KPointRequest:
    """The points that a run starts on. They keep the `accuracy` if there is a choice to be made."""
    if request.is_fixed:
        return request
    first = next(ladder(crystal, request, first_axes(crystal))).kpoints
    return replace(first, accuracy=request.accuracy if coupled_axes(crystal).any() else None)


def is_witnessed(counts: Sequence[Array], gapped: bool) -> bool:
    """Whether the later grids are enough to judge the first. A metal oscillates, so needs more."""
    growth = (counts[-1] / counts[0]).min() + 1e-9
    return any(
        len(counts) > number and growth >= least for number, least in _WITNESSES[_kind(gapped)]
    )


def grid_error(
    counts: Sequence[Array], energies: Sequence[float], index: int, gapped: bool
) -> float:
    """The estimated error of grid `index`.

    It is the farthest that this grid or a denser one lies from the last, plus what the last may
    still lack. So a grid that is right by chance counts as no better than those after it. A metal's
    energy can also rest for several grids, so the errors of those just before count too, scaled
    down.
    """
    sizes = np.array([(each / counts[index]).prod() ** (1 / len(each)) for each in counts])
    distances = np.abs(np.subtract(energies, energies[-1]))
    share_seen = 1 - sizes[-1] ** -_POWERS[_kind(gapped)]
    error = distances[index:].max() / share_seen
    if not gapped:
        scaled_down = (distances * sizes**_FASTEST)[:index]
        error = max(error, scaled_down[-_REMEMBERED:].max(initial=0))
    return float(error)


def _kind(gapped: bool) -> str:
    return "gapped" if gapped else "metal"
