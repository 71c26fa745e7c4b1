"""What pufe phonons and pufe elastic share: the symmetric structure, its runs and its forces."""

import argparse
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.cli.common import add_input_arguments
from pufe_mpi.cli.options import between
from pufe_mpi.cli.series import Series
from pufe_mpi.cli.signals import stop_requested
from pufe_mpi.cli.watcher import Watcher
from pufe_mpi.errors import PufeWarning
from pufe_mpi.inputs.schema import Table
from pufe_mpi.lattice_response.runs import Runs
from pufe_mpi.lattice_response.symmetry import TOLERANCE, spacious, symmetrised
from pufe_mpi.parallel import Comm, on_root
from pufe_mpi.storage.folder import locked_folder
from pufe_mpi.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE, GPA_PER_ATOMIC_UNIT

_RELAXED = 0.03  # eV/Å: three times what pufe relax leaves


def add_response_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add = parser.add_argument
    add(
        "--tolerance",
        type=between(1e-5, 0.2),
        default=TOLERANCE,
        metavar="BOHR",
        help="of symmetry (default: 0.001)",
    )
    add(
        "--groups",
        type=between(1, 1e6, int),
        metavar="N",
        help="of ranks, each on its own runs (default: fastest)",
    )


def warn(message: str) -> None:
    warnings.warn(message, PufeWarning, stacklevel=2)


class Response(Series):
    """`calculation` has the input's crystal made to have its space `group` exactly."""

    def __init__(self, arguments: argparse.Namespace, comm: Comm) -> None:
        super().__init__(arguments, comm)
        model = self.calculation.model
        self._groups = arguments.groups
        given = model.crystal if model.coulomb == "periodic" else spacious(model.crystal)
        ideal, self.group = on_root(comm, lambda: symmetrised(given, arguments.tolerance))
        self.calculation = replace(self.calculation, model=replace(model, crystal=ideal))
        moves = np.vstack([ideal.positions - given.positions, ideal.cell - given.cell])
        self._moved = float(np.linalg.norm(moves, axis=1).max())
        if self.calculation.fixed is not None and self.calculation.fixed.any():
            warn(
                "structure.fixed, or the selective dynamics, has no effect here: every atom is "
                "moved"
            )

    @contextmanager
    def runs(self) -> Iterator[Runs]:
        with locked_folder(self.folder, self.comm), self.points() as points:
            moved = (
                f", imposed by moves of up to {self._moved:.1e} bohr" if self._moved > 1e-8 else ""
            )
            self.log.entry("symmetry", f"a group of order {len(self.group.rotations)}{moved}")
            yield Runs(
                points,
                lambda comm: Watcher(self.log, comm, shows_plan=False),
                stop_requested,
                self._groups,
            )

    def residuals(self, forces: Array, result: Table) -> Table:
        """How far the structure is from rest.

        Of `forces` (atoms, 3), only what could move the atoms counts.
        """
        largest = np.linalg.norm(self.group.driving(forces), axis=1).max()
        largest *= EV_PER_HARTREE / ANGSTROM_PER_BOHR
        if largest > _RELAXED:
            warn(
                f"the structure is not relaxed: it has a force of {largest:.3f} eV/Å; run pufe "
                "relax first"
            )
        stress = np.array(result["stress"]) * GPA_PER_ATOMIC_UNIT
        return {
            "largest_force_ev_angstrom": float(largest),
            "stress_gpa": stress.tolist(),
            "pressure_gpa": float(-stress[:3].mean()),
            "error_estimate": result["error_estimate"],
        }
