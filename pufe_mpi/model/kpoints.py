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
        """(spins, k, bands) from the spins that were solved. What is `shared`, such as occupations,
        is halved."""
        return (
            solved
            if self.twins is None
            else np.stack([solved[0], solved[0, self.twins]]) / (1 + shared)
        )


def sample_zone(model: Model, matrix: Array) -> Sampling:
    """The k-points of `model`, with a symmetry that acts in the reduced cell `matrix @ cell`."""
    request = model.kpoints
    identity = Symmetry.identity(model.crystal)
    if request.points is not None:
        count = len(request.points)
        return Sampling(
            request.points,
            np.full(count, 1 / count) if request.weights is None else request.weights,
            identity,
        )

    grid = np.array(request.grid)
    shift = np.array(request.shift)
    points, weights = irreducible_points(grid, shift, identity.keeping_levels(matrix))
    if request.symmetry and len(points) > 1:
        symmetry = find_symmetry(model.crystal, matrix, model.spin_orbit)
        rotations = symmetry.on_kpoints(matrix)
        if symmetry.time_reversal:
            rotations[~_keeps_grid(rotations, grid, shift)] *= -1
        kept = _keeps_grid(rotations, grid, shift)
        if model.spins == 2 and not _one_spin_will_do(model):
            kept &= ~symmetry.reverses_time
        swaps = rotations[kept & symmetry.reverses_time & (model.spins == 2)]
        symmetry = symmetry.subset(kept)
        firsts = _first_of_orbits(grid, shift, symmetry.keeping_levels(matrix))
        chosen, counts = np.unique(firsts, return_counts=True)
        if len(chosen) < len(points) or len(swaps):
            points = (integer_box(grid)[chosen] + shift % 1.0) / grid
            keeping = symmetry.keeping_levels(matrix)
            points = wrap_points(
                in_one_wedge(wrap_points(points), keeping[_keeps_grid(keeping, grid, shift)])
            )
            twins = (
                np.searchsorted(chosen, firsts[_numbers(points @ swaps[0], grid, shift)])
                if len(swaps)
                else None
            )
            return Sampling(points, counts / len(firsts), symmetry, twins)
    return Sampling(points, weights, identity)


def _one_spin_will_do(model: Model) -> bool:
    """τ is too sharp for the symmetriser to make the other spin's, and whole bands may need unequal
    spins."""
    return not get_functional(model.xc).needs_tau and (
        model.smearing != "none" or model.electrons % 2 == 0
    )


def irreducible_points(grid: Array, shift: Array, rotations: Array) -> tuple[Array, Array]:
    """One point (k, 3), in (-1/2, 1/2], and the weight (k,) of each orbit of (n + shift) / grid
    under k → k M.

    `rotations` (g, 3, 3) is a group of M. Those that take the grid off itself are passed over.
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
        for column, offset, count in zip(
            steps.T.tolist(), np.rint(shift @ steps - shift), grid.tolist(), strict=True
        ):
            image = sum(
                (step * along for step, along in zip(column, addresses, strict=True) if step),
                int(offset),
            )
            numbers = numbers * count + image % count
        np.minimum(firsts, np.broadcast_to(numbers, tuple(grid)).ravel(), out=firsts)
    return firsts


def _numbers(points: Array, grid: Array, shift: Array) -> Array:
    addresses = np.rint(points * grid - shift % 1.0).astype(np.int64)
    return np.ravel_multi_index(tuple(addresses.T), tuple(grid), mode="wrap")


def in_one_wedge(points: Array, rotations: Array) -> Array:
    """The images of `points` that lie together, so that each has neighbours to start its orbitals
    from."""
    # one that the group keeps, whatever the strain
    metric = (rotations @ rotations.transpose(0, 2, 1)).mean(0)
    steps = integer_box(np.full(3, 3)) - 1
    pole = metric @ [1, 0.318, 0.1013]
    lengths2 = 2 * (points - 1e-7 * pole) @ metric @ steps.T + ((steps @ metric) * steps).sum(1)
    points = points + steps[np.argmin(lengths2, 1)]
    return np.einsum("ka,kab->kb", points, rotations[np.argmax(points @ (rotations @ pole).T, 1)])


def wrap_points(points: Array) -> Array:
    """The equivalent points in (-1/2, 1/2]."""
    return points - np.ceil(points - 0.5 - 1e-12)


def _keeps_grid(rotations: Array, grid: Array, shift: Array) -> Array:
    """Whether k → k W takes the grid's steps to steps, and its first point to a point; shape
    (g,)."""
    steps, remainders = np.divmod(rotations * grid, grid[:, None])
    offsets = shift @ steps - shift
    return ~remainders.any(axis=(1, 2)) & (np.abs(offsets - np.rint(offsets)) < 1e-9).all(axis=1)
