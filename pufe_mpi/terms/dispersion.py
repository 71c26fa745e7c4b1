"""Grimme's dispersion corrections, from their authors' libraries.

D3(BJ) has two-body terms only, and D4 is in full.
"""

from dataclasses import replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.state import State
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.kohn_sham.term import Contribution, Term
from pufe_mpi.mesh.placement import Derivatives
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.lattice import integer_box, reduction
from pufe_mpi.model.settings import Model
from pufe_mpi.parallel import Comm, summed, together
from pufe_mpi.reading.elements import atomic_number
from pufe_mpi.xc.damping import damping, library

# bohr, of the pairs: as in the first D3 program, and dftd4's default
_REACH = {"d3-bj": 95.0, "d4": 60.0}
_COUNTING_REACH = 40.0  # bohr, of D3's coordination numbers
# bohr: an open axis is a multiple of this, and so stays as it is while atoms move
_LENGTH_STEP = 20.0
# dftd4's Ewald sum has a fixed number of terms, and gives wrong charges in a cell more slender than
# this
_ASPECT = 5.0


class Dispersion(Term):
    name = "dispersion"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        share = together(system.comm, lambda: _share(system.model, system.comm))
        self._values = summed(system.comm, share)

    @staticmethod
    def applies(model: Model) -> bool:
        return model.dispersion is not None

    def evaluate(self, state: State, orbitals: Orbitals | None) -> Contribution:
        return Contribution(float(self._values[0, 0]))

    def add_derivatives(
        self, derivatives: Derivatives, contribution: Contribution, orbitals: Orbitals
    ) -> None:
        if self.system.comm.rank == 0:
            derivatives.strain += self._values[1:4]
            derivatives.positions += self._values[4:]


def _share(model: Model, comm: Comm) -> Array:
    """This rank's part of the energy, its strain derivative and its gradient.

    They are the rows of an array (4 + atoms, 3), with the energy in every column.
    """
    method = str(model.dispersion)
    crystal = _without_images(model)
    periodic = any(crystal.pbc)
    numbers = np.array([atomic_number(symbol) for symbol in crystal.symbols])

    def evaluate(repeats: Array, three_body: bool) -> Array:
        shifts = integer_box(repeats) @ crystal.cell
        options = {"lattice": repeats[:, None] * crystal.cell} if periodic else {}
        if method == "d4":
            options["charge"] = np.array(model.charge * len(shifts))
        try:
            positions = (shifts[:, None] + crystal.positions).reshape(-1, 3)
            atoms = library(method).DispersionModel(
                np.tile(numbers, len(shifts)), positions, **options
            )
            if method == "d3-bj":
                atoms.set_realspace_cutoff(_REACH[method], _COUNTING_REACH, _COUNTING_REACH)
            atoms.set_work_partition(comm.rank, comm.size)
            found = atoms.get_dispersion(damping(method, model.xc, three_body), grad=True)
        except RuntimeError as error:
            raise InputError(
                f'model.dispersion = "{method}" fails for this structure: {error}'
            ) from None
        gradient = found["gradient"].reshape(len(shifts), -1, 3).sum(0)
        return np.vstack([np.full(3, found["energy"]), found["virial"], gradient]) / len(shifts)

    once = np.ones(3, int)
    lengths = np.linalg.norm(crystal.cell, axis=1)
    values = evaluate(once, method == "d4")
    repeats = np.ceil(lengths.max() / lengths / _ASPECT).astype(int)
    if method == "d4" and periodic and repeats.max() > 1:
        # the costly three-body term needs no charges
        values += evaluate(repeats, False) - evaluate(once, False)
    return values


def _without_images(model: Model) -> Crystal:
    """In a reduced cell whose open axes are too long for images to feel each other.

    dftd4 knows no half-open cell.
    """
    crystal = model.crystal
    is_open = ~np.array(model.crystal.pbc)
    positions = crystal.positions
    cell = crystal.cell.copy()
    normals = np.linalg.qr(crystal.cell[np.argsort(is_open)].T)[0].T[np.count_nonzero(~is_open) :]
    extents = np.ptp(positions @ normals.T, axis=0)
    steps = np.ceil((extents + _REACH[str(model.dispersion)]) / _LENGTH_STEP)
    cell[is_open] = _LENGTH_STEP * steps[:, None] * normals
    cell = reduction(cell) @ cell
    return replace(crystal, cell=cell, scaled_positions=positions @ np.linalg.inv(cell))
