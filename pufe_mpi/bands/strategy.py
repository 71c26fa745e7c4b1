"""How the eigenproblems are solved: the eigensolver and the k-point groups."""

from dataclasses import dataclass

import numpy as np

from pufe_mpi.basis.space import Space
from pufe_mpi.eigensolvers.preconditioner import MOST_REMAINDERS
from pufe_mpi.errors import InputError
from pufe_mpi.model.settings import SolverSettings

_ALWAYS_DENSE = 60  # functions
# functions, up to which LAPACK is the fastest if the bands are over an eighth of them
_DENSE_MANY_BANDS = 3500
_FACTOR_BYTES = 6e8  # a rank may spend this on keeping its k-points' preconditioners


@dataclass(frozen=True)
class Strategy:
    """`method` is "dense", "sweeps", "lobpcg" or "shift-invert"."""

    method: str
    groups: int
    keep_factors: bool


def choose_strategy(
    settings: SolverSettings,
    space: Space,
    bands: int,
    kpoints: int,
    ranks: int,
    spinor_size: int = 1,
) -> Strategy:
    size = spinor_size * space.size
    groups = settings.kpoint_groups
    method = settings.eigensolver
    if groups is not None and ranks % groups:
        raise InputError(
            f"solver.kpoint_groups = {groups} does not divide the {ranks} ranks; choose a divisor"
        )
    if bands > size:
        raise InputError(
            f"the basis has {size} functions, too few for {bands} bands; raise basis.mesh or "
            "basis.order"
        )
    if method == "dense" and groups not in (None, ranks):
        raise InputError(
            'solver.eigensolver = "dense" needs one rank in a group; set solver.kpoint_groups = '
            f"{ranks} or leave it out"
        )
    if method == "auto":
        crowded = size <= _ALWAYS_DENSE or bands > size / (8 if size <= _DENSE_MANY_BANDS else 6)
        method = "dense" if crowded and groups in (None, ranks) else "sweeps"
    if method != "dense" and size < 3 * bands + 16:
        raise InputError(
            f"the basis has {size} functions, too few for an iterative solver to find {bands} "
            'bands; set solver.eigensolver = "dense" and leave solver.kpoint_groups out'
        )
    if groups is None:
        groups = ranks if method == "dense" else _fastest_split(kpoints, ranks, size)
    factor_bytes = 8 * space.size * _factor_width(space) * kpoints / ranks
    return Strategy(method, groups, kpoints <= groups or factor_bytes < _FACTOR_BYTES)


def _factor_width(space: Space) -> int:
    """The real numbers that a preconditioner holds for each function."""
    if space.is_nearly_dependent:
        return 2 * space.size
    return min(space.size - space.polynomials, 2 * MOST_REMAINDERS)


def _fastest_split(kpoints: int, ranks: int, size: int) -> int:
    """Groups do not communicate, but may stand idle; within one, a rank needs some 200 rows to pay
    for its messages."""
    divisors = [groups for groups in range(1, ranks + 1) if ranks % groups == 0]
    return min(
        divisors,
        key=lambda groups: (
            -(-kpoints // groups) * (size * groups / ranks + 200 * np.log2(ranks / groups))
        ),
    )
