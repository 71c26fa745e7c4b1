"""Atomic charges and moments, by Hirshfeld's partition.

A point is shared as the free atoms' densities are.
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kohn_sham.state import Density, Magnetisation, State
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.mesh.placement import ShellSet
from pufe_mpi.parallel import summed
from pufe_mpi.projections.occupation_matrices import OccupationMatrices, Site, electrons_in
from pufe_mpi.scf.functional import KohnSham


@dataclass(frozen=True, eq=False)
class Populations:
    """The atoms' charges, moments and occupation matrices.

    `charges` are positive for cations. `moments` are (atoms,), or (atoms, 3) if they are not
    collinear. `shells` are those with a U, each with the Pauli components of its occupation matrix.
    """

    charges: Array
    moments: Array
    absolute_magnetization: float | None
    shells: list[tuple[Site, Array]]

    @property
    def hubbard_occupations(self) -> list[float]:
        """For each atom with a U, the electrons in its shells that have one."""
        by_atom = groupby(self.shells, lambda shell: shell[0].atom)
        return [sum(electrons_in(components) for _, components in shells) for _, shells in by_atom]


def populations(functional: KohnSham, state: State) -> Populations:
    system = functional.system
    magnetisation = state.get(Magnetisation.name)
    density = state[Density.name]
    fields = np.vstack([density, 0 * density if magnetisation is None else magnetisation])
    shares = _hirshfeld_shares(system, fields)
    ion_charges = np.array([system.species[symbol].charge for symbol in system.crystal.symbols])
    moments = shares[:, 1] if len(fields) == 2 else shares[:, 1:]
    absolute = None
    if magnetisation is not None:
        absolute = system.grid.integrate(np.linalg.norm(magnetisation, axis=0))
    shells: list[tuple[Site, Array]] = []
    for part in functional.parts.values():
        if isinstance(part, OccupationMatrices):
            shells += zip(part.sites, part.matrices(state[part.name]), strict=True)
    return Populations(ion_charges - shares[:, 0], moments, absolute, shells)


def _hirshfeld_shares(system: System, fields: Array) -> Array:
    """(atoms, fields). The little that lies beyond every atom's reach is shared equally."""
    grid = system.grid
    weighted = fields * system.grid.weights
    shells = {symbol: [kind.free_density] for symbol, kind in system.species.items()}
    free = ShellSet(grid.mesh, system.crystal, shells)
    shares = np.zeros((system.atoms, len(fields)))
    for index, cube in enumerate(grid.cubes(weighted)):
        placement = free.on(grid.elements[index])
        points = grid.mesh.points(*grid.coordinates(index))
        atoms, rows = np.unique(placement.sites.atoms[placement.on], return_inverse=True)
        densities = placement.at_rows(rows, len(atoms)).values(points, np.ones(points.shape[1]))
        np.maximum(densities, 0, out=densities)
        shares[atoms] += densities @ (cube.reshape(len(fields), -1) / (densities.sum(0) + 1e-100)).T
    return summed(system.comm, shares + (weighted.sum(1) - shares.sum(0)) / len(shares))
