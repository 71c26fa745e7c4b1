"""How the eigenproblems are solved: the eigensolver and the k-point groups."""

from dataclasses import dataclass

import numpy as np

from pufe_mpi.basis.space import Space
from pufe_mpi.eigensolvers.preconditioner import MOST_REMAINDERS
from pufe_mpi.errors import InputError
from pufe_mpi.model.settings import SolverSettings

_ALWAYS_DENSE = 60  # functions
_SMALL_BASIS = 3500  # functions
# With fewer functions than these for each band, LAPACK is faster than an iterative solver.
_FUNCTIONS_A_BAND_IF_SMALL = 8
_FUNCTIONS_A_BAND = 6
_ROWS_A_MESSAGE = 200  # a round of messages within a group takes as long as so many rows
_FACTOR_BYTES = 6e8  # a rank may spend this on keeping its k-points' preconditioners


@dataclass(frozen=True)
class Strategy:
    """`method` is "dense", "sweeps", "lobpcg" or "shift-invert".

    `factor_bytes` are what a rank saves if it does not keep its k-points' preconditioners.
    """

    method: str
    groups: int
    keep_factors: bool
    factor_bytes: float = 0.0


def choose_strategy(
    settings: SolverSettings,
    space: Space,
    bands: int,
    kpoints: int,
    ranks: int,
    spinor_size: int = 1,
) -> Strategy:
    size = spinor_size * space.size
    method = _method(settings, size, bands, ranks)
    groups = settings.kpoint_groups
    if groups is None:
        groups = ranks if method == "dense" else _fastest_split(kpoints, ranks, size)
    if kpoints <= groups or method == "dense":
        return Strategy(method, groups, True)
    factor_bytes = 8 * space.size * _factor_width(space) * kpoints / ranks
    return Strategy(method, groups, factor_bytes < _FACTOR_BYTES, factor_bytes)


def _method(settings: SolverSettings, size: int, bands: int, ranks: int) -> str:
    """The eigensolver for `size` functions. Settings that cannot work are refused."""
    groups = settings.kpoint_groups
    method = settings.eigensolver
    has_lone_ranks = groups in (None, ranks)
    if groups is not None and ranks % groups:
        raise InputError(
            f"solver.kpoint_groups = {groups} does not divide the {ranks} ranks; choose a divisor"
        )
    if bands > size:
        raise InputError(
            f"the basis has {size} functions, too few for {bands} bands; raise basis.mesh or "
            "basis.order"
        )
    if method == "dense" and not has_lone_ranks:
        raise InputError(
            'solver.eigensolver = "dense" needs one rank in a group; set solver.kpoint_groups = '
            f"{ranks} or leave it out"
        )
    if method == "auto":
        method = "dense" if has_lone_ranks and _is_dense_faster(size, bands) else "sweeps"
    if method != "dense" and size < 3 * bands + 16:
        raise InputError(
            f"the basis has {size} functions, too few for an iterative solver to find {bands} "
            'bands; set solver.eigensolver = "dense" and leave solver.kpoint_groups out'
        )
    return method


def _is_dense_faster(size: int, bands: int) -> bool:
    functions_a_band = _FUNCTIONS_A_BAND_IF_SMALL if size <= _SMALL_BASIS else _FUNCTIONS_A_BAND
    return size <= _ALWAYS_DENSE or bands > size / functions_a_band


def _factor_width(space: Space) -> int:
    """The real numbers that a preconditioner holds for each function."""
    if space.is_nearly_dependent:
        return 2 * space.size
    return min(space.size - space.polynomials, 2 * MOST_REMAINDERS)


def _fastest_split(kpoints: int, ranks: int, size: int) -> int:
    """Groups do not communicate, but may stand idle. The ranks within one pay for messages."""

    def duration(groups: int) -> float:
        rounds = -(-kpoints // groups)
        own_rows = size * groups / ranks
        return float(rounds * (own_rows + _ROWS_A_MESSAGE * np.log2(ranks / groups)))

    return min((groups for groups in range(1, ranks + 1) if ranks % groups == 0), key=duration)
