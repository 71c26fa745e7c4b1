"""The k-points that are solved: a grid reduced by symmetry, or the user's own."""

from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.model.lattice import integer_box
from pufe_mpi.model.settings import Model
from pufe_mpi.model.symmetry import Symmetry, find_symmetry
from pufe_mpi.xc.functional import get_functional


@dataclass(frozen=True, eq=False)
class Sampling:
    """The sum over these points, averaged over `symmetry`, is the sum over the whole grid.

    With `twins` only spin up is solved, and each of its levels holds up to two electrons: the
    symmetry swaps the spins of a collinear antiferromagnet, so that spin down at point k has the
    levels of spin up at point `twins[k]`.
    """

    points: Array  # (k, 3), in the input cell's reciprocal coordinates
    weights: Array  # (k,), summing to 1
    symmetry: Symmetry
    twins: Array | None = None  # (k,) int

    def for_all_spins(self, solved: Array, shared: bool = False) -> Array:
        """(spins, k, bands) from the spins solved. What is `shared`, as occupations, is halved."""
        if self.twins is None:
            return solved
        both = np.stack([solved[0], solved[0, self.twins]])
        return both / 2 if shared else both


def sample_zone(model: Model, matrix: Array) -> Sampling:
    """The k-points of `model`, with a symmetry that acts in the reduced cell `matrix @ cell`."""
    request = model.kpoints
    identity = Symmetry.identity(model.crystal)
    if request.points is not None:
        count = len(request.points)
        weights = np.full(count, 1 / count) if request.weights is None else request.weights
        return Sampling(request.points, weights, identity)

    grid = np.array(request.grid)
    shift = np.array(request.shift)
    points, weights = irreducible_points(grid, shift, identity.keeping_levels(matrix))
    unreduced = Sampling(points, weights, identity)
    if not request.symmetry or len(points) == 1:
        return unreduced

    symmetry, spin_swaps = _symmetry_of_grid(model, matrix, grid, shift)
    rotations = symmetry.keeping_levels(matrix)
    firsts = _first_of_orbits(grid, shift, rotations)
    chosen, counts = np.unique(firsts, return_counts=True)
    if len(chosen) >= len(points) and not len(spin_swaps):
        return unreduced

    points = wrap_points((integer_box(grid)[chosen] + shift % 1.0) / grid)
    points = wrap_points(in_one_wedge(points, rotations[_keeps_grid(rotations, grid, shift)]))
    twins = None
    if len(spin_swaps):
        twins = np.searchsorted(chosen, firsts[_numbers(points @ spin_swaps[0], grid, shift)])
    return Sampling(points, counts / len(firsts), symmetry, twins)


def _symmetry_of_grid(
    model: Model, matrix: Array, grid: Array, shift: Array
) -> tuple[Symmetry, Array]:
    """The operations that keep the grid, and the k → k M of those that swap collinear spins."""
    symmetry = find_symmetry(model.crystal, matrix, model.spin_orbit)
    rotations = symmetry.on_kpoints(matrix)
    if symmetry.time_reversal:
        rotations[~_keeps_grid(rotations, grid, shift)] *= -1
    kept = _keeps_grid(rotations, grid, shift)
    if model.spins == 2 and not _one_spin_will_do(model):
        kept &= ~symmetry.reverses_time
    swaps_spins = kept & symmetry.reverses_time & (model.spins == 2)
    return symmetry.subset(kept), rotations[swaps_spins]


def _one_spin_will_do(model: Model) -> bool:
    """Whether an antiferromagnet's spin down may be taken as the image of its spin up."""
    if model.magnetization:
        return False
    if get_functional(model.xc).needs_tau:
        return False  # τ is too sharp for the symmetriser to make the other spin's
    # Without smearing, an odd number of electrons needs unequal spins.
    return model.smearing != "none" or model.electrons % 2 == 0


def irreducible_points(grid: Array, shift: Array, rotations: Array) -> tuple[Array, Array]:
    """One point (k, 3) in (-1/2, 1/2], and the weight (k,), of each orbit of (n + shift) / grid.

    `rotations` (g, 3, 3) is a group of M, with k → k M. Those that take the grid off itself are
    passed over.
    """
    chosen, counts = np.unique(_first_of_orbits(grid, shift, rotations), return_counts=True)
    return wrap_points((integer_box(grid)[chosen] + shift % 1.0) / grid), counts / grid.prod()


def _first_of_orbits(grid: Array, shift: Array, rotations: Array) -> Array:
    """For each point of the grid, the number of the first that it is equivalent to."""
    rotations = np.unique(rotations, axis=0)
    firsts = np.arange(grid.prod(), dtype=np.int32)
    addresses = np.indices(tuple(grid), np.int32, sparse=True)
    shift = shift % 1.0
    for rotation in rotations[_keeps_grid(rotations, grid, shift)]:
        steps = rotation * grid // grid[:, None]
        numbers = np.int32(0)
        offsets = np.rint(shift @ steps - shift)
        for column, offset, count in zip(steps.T.tolist(), offsets, grid.tolist(), strict=True):
            terms = (step * along for step, along in zip(column, addresses, strict=True) if step)
            image = sum(terms, int(offset))
            numbers = numbers * count + image % count
        np.minimum(firsts, np.broadcast_to(numbers, tuple(grid)).ravel(), out=firsts)
    return firsts


def _numbers(points: Array, grid: Array, shift: Array) -> Array:
    addresses = np.rint(points * grid - shift % 1.0).astype(np.int64)
    return np.ravel_multi_index(tuple(addresses.T), tuple(grid), mode="wrap")


def in_one_wedge(points: Array, rotations: Array) -> Array:
    """Images of `points` that lie together, so that each can start from a neighbour's orbitals."""
    # a metric that the group keeps, whatever the strain
    metric = (rotations @ rotations.transpose(0, 2, 1)).mean(0)
    pole = metric @ [1, 0.318, 0.1013]  # a direction on no element of symmetry
    # Each point goes to its shortest image, with ties broken towards the pole.
    steps = integer_box(np.full(3, 3)) - 1
    lengths2 = 2 * (points - 1e-7 * pole) @ metric @ steps.T + ((steps @ metric) * steps).sum(1)
    points = points + steps[np.argmin(lengths2, 1)]
    towards_pole = rotations[np.argmax(points @ (rotations @ pole).T, 1)]
    return np.einsum("ka,kab->kb", points, towards_pole)


def wrap_points(points: Array) -> Array:
    """The equivalent points in (-1/2, 1/2]."""
    return points - np.ceil(points - 0.5 - 1e-12)


def _keeps_grid(rotations: Array, grid: Array, shift: Array) -> Array:
    """(g,): whether k → k W takes the grid's steps to steps, and its first point to a point."""
    steps, remainders = np.divmod(rotations * grid, grid[:, None])
    offsets = shift @ steps - shift
    return ~remainders.any(axis=(1, 2)) & (np.abs(offsets - np.rint(offsets)) < 1e-9).all(axis=1)
