"""The supercell of a phonon calculation: its size, and the input's settings carried over to it."""

from dataclasses import replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.grid_ladder import repeating_axes
from pufe_mpi.model.kpoints import wrap_points
from pufe_mpi.model.lattice import integer_box, reduction, unimodular_inverse
from pufe_mpi.model.limits import MAX_ATOMS
from pufe_mpi.model.settings import Calculation, KPointRequest

REACH = 18.9  # bohr, or 10 Å, from a displaced atom to its images


def supercell_size(calculation: Calculation) -> Array:
    """phonons.supercell, checked, or the default."""
    crystal = calculation.model.crystal
    asked = calculation.phonons.supercell
    size = _default_size(crystal) if asked is None else np.array(asked)
    subject = f"{calculation.source}: phonons.supercell = {size.tolist()}"
    if (size[~np.array(crystal.pbc)] > 1).any():
        raise InputError(
            f"{subject} repeats the cell along an axis that structure.pbc leaves open; give 1 there"
        )
    if (atoms := size.prod() * len(crystal.symbols)) > MAX_ATOMS:
        raise InputError(
            f"{subject} gives {atoms} atoms, above the limit of {MAX_ATOMS}; give a smaller one"
        )
    return size


def _default_size(crystal: Crystal) -> Array:
    """While a lattice vector is under REACH, its shortest axes grow, equal ones alike."""
    size = np.ones(3, int)
    repeating = repeating_axes(crystal)
    steps = integer_box(np.full(3, 3)) - 1
    while True:
        cell = size[:, None] * crystal.cell
        vectors = steps @ reduction(cell)
        vectors = vectors[vectors.any(1) & ~vectors[:, ~repeating].any(1)]
        distances = np.linalg.norm(vectors @ cell, axis=1)
        if distances.min(initial=REACH) >= REACH:
            return size
        lengths = np.linalg.norm(cell, axis=1)
        shortest = lengths[vectors[distances.argmin()] != 0].min()
        size += repeating & np.isclose(lengths, shortest, rtol=1e-3)


def in_supercell(
    calculation: Calculation, size: Array, scaled_positions: Array, origins: Array
) -> Calculation:
    """Atom i is a copy of the input's atom `origins[i]`. What is counted by the cell grows."""
    model = calculation.model
    crystal = calculation.model.crystal
    copies = int(size.prod())
    large = replace(
        crystal,
        cell=size[:, None] * crystal.cell,
        symbols=tuple(crystal.symbols[origin] for origin in origins),
        scaled_positions=scaled_positions,
        magmoms=None if crystal.magmoms is None else crystal.magmoms[origins],
    )
    basis = calculation.basis
    bands = calculation.solver.bands
    if basis.mesh:  # it counts along the reduced cell's axes
        crossed = (
            np.abs(reduction(large.cell) * size @ unimodular_inverse(reduction(crystal.cell)))
            @ basis.mesh
        )
        basis = replace(basis, mesh=tuple(crossed.tolist()))
    return replace(
        calculation,
        model=replace(
            model,
            crystal=large,
            kpoints=_folded(model.kpoints, size),
            charge=model.charge * copies,
            magnetization=model.magnetization and model.magnetization * copies,
        ),
        basis=basis,
        solver=replace(calculation.solver, bands=bands and bands * copies),
        fixed=None,
        masses=None,
    )


def _folded(request: KPointRequest, size: Array) -> KPointRequest:
    """The same k-points where they fit the supercell, and else more."""
    if request.points is None:
        return replace(request, grid=tuple((-(-np.array(request.grid) // size)).tolist()))
    folded = wrap_points(wrap_points(request.points * size).round(10)) + 0.0
    points, which = np.unique(folded, axis=0, return_inverse=True)
    weights = np.bincount(which.ravel(), request.weights)
    return replace(request, points=points, weights=weights / weights.sum())


def is_commensurate(qpoints: Array, size: Array) -> Array:
    """Whether each wave (q, 3) repeats with the supercell, and so needs no interpolation."""
    return (np.abs(qpoints * size - np.rint(qpoints * size)) < 1e-3).all(1)
