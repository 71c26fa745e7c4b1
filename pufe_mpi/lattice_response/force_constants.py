"""Force constants by finite displacements, through phonopy, which works in Å, eV and THz."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis_choice.constants import LOOSEST_QUADRATURE
from pufe_mpi.errors import PufeWarning
from pufe_mpi.inputs.schema import Table
from pufe_mpi.lattice_response.displacements import choose_displacements
from pufe_mpi.lattice_response.runs import Runs
from pufe_mpi.lattice_response.supercell import in_supercell
from pufe_mpi.lattice_response.symmetry import handedness, load_phonopy, phonopy_atoms
from pufe_mpi.model.settings import Calculation
from pufe_mpi.parallel import Comm, on_root
from pufe_mpi.structures.atoms import standard_masses
from pufe_mpi.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE

CM1_PER_THZ = 1e12 / 29979245800
# The quadrature's ripple is slight but short, and so stiff: force constants take a finer one than
# energies do.
_QUADRATURE_SHARE = 2e-4  # of the accuracy


@dataclass(frozen=True, eq=False)
class ForceSets:
    """`forces` (displacements, supercell's atoms, 3), less those of the `perfect` supercell.

    `perfect` is that supercell's result, and `residual` (atoms, 3) the mean of its forces over the
    copies of each of the input's atoms.
    """

    calculation: Calculation
    size: Array
    perfect: Table
    forces: Array
    residual: Array


def compute_forces(calculation: Calculation, size: Array, runs: Runs, comm: Comm) -> ForceSets:
    calculation = runs.with_fixed_kpoints(calculation)
    scaled, origins, moves = on_root(comm, lambda: _displacements(calculation, size))
    large = in_supercell(calculation, size, scaled, origins)
    quadrature = large.basis.quadrature_tolerance or min(
        _QUADRATURE_SHARE * large.basis.accuracy, LOOSEST_QUADRATURE
    )
    large = replace(large, basis=replace(large.basis, quadrature_tolerance=quadrature))
    crystal = large.model.crystal
    moved = {}
    for number, (atom, move) in enumerate(moves, 1):
        positions = scaled.copy()
        positions[atom] += move @ np.linalg.inv(crystal.cell)
        label = f"displacement {number}/{len(moves)}, {crystal.symbols[atom]}"
        moved[label] = replace(crystal, scaled_positions=positions.round(12) + 0.0)
    reference = runs.reference("perfect supercell", large)
    perfect = reference.result
    results = runs.around(reference, moved)
    residual = np.array(perfect["forces"])
    mean = np.array([residual[origins == atom].mean(0) for atom in range(origins.max() + 1)])
    return ForceSets(
        calculation,
        size,
        perfect,
        np.array([result["forces"] for result in results]) - residual,
        mean,
    )


def masses_of(calculation: Calculation) -> Array:
    if calculation.masses is None:
        return standard_masses(calculation.model.crystal.symbols)
    return calculation.masses


def fit(sets: ForceSets, born: Table | None, primitive: Array | None = None) -> tuple[Any, Array]:
    """A Phonopy that obeys the sum rule, and the acoustic modes at Γ before it did, in cm⁻¹.

    Its modes are those of the input's cell, or of the one that the matrix `primitive` makes of it.
    """
    phonon = _phonopy(sets.calculation, sets.size, primitive)
    phonon.forces = sets.forces * (EV_PER_HARTREE / ANGSTROM_PER_BOHR)
    phonon.produce_force_constants(calculate_full_force_constants=False)
    gamma = phonon.run_qpoints([[0, 0, 0]], with_eigenvectors=True)
    uniform = np.kron(np.sqrt(phonon.primitive.masses), np.eye(3))
    acoustic = np.argsort(np.linalg.norm(uniform @ gamma.eigenvectors[0], axis=0))[-3:]
    # The mesh holds each atom by a weak spring, which shifts the modes at every q. So the rule is
    # first met on the atom itself; phonopy would spread the excess over all pairs, and mend only Γ.
    constants = phonon.force_constants
    excess = constants.sum(1)
    symmetric_excess = (excess + excess.swapaxes(1, 2)) / 2
    constants[np.arange(len(constants)), phonon.primitive.p2s_map] -= symmetric_excess
    phonon.force_constants = constants
    phonon.symmetrize_force_constants()
    if born:
        phonon.nac_params = born | {
            "born": born["born"][_origins(phonon)[phonon.primitive.p2s_map]]
        }
    return phonon, np.sort(gamma.frequencies[0][acoustic]) * CM1_PER_THZ


def _phonopy(calculation: Calculation, size: Array, primitive: Array | None = None) -> Any:
    atoms = phonopy_atoms(calculation.model.crystal, masses_of(calculation))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Warning: Point group symmetries")
        phonon = load_phonopy().Phonopy(
            atoms, np.diag(size), primitive_matrix="P" if primitive is None else primitive
        )
    choose_displacements(phonon, calculation.phonons.displacement * ANGSTROM_PER_BOHR)
    return phonon


def _origins(phonon: Any) -> Array:
    """The input's atom that each of the supercell's is a copy of."""
    return np.array([phonon.supercell.u2u_map[atom] for atom in phonon.supercell.s2u_map])


def _displacements(
    calculation: Calculation, size: Array
) -> tuple[Array, Array, list[tuple[int, Array]]]:
    """The supercell's scaled positions, their `_origins`, and the moves in bohr."""
    phonon = _phonopy(calculation, size)
    kept = phonon.symmetry.pointgroup_operations
    if len(kept) < len(phonon.primitive_symmetry.pointgroup_operations):
        message = f"phonons.supercell = {size.tolist()} has less symmetry than the crystal"
        warnings.warn(
            f"{message}, so interpolated modes that should be equal may differ",
            PufeWarning,
            stacklevel=1,
        )
    crystal = calculation.model.crystal
    origins = _origins(phonon)
    scaled = handedness(crystal) * phonon.supercell.scaled_positions
    # Phonopy wraps the atoms into the cell, which along an open axis would tear the structure.
    wraps = np.rint(scaled - crystal.scaled_positions[origins])
    scaled = scaled - np.where(crystal.pbc, 0, wraps)
    moves = phonon.dataset["first_atoms"]
    return (
        scaled.round(12) + 0.0,
        origins,
        [(move["number"], np.array(move["displacement"]) / ANGSTROM_PER_BOHR) for move in moves],
    )
