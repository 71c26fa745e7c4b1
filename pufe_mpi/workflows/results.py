"""A solution in ASE's units, and in the shapes that ASE's tools expect."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase.calculators.calculator import all_properties
from ase.outputs import Properties

from pufe_mpi.ground_state.solution import Solution
from pufe_mpi.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE


class Results(dict[str, Any]):
    """Lists only what a SinglePointCalculator accepts, but also answers for the `levels`."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__({name: values[name] for name in values if name in all_properties})
        self.levels = {name: values[name] for name in values if name not in all_properties}

    def __missing__(self, name: str) -> Any:
        return self.levels[name]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self.levels

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(name, self.levels.get(name, default))

    def copy(self) -> "Results":
        return Results(self | self.levels)


class SpinorProperties(Properties):
    """ASE's, which also allow a vector for each atom's moment."""

    def shape_is_consistent(self, prop: Any, value: Any) -> bool:
        if prop.name == "magmoms" and np.shape(value)[1:] == (3,):
            value = value[:, 0]
        return super().shape_is_consistent(prop, value)


def properties_of(results: Mapping[str, Any]) -> Properties:
    levels = results.levels if isinstance(results, Results) else {}
    return SpinorProperties({**results, **levels})


def results_of(solution: Solution) -> Results:
    assert solution.forces is not None and solution.stress is not None
    filling = solution.filling
    sampling = solution.plan.problem.sampling
    fermi_level = filling.fermi_level
    # ASE takes a level at the Fermi level to be empty
    if solution.calculation.model.smearing == "none":
        fermi_level += filling.gap / 2 if filling.gap else 1e-9
    values = {
        "energy": solution.energy * EV_PER_HARTREE,
        "free_energy": solution.free_energy * EV_PER_HARTREE,
        "forces": solution.forces * (EV_PER_HARTREE / ANGSTROM_PER_BOHR),
        "stress": solution.stress * (EV_PER_HARTREE / ANGSTROM_PER_BOHR**3),
        "magmom": solution.magnetization or 0.0,
        "magmoms": solution.populations.moments.copy(),
        "charges": solution.populations.charges.copy(),
        "fermi_level": fermi_level * EV_PER_HARTREE,
        "eigenvalues": solution.eigenvalues * EV_PER_HARTREE,
        "occupations": np.array(filling.occupations),
        "ibz_kpoints": np.array(sampling.points),
        "kpoint_weights": np.array(sampling.weights),
    }
    if (dipole := solution.electrostatics.dipole) is not None:
        values["dipole"] = dipole * ANGSTROM_PER_BOHR
    return Results(values)
