"""The equation of state, at a fixed shape of the cell and fixed lattice coordinates."""

from dataclasses import replace

import numpy as np

from pufe_mpi.analysis.birch_murnaghan import BirchMurnaghan
from pufe_mpi.arrays import Array
from pufe_mpi.inputs.schema import Table
from pufe_mpi.model.settings import Calculation
from pufe_mpi.storage.choices import choices_of
from pufe_mpi.units import GPA_PER_ATOMIC_UNIT
from pufe_mpi.workflows.geometry import with_geometry
from pufe_mpi.workflows.points import Points


def solve_volumes(
    calculation: Calculation, volumes: Array, points: Points, only: int | None = None
) -> list[Table]:
    """The results at the ascending `volumes`, or at the one numbered `only` and the largest.

    For a smooth curve, all have the k-points and the basis chosen at the largest, whose elements
    are coarsest.
    """

    def result(index: int, settings: Calculation) -> Table:
        crystal = calculation.model.crystal
        output = replace(calculation.output, stress=True)
        scaled = with_geometry(
            settings, np.round(crystal.cell * np.cbrt(volumes[index] / crystal.volume), 10)
        )
        return points.result(
            f"point {index}, {volumes[index]:.3f} bohr³", replace(scaled, output=output)
        )

    last = len(volumes) - 1
    largest = result(last, calculation)
    shared = choices_of(largest).spelt_out(calculation)
    others = [result(index, shared) for index in reversed(range(last)) if only in (None, index)]
    return [*reversed(others), largest]


def fit_volumes(
    volumes: Array, results: list[Table], order: int | None = None
) -> tuple[Table, BirchMurnaghan]:
    """The content of eos.json, and the fit to the free energies, whose slope the stress is."""
    energies = np.array([result["free_energy"] for result in results])
    pressures = np.array([-np.mean(result["stress"][:3]) for result in results])
    fit = BirchMurnaghan.fit(volumes, energies, order)
    found = fit.equilibrium()
    report = {
        "volume": found and found.volume,
        "free_energy": found and found.energy,
        "bulk_modulus_gpa": found and found.bulk_modulus * GPA_PER_ATOMIC_UNIT,
        "bulk_modulus_derivative": found and found.bulk_modulus_derivative,
        "order": fit.polynomial.degree(),
        "energy_misfit": float(np.abs(fit.energy(volumes) - energies).max()),
        "pressure_misfit_gpa": float(
            np.abs(fit.pressure(volumes) - pressures).max() * GPA_PER_ATOMIC_UNIT
        ),
        "volumes": volumes.tolist(),
        "free_energies": energies.tolist(),
        "pressures_gpa": (pressures * GPA_PER_ATOMIC_UNIT).tolist(),
        "error_estimates": [result["error_estimate"] for result in results],
        "kpoint_error_estimate": results[-1].get("kpoint_error_estimate"),
        "dofs": [result["dofs"] for result in results],
    }
    return report, fit
