"""What a solve leaves behind."""

from dataclasses import dataclass, replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis_choice.choice import is_automatic
from pufe_mpi.estimates.total import ErrorEstimate
from pufe_mpi.ground_state.boundaries import Electrostatics
from pufe_mpi.ground_state.choices import Choices
from pufe_mpi.ground_state.plan import Plan
from pufe_mpi.ground_state.populations import Populations
from pufe_mpi.kohn_sham.state import StoredState
from pufe_mpi.kohn_sham.stored_orbitals import StoredOrbitals
from pufe_mpi.model.settings import BasisSettings, Calculation, Model
from pufe_mpi.model.symmetry import common_axis
from pufe_mpi.scf.band_count import empty_occupation
from pufe_mpi.scf.convergence import Step
from pufe_mpi.scf.occupations import Filling
from pufe_mpi.xc.cautions import cautions as xc_cautions
from pufe_mpi.xc.functional import get_functional

# Bohr magnetons: a smaller one holds too little energy for its direction to matter
_LEAST_MOMENT = 0.05
_CALM_TEMPERATURE = 0.01  # Ha: levels then trade electrons gently


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Enough to go on from, on any number of ranks.

    `state` is in the lattice coordinates of the reduced cell of the `choices`.
    """

    choices: Choices
    state: StoredState
    orbitals: StoredOrbitals | None = None

    @property
    def matrix(self) -> Array:
        assert self.choices.matrix is not None
        return self.choices.matrix

    def as_guess(self) -> "Snapshot":
        """For other settings, which make their own choices."""
        return replace(
            self, choices=self.choices.without("basis", "bands", "grid", "is_symmetry_broken")
        )

    def boxed(self, model: Model) -> Model:
        """`model` with the cell that `matrix` reduces: with open boundaries, that is the box."""
        return (
            replace(model, crystal=self.state.box.enclose(model.crystal))
            if self.state.box
            else model
        )


@dataclass(frozen=True, eq=False)
class Solution:
    """In Hartree atomic units, and in the input's frame and order. Only `snapshot` varies by rank.

    `calculation` has every setting resolved. Without convergence there is no estimate, no forces
    and no stress. `stress` is xx, yy, zz, yz, xz, xy. `terms` add up to the free energy.
    """

    calculation: Calculation
    plan: Plan
    snapshot: Snapshot
    converged: bool
    iterations: int
    free_energy: float
    terms: dict[str, float]
    eigenvalues: Array
    filling: Filling
    populations: Populations
    electrostatics: Electrostatics
    error: ErrorEstimate | None
    error_is_current: bool  # or else it was made for a geometry close to this one
    forces: Array | None
    stress: Array | None
    timings: dict[str, float]
    eigensolver: str
    eigensolver_iterations: int
    warnings: tuple[str, ...]
    has_jumped: bool = False  # to a lower state than the one that it first converged to

    @property
    def cures(self) -> str:
        """What to try, if the SCF loop has run out of steps."""
        model = self.calculation.model
        shares = self.filling.occupations * model.spins * model.spinor_size / 2
        cures = ["raise solver.max_iterations"]
        if model.smearing == "none":
            cures.append('let equal levels share electrons, with model.smearing = "fermi-dirac"')
        elif model.temperature < _CALM_TEMPERATURE and (np.abs(shares - 0.5) < 0.49).any():
            cures.append(
                f"calm the partly filled levels with model.temperature = {_CALM_TEMPERATURE}"
            )
        if model.spins == 2 and model.magnetization is None:
            cures.append("hold the moment with model.magnetization")
        return ", or ".join(cures)

    @property
    def choices(self) -> Choices:
        return self.snapshot.choices

    @property
    def energy(self) -> float:
        return self.free_energy - self.terms["entropy"]

    @property
    def kpoint_error(self) -> float | None:
        """In Ha/atom, if the grid was chosen for an accuracy."""
        return self.choices.grid.error if self.choices.grid else None

    @property
    def magnetization_vector(self) -> Array | None:
        return self.populations.moments.sum(0) if self.populations.moments.ndim == 2 else None

    @property
    def magnetization(self) -> float | None:
        if self.magnetization_vector is not None:
            return float(np.linalg.norm(self.magnetization_vector))
        by_spin = self.filling.occupations.sum(2) @ self.plan.problem.sampling.weights
        return float(by_spin[0] - by_spin[1]) if len(by_spin) == 2 else None


def cautions(
    calculation: Calculation, step: Step, moments: Array, error: ErrorEstimate | None
) -> list[str]:
    accuracy, model = calculation.basis.accuracy, calculation.model
    found = xc_cautions(model.xc, model.dispersion, model.smearing, model.spin_components)
    if error is not None and error.total > accuracy:
        found.append(
            f"the accuracy {accuracy:.1e} was not reached: the estimated error is "
            f"{error.total:.1e} Ha/atom; {_cure(calculation.basis, error)}"
        )
    if not step.converged:
        return found
    top = step.filling.top_occupation
    if model.smearing == "none" and step.filling.is_metal:
        found.append(
            'the bands overlap, so this is a metal and model.smearing = "none" is wrong; '
            'use "fermi-dirac"'
        )
    if model.smearing != "none" and top > 10 * empty_occupation(model, accuracy):
        found.append(
            f"the highest band holds {top:.1e} electrons, and those above it are missing from the "
            "energy; raise solver.bands or leave it out"
        )
    if _have_left_their_axis(model, moments):
        found.append(
            "the moments started parallel, and one has turned by over 30 degrees, so the GGA's "
            "energy is off; run again with the atomic_moments of this result as structure.magmoms"
        )
    return found


def _cure(basis: BasisSettings, error: ErrorEstimate) -> str:
    if error.box > error.total / 2:
        return "most of it comes from the box"
    if error.bands > error.total / 2:
        return "raise solver.bands or leave it out"
    if is_automatic(basis) and basis.refine:
        return "refining did not bring it lower"
    return "leave the other [basis] keys out, to let it be refined"


def _have_left_their_axis(model: Model, moments: Array) -> bool:
    """See xc/noncollinear.py."""
    axis = common_axis(model.crystal.moment_vectors)
    if axis is None or moments.ndim == 1 or not get_functional(model.xc).is_gga:
        return False
    sizes = np.linalg.norm(moments, axis=1)
    return bool(
        (
            (sizes > _LEAST_MOMENT) & (np.linalg.norm(np.cross(moments, axis), axis=1) > sizes / 2)
        ).any()
    )
