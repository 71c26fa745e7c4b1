"""The free energy against the size of the basis."""

from collections.abc import Iterable
from dataclasses import replace

from pufe_mpi.inputs.schema import Table
from pufe_mpi.model.settings import Calculation
from pufe_mpi.storage.choices import choices_of
from pufe_mpi.workflows.points import Points

LADDER = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4)  # Ha/atom


def climb_ladder(
    calculation: Calculation,
    accuracies: Iterable[float],
    points: Points,
    reference: float | None = None,
) -> Table:
    """The content of converge.json.

    Differences are in Ha/atom, from the free energy `reference` or the last run's.
    """
    ladder = sorted(set(accuracies), reverse=True)
    results = []
    for accuracy in ladder:
        basis = replace(calculation.basis, accuracy=accuracy)
        results.append(points.result(f"accuracy {accuracy:g}", replace(calculation, basis=basis)))
        calculation = choices_of(results[0]).on_grid(calculation)
    energies = [result["free_energy"] for result in results]
    zero = energies[-1] if reference is None else reference
    return {
        "reference": zero,
        "reference_kind": "finest run" if reference is None else "given reference",
        "accuracies": ladder,
        "dofs": [result["dofs"] for result in results],
        "free_energies": energies,
        "differences": [
            (energy - zero) / len(calculation.model.crystal.symbols) for energy in energies
        ],
        "error_estimates": [result["error_estimate"] for result in results],
    }
