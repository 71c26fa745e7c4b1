"""What the boundaries add to a solve.

They add a box that follows the atoms and the density, and the field far away.
"""

from dataclasses import dataclass, replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.coulomb.vacuum import MOST_VACUUM, allowed_error, dipole
from pufe_mpi.estimates.total import ErrorEstimate
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.model.box import Box
from pufe_mpi.model.settings import BasisSettings
from pufe_mpi.scf.convergence import Step
from pufe_mpi.units import EV_PER_HARTREE

_BARRIER = 0.5  # of its height: exchange lowers the levels out there
_TOLERATED = 2.0  # times the box's share of the error: a larger box costs a second run


@dataclass(frozen=True, eq=False)
class Electrostatics:
    """The field far away; each entry is None where it has no meaning.

    Pairs are a slab's lower and upper face along its open lattice vector.
    """

    dipole: Array | None = None
    vacuum_levels: Array | None = None
    work_functions: Array | None = None


def electrostatics(system: System, step: Step) -> Electrostatics:
    box = system.box
    model = system.model
    if box is None:
        return Electrostatics()
    excess = step.next_state["density"][0] - system.reference
    moment = dipole(system.grid, excess, box, model.charge)
    if model.coulomb != "slab":
        return Electrostatics(moment)
    by_face = np.array([2 * np.pi, -2 * np.pi])
    levels = by_face * (box.axes @ moment) * box.lengths / system.crystal.volume
    return Electrostatics(moment, levels, levels - step.filling.fermi_level)


def wider_margin(
    system: System, step: Step, asked: BasisSettings, error: ErrorEstimate
) -> float | None:
    """The vacuum to go on with, if the density reaches the faces and more room would cure that."""
    box = system.box
    allowed = allowed_error(asked.accuracy)
    if box is None or asked.vacuum or not asked.refine or error.box <= _TOLERATED * allowed:
        return None
    surplus = max(-system.model.charge, 0)
    binding = _binding(electrostatics(system, step), step)
    rate2 = 2 * (binding + surplus / np.max(box.lengths / 2))
    more = np.clip(np.log(2 * error.box / allowed) / np.sqrt(4 * max(rate2, 1e-3)), 1.5, 5.0)
    # An anion's last electron may be held only by the Coulomb barrier, which is lowest at the
    # corners.
    if binding + _BARRIER * surplus / np.linalg.norm(box.lengths / 2 + more) <= 0:
        return None
    if box.margin >= MOST_VACUUM:
        return None
    return min(box.margin + float(np.ceil(4 * more)) / 4, MOST_VACUUM)


def remeshed(basis: BasisSettings, old: Box | None, new: Box | None) -> BasisSettings:
    """`basis` for another box, with elements no longer than they were."""
    if not (old and new and basis.mesh):
        return basis
    stretch = np.ones(3)
    stretch[~new.periodic] = new.lengths / old.lengths
    x, y, z = np.ceil(stretch * basis.mesh - 0.05).astype(int).tolist()
    return replace(basis, mesh=(x, y, z))


def boundary_cautions(
    box: Box | None, found: Electrostatics, step: Step, error: ErrorEstimate | None, accuracy: float
) -> list[str]:
    if box is None:
        return []
    if (binding := _binding(found, step)) < 0:
        caution = (
            f"the highest filled level lies {-binding * EV_PER_HARTREE:.2f} eV above the vacuum "
            "level, so this functional does not bind the last electron: the result depends on "
            f"basis.vacuum ({box.margin:g} bohr)"
        )
        if not step.converged:
            caution += ", and a smaller one may let the SCF loop converge"
        return [caution]
    if error and error.box > accuracy / 2:
        return [
            f"the density reaches the faces of the box, which costs about {error.box:.1e} Ha/atom; "
            f"raise basis.vacuum above {box.margin:g} bohr"
        ]
    return []


def _binding(found: Electrostatics, step: Step) -> float:
    """How far the highest filled level lies below the lowest vacuum level.

    A level counts if it is at least a tenth filled.
    """
    occupations = step.filling.occupations
    highest = step.eigenvalues[occupations >= 0.1 * occupations.max()].max()
    return float((0.0 if found.vacuum_levels is None else found.vacuum_levels.min()) - highest)
