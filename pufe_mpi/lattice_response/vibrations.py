"""What follows from the force constants: frequencies, their density and thermal properties."""

from typing import Any

import numpy as np
from ase.dft.kpoints import BandPath

from pufe_mpi.analysis.spectra import standard_path
from pufe_mpi.arrays import Array
from pufe_mpi.inputs.schema import Table
from pufe_mpi.lattice_response.force_constants import CM1_PER_THZ
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.grid_ladder import repeating_axes
from pufe_mpi.units import ANGSTROM_PER_BOHR, KELVIN_PER_HARTREE

_SPACING = 0.05  # 1/bohr, between the q-points of the sums
_PATH_POINTS = 200
_WIDTH = 1 / 120  # of the highest frequency: the Gaussian that smooths the density of states
_SLOWEST = 0.01  # THz: slower modes are translations, or imaginary, and are left out of the sums
_GAS_CONSTANT = 8.314462618  # J/(mol K)


def frequencies_at(phonon: Any, qpoints: Array) -> Array:
    """(q, modes) in cm⁻¹, rising, an imaginary one negative. Γ itself has no LO-TO splitting."""
    return (
        phonon.run_qpoints(qpoints).frequencies * CM1_PER_THZ if len(qpoints) else np.zeros((0, 0))
    )


def choose_path(cell: Array, repeating: Array, labels: str | None) -> BandPath:
    """Through `labels`, or the parts of the standard path that lie along the `repeating` axes."""
    return standard_path(cell, labels, _PATH_POINTS, periodic=repeating.tolist())


def dispersion(phonon: Any, path: BandPath, primitive: Array) -> Table:
    """`phonon` and `path` are of the cell that the matrix `primitive` makes.

    The table's q-points are the input cell's.

    Γ is there twice if the path goes through it, since a polar crystal's limit depends on the
    direction.
    """
    distances, label_distances, labels = path.get_linear_kpoint_axis()
    qpoints = path.kpts
    rows = []
    for index, q in enumerate(qpoints):
        sides = [None]
        if np.abs(q).max() < 1e-9:
            sides = [
                qpoints[other]
                for other in (index - 1, index + 1)
                if 0 <= other < len(qpoints) and abs(distances[other] - distances[index]) > 1e-9
            ] or sides
        rows += [
            (index, phonon.run_qpoints([q], nac_q_direction=side).frequencies[0]) for side in sides
        ]
    taken = [index for index, _ in rows]
    return {
        "path": path.path,
        "labels": labels,
        "label_distances": (label_distances * ANGSTROM_PER_BOHR).tolist(),
        "distances": (distances[taken] * ANGSTROM_PER_BOHR).tolist(),
        "qpoints": (qpoints[taken] @ np.linalg.inv(primitive)).tolist(),
        "frequencies_cm1": (np.array([modes for _, modes in rows]) * CM1_PER_THZ).tolist(),
    }


def default_grid(crystal: Crystal) -> Array:
    """Even counts, so that Monkhorst and Pack's grid avoids Γ."""
    counts = 2 * np.ceil(
        np.pi * np.linalg.norm(np.linalg.inv(crystal.cell), axis=0) / _SPACING - 1e-6
    )
    return np.where(repeating_axes(crystal), counts, 1).astype(int)


def zone_sums(phonon: Any, grid: Array, temperatures: Array) -> Table:
    """For one cell. The free energy, in Ha, includes the zero-point energy."""
    # Isotopes, or the supercell's shape, may lower the symmetry that phonopy would use.
    modes = phonon.run_mesh(grid, is_mesh_symmetry=False).frequencies
    width = max(_WIDTH * np.abs(modes).max(), _SLOWEST)
    limits = min(modes.min(), 0) - 4 * width, modes.max() + 4 * width
    dos = phonon.run_total_dos(
        sigma=width, freq_min=limits[0], freq_max=limits[1], freq_pitch=width / 2
    )
    thermal = phonon.run_thermal_properties(temperatures=temperatures, cutoff_frequency=_SLOWEST)
    return {
        "dos": {
            "grid": grid.tolist(),
            "lowest_cm1": float(modes.min() * CM1_PER_THZ),
            "frequencies_cm1": (dos.frequency_points * CM1_PER_THZ).tolist(),
            "states_per_cm1": (dos.dos / CM1_PER_THZ).tolist(),
        },
        "thermal": {
            "temperatures_k": temperatures.tolist(),
            "free_energies": (
                thermal.free_energy * 1e3 / (_GAS_CONSTANT * KELVIN_PER_HARTREE)
            ).tolist(),
            "entropies_kb": (thermal.entropy / _GAS_CONSTANT).tolist(),
            "heat_capacities_kb": (thermal.heat_capacity / _GAS_CONSTANT).tolist(),
        },
    }
