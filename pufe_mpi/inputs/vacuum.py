"""The axes along which a structure does not repeat: their vacuum, and the Coulomb interaction."""

from dataclasses import replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.structures.contents import completed, warn

# In bohr, between the outermost nuclei and those of the next cell:
VACUUM = 16.0  # what is added
_THIN = 10.0  # below it, orbitals still reach the next cell
_NO_VACUUM = 7.0  # about the distance of the sheets in a layered crystal
_BONDED = 4.0
_COULOMB = ("isolated", "wire", "slab", "periodic")  # by the number of periodic axes


def with_vacuum(cell: Array, periodic: Array, positions: Array, coulomb: str | None) -> Array:
    """`cell` with room for the atoms and vacuum along each open axis that lacks it."""
    missing = ~cell.any(axis=1) & ~periodic
    boxed = np.where(missing[:, None], completed(cell), cell)
    if periodic.all() or abs(np.linalg.det(boxed)) < 1e-12:
        return boxed
    scaled = np.sort(positions @ np.linalg.inv(boxed), axis=0)
    heights = _heights(boxed)
    extent = np.ptp(scaled, axis=0) * heights
    inner = np.diff(scaled, axis=0).max(axis=0, initial=0) * heights
    # The widest gap must lie outside the atoms, or they would join up through the wall.
    short = missing | ~periodic & (heights - extent < np.maximum(_NO_VACUUM, inner))
    boxed[short] *= ((extent + np.maximum(VACUUM, inner + 1)) / heights)[short, None]
    # Open boundaries choose their own box. So the vacuum matters only if `coulomb` repeats the
    # atoms after all, or if the cell is so tight that a crystal may be meant.
    tight = short & ~missing & (heights - extent < _NO_VACUUM)
    repeats = coulomb not in (None, "isolated", _COULOMB[periodic.sum()])
    if tight.any() or (short.any() and repeats):
        lack = "too little vacuum for its pbc"
        if missing.any():
            lack = "no cell" if missing.all() else "no complete cell"
        warn(
            f"the structure has {lack}, so it gets {VACUUM:g} bohr of vacuum along {_axes(short)}; "
            "give a cell to choose another, or pbc = true for a crystal"
        )
    return boxed


def opened(crystal: Crystal, coulomb: str | None, wrapped: Array) -> Crystal:
    """`crystal` with the pbc that `coulomb` asks for.

    That is none if "isolated", two if "slab" and one if "wire".

    Along the axes where `wrapped` (3,) is True, atoms were given as in a crystal, and may lie
    across the cell's wall.
    """
    scaled = crystal.scaled_positions
    heights = _heights(crystal.cell)
    ordered, steps = _layers(crystal)
    gaps = widest_gaps(crystal)
    outer = (1 - np.ptp(scaled, axis=0)) * heights
    periodic = np.array(crystal.pbc) & (coulomb != "isolated")
    if coulomb == "slab" and periodic.sum() != 2:
        periodic = np.arange(3) != gaps.argmax()
    if coulomb == "wire" and periodic.sum() != 1:
        periodic = np.arange(3) == gaps.argmin()
    repeats = coulomb == "periodic"
    thin = ~periodic & (wrapped | repeats) & (gaps < (_THIN if repeats else _BONDED))
    if thin.any():
        message = (
            f"the structure is not periodic along {_axes(thin)}, "
            f"but has {gaps[thin].min():.1f} bohr of vacuum"
        )
        if gaps[thin].min() < _BONDED:
            raise InputError(
                f"{message}; lengthen structure.cell, or correct structure.pbc and model.coulomb"
            )
        warn(f"{message}, which orbitals cross; give {VACUUM:g} or more")
    split = ~periodic & (outer < gaps - 1e-6)
    apart = split & ~wrapped & (outer < _BONDED) & (gaps > _NO_VACUUM)
    if apart.any() and not repeats:
        warn(
            f"atoms lie at both ends of {_axes(apart)}, where pbc is false, so they stay apart; "
            "leave structure.pbc out to join them through the wall"
        )
    middle = (ordered + steps / 2)[steps.argmax(axis=0), range(3)]
    joined = np.where(split & wrapped, scaled - np.floor(scaled - middle) - 1, scaled)
    return replace(crystal, scaled_positions=joined, pbc=tuple(periodic.tolist()))


def default_coulomb(crystal: Crystal) -> tuple[str, str]:
    """model.coulomb by the crystal's pbc, and the reason."""
    periodic = np.array(crystal.pbc)
    reason = f"the structure is not periodic along {_axes(~periodic)}"
    return _COULOMB[periodic.sum()], reason


def widest_gaps(crystal: Crystal) -> Array:
    """(3,) in bohr: the widest space between layers of nuclei along each axis, if repeated."""
    _, steps = _layers(crystal)
    return steps.max(axis=0) * _heights(crystal.cell)


def _layers(crystal: Crystal) -> tuple[Array, Array]:
    """The coordinates in the cell, sorted along each axis, and the step from each to the next."""
    ordered = np.sort(crystal.scaled_positions % 1, axis=0)
    return ordered, np.diff(ordered, axis=0, append=ordered[:1] + 1)


def _heights(cell: Array) -> Array:
    """The distances between opposite faces."""
    return 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)


def _axes(mask: Array) -> str:
    numbers = " and ".join(str(axis + 1) for axis in np.flatnonzero(mask))
    return "axes 1, 2 and 3" if mask.all() else f"{'axis' if mask.sum() == 1 else 'axes'} {numbers}"
