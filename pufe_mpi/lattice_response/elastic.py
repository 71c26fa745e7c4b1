"""The elastic tensor. The ions are relaxed unstrained, and follow a strain to first order.

A change x = (ε, u) of the strain and the atoms' places gives a change y = (σ, f) of the stress and
the forces, y = J x. The ions move until f = 0, so C = J_σε - J_σu J_fu⁻¹ J_fε. Tensors are in
Mandel's form, in which shears carry √2 and every symmetry operation is an orthogonal matrix.
"""

from dataclasses import dataclass, replace

import numpy as np
from ase.calculators.singlepoint import SinglePointCalculator

from pufe_mpi.arrays import Array
from pufe_mpi.errors import ConvergenceError
from pufe_mpi.inputs.schema import Table
from pufe_mpi.lattice_response.runs import Reference, Runs
from pufe_mpi.lattice_response.symmetry import SpaceGroup
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.settings import Calculation
from pufe_mpi.parallel import Comm, on_root
from pufe_mpi.structures.atoms import to_atoms
from pufe_mpi.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from pufe_mpi.workflows.ase_world import SERIAL
from pufe_mpi.workflows.relaxation import OPTIMIZERS

STRAIN = 0.005  # central differences then err by about 0.1 %
MANDEL = np.sqrt([1, 1, 1, 2, 2, 2])
_NAMES = ("xx", "yy", "zz", "yz", "xz", "xy")
_DYADS = np.eye(3)[[0, 1, 2, 1, 0, 0], :, None] * np.eye(3)[[0, 1, 2, 2, 2, 1], None, :]
_TENSORS = (_DYADS + _DYADS.swapaxes(1, 2)) * MANDEL[:, None, None] / 2  # orthonormal
_AT_REST = 0.003  # eV/Å: this force leaves about 0.1 % in the constants
_MOST_STEPS = 100
_WEAK = 0.02  # a direction with less weight in the probes' images would magnify their noise


@dataclass(frozen=True, eq=False)
class Elasticity:
    """`relaxed` and `clamped` (6, 6) are the symmetric parts of ∂σ/∂ε: Voigt's form, Ha/bohr³.

    `asymmetry` is the largest error that the other part shows. `ions_stable` is of the modes that a
    strain drives. `ions_moved` is the longest way, in bohr, from an atom's place in the input to
    that in the `reference`.
    """

    reference: Table
    ions_moved: float
    relaxed: Array
    clamped: Array
    asymmetry: float
    ions_stable: bool


def compute_elasticity(
    calculation: Calculation, group: SpaceGroup, strain: float, runs: Runs, comm: Comm
) -> Elasticity:
    reference = _at_rest(calculation, group, runs, comm)
    crystal = reference.calculation.model.crystal
    modes, probes = on_root(comm, lambda: _plan(group))
    moved: dict[str, Crystal] = {}
    steps = []
    for number, probe in enumerate(probes):
        if probe[:6].any():
            name = f"strain {_NAMES[probe.argmax()]}"
            step = strain / MANDEL[probe.argmax()]
        else:
            longest = np.linalg.norm(probe[6:].reshape(-1, 3), axis=1).max()
            name = f"ions {np.sum(~probes[: number + 1, :6].any(1))}"
            step = calculation.phonons.displacement / longest
        steps.append(step)
        for sign, mark in ((1, "+"), (-1, "-")):
            moved[f"run {len(moved) + 1}/{2 * len(probes)}, {name}{mark}"] = _changed(
                crystal, sign * step * probe
            )
    results = runs.around(reference, moved)
    answers = np.array(
        [
            np.concatenate([MANDEL * result["stress"], np.ravel(result["forces"])])
            for result in results
        ]
    )
    slopes = (answers[::2] - answers[1::2]) / (2 * np.array(steps)[:, None])
    moves = crystal.positions - calculation.model.crystal.positions
    longest_move = float(np.linalg.norm(moves, axis=1).max())
    found = on_root(comm, lambda: _solve(group, modes, probes, slopes, reference.result["stress"]))
    return Elasticity(reference.result, longest_move, *found)


def _at_rest(calculation: Calculation, group: SpaceGroup, runs: Runs, comm: Comm) -> Reference:
    """The ions relaxed within their symmetry. A later run retraces the saved steps."""
    crystal = calculation.model.crystal
    reference = runs.reference("unstrained cell", calculation)
    atoms = to_atoms(replace(crystal, magmoms=None))
    stepper = OPTIMIZERS["bfgs"](atoms, logfile=None, comm=SERIAL)
    for step in range(1, _MOST_STEPS + 1):
        forces = group.driving(np.array(reference.result["forces"]))
        forces *= EV_PER_HARTREE / ANGSTROM_PER_BOHR
        if comm.bcast(np.linalg.norm(forces, axis=1).max() < _AT_REST):
            return reference
        atoms.calc = SinglePointCalculator(atoms, energy=0.0, forces=forces)
        stepper.step()
        scaled = comm.bcast(atoms.get_scaled_positions(wrap=False).round(9) + 0.0)
        moved = reference.at(replace(crystal, scaled_positions=scaled))
        reference = runs.reference(f"relaxing the ions, {step}", moved, reference)
    raise ConvergenceError(
        f"the ions were not at rest after {_MOST_STEPS} steps; run pufe relax first"
    )


def _changed(crystal: Crystal, change: Array) -> Crystal:
    cell = crystal.cell @ (np.eye(3) + np.tensordot(change[:6], _TENSORS, 1))
    scaled = crystal.scaled_positions + change[6:].reshape(-1, 3) @ np.linalg.inv(crystal.cell)
    return replace(crystal, cell=cell.round(11) + 0.0, scaled_positions=scaled.round(12) + 0.0)


def _strain_rotations(group: SpaceGroup) -> Array:
    return np.einsum(
        "aij,gik,gjl,bkl->gab", _TENSORS, group.rotations, group.rotations, _TENSORS, optimize=True
    )


def _images(group: SpaceGroup, change: Array) -> Array:
    """(g, 6 + 3 atoms), for an x or a y."""
    on_atoms = group.images(change[6:].reshape(-1, 3)).reshape(len(group.rotations), -1)
    return np.hstack([_strain_rotations(group) @ change[:6], on_atoms])


def _plan(group: SpaceGroup) -> tuple[Array, Array]:
    """The x that matter, and unit x whose images span them.

    The former are an orthonormal basis (6 + 3 atoms, n), with the strains first.
    """
    # Σ_g χ_strain(g) D(g) is positive on the displacements that share a representation with a
    # strain, and else zero.
    atoms = group.permutations.shape[1]
    sieve = np.zeros((atoms, atoms, 3, 3))
    weighted = np.einsum("gaa,gij->gij", _strain_rotations(group), group.rotations)
    weighted /= len(group.rotations)
    np.add.at(sieve, (group.permutations, np.arange(atoms)), weighted[:, None])
    optical = np.kron(np.eye(atoms) - 1 / atoms, np.eye(3))
    weights, vectors = np.linalg.eigh(
        optical @ sieve.swapaxes(1, 2).reshape(3 * atoms, -1) @ optical
    )
    driven = vectors[:, weights > 0.1]
    modes = np.zeros((6 + 3 * atoms, 6 + driven.shape[1]))
    modes[:6, :6] = np.eye(6)
    modes[6:, 6:] = driven

    probes: list[Array] = []
    covered = np.zeros((modes.shape[1],) * 2)
    unused = np.ones(len(modes))
    while True:
        coverage, directions = np.linalg.eigh(covered)
        if coverage[0] >= _WEAK:
            return modes, np.array(probes)
        gains = unused * np.linalg.norm(modes @ directions[:, coverage < _WEAK], axis=1)
        best = np.flatnonzero(gains > 0.99 * gains.max())[0]
        unused[best] = 0
        probes.append(modes @ modes[best] / np.linalg.norm(modes[best]))
        images = _images(group, probes[-1]) @ modes
        covered += images.T @ images / len(images)


def _solve(
    group: SpaceGroup, modes: Array, probes: Array, slopes: Array, stress: Array
) -> tuple[Array, Array, float, bool]:
    """The last four fields of `Elasticity`."""
    changes, answers = (
        np.vstack([_images(group, row) for row in rows]) @ modes for rows in (probes, slopes)
    )
    response = np.linalg.lstsq(changes, answers, rcond=None)[0].T
    springs = -(response[6:, 6:] + response[6:, 6:].T) / 2
    mandel = np.outer(MANDEL, MANDEL)
    clamped = response[:6, :6] / mandel
    softening = response[:6, 6:] @ np.linalg.solve(springs, response[6:, :6])
    relaxed = clamped + softening / mandel
    # Under a stress σ, ∂σ_ij/∂ε_kl - ∂σ_kl/∂ε_ij = δ_ij σ_kl - σ_ij δ_kl, which is zero for a
    # pressure.
    uneven = np.outer([1, 1, 1, 0, 0, 0], stress)
    asymmetry = float(np.abs(relaxed - relaxed.T - uneven + uneven.T).max() / 2)
    stable = bool((np.linalg.eigvalsh(springs) > 0).all())
    return (relaxed + relaxed.T) / 2, (clamped + clamped.T) / 2, asymmetry, stable
