"""A model in the frame that it is solved in."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.atom.species import Species, species_of
from pufe_mpi.basis_choice.choice import bonding, resolve
from pufe_mpi.coulomb.vacuum import first_margin
from pufe_mpi.errors import InputError
from pufe_mpi.model.box import Box
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.grid_ladder import first_kpoints
from pufe_mpi.model.kpoints import Sampling, sample_zone
from pufe_mpi.model.lattice import reduction, unimodular_inverse
from pufe_mpi.model.settings import BasisSettings, KPointRequest, Model
from pufe_mpi.parallel import Comm, on_root, share_out


@dataclass(frozen=True, eq=False)
class Problem:
    """`crystal` has the reduced cell `matrix @ cell`.

    Nothing is rotated or reordered, so forces need no undoing. With open boundaries `model` is in
    `box`. `given` is always the user's crystal.
    """

    model: Model
    matrix: Array
    crystal: Crystal
    sampling: Sampling
    species: Mapping[str, Species]
    given: Crystal
    box: Box | None

    @property
    def kpoints(self) -> Array:
        """In the reduced cell's reciprocal coordinates.

        Levels do not depend on k along an open axis.
        """
        return self.sampling.points @ self.matrix.T * self.periodic

    @property
    def is_provisional(self) -> bool:
        """Whether the k-points are only those that the choice of a grid starts on."""
        return self.model.kpoints.accuracy is not None

    @property
    def is_gamma_only(self) -> bool:
        return not (self.kpoints.any() or self.is_provisional)

    @property
    def periodic(self) -> Array:
        return np.ones(3, bool) if self.box is None else self.box.periodic

    @property
    def spins(self) -> int:
        """The sets of levels that are solved."""
        return self.model.spins if self.sampling.twins is None else 1

    @property
    def atoms(self) -> int:
        return len(self.crystal.symbols)

    def resolve(self, settings: BasisSettings, aim: float) -> BasisSettings:
        """Fill in what `settings` leave open, for an error of `aim` Ha/atom."""
        bonds = bonding([self.species[symbol] for symbol in self.crystal.symbols])
        settings = replace(settings, vacuum=self.box.margin if self.box else None)
        return resolve(settings, self.crystal, bonds, self.model.temperature, aim)

    def on(self, kpoints: KPointRequest, comm: Comm) -> "Problem":
        """The same, on other k-points."""
        model = replace(self.model, kpoints=kpoints)
        sampling = on_root(comm, lambda: sample_zone(model, self.matrix))
        return replace(self, model=model, sampling=sampling)

    def near(self, anchor: Crystal) -> "Problem":
        """The same, with each atom at its image nearest to its place in `anchor`."""
        scaled = self.crystal.scaled_positions
        nearest = scaled - np.round(scaled - anchor.scaled_positions)
        return replace(self, crystal=replace(self.crystal, scaled_positions=nearest))


def pose(
    model: Model,
    comm: Comm,
    matrix: Array | None = None,
    basis: BasisSettings | None = None,
    box: Box | None = None,
) -> Problem:
    """Reduce the cell, unless `matrix` says how, and solve the atoms.

    Open boundaries get the vacuum that `basis` asks for, in an earlier `box` if that still fits.
    """
    given = model.crystal
    symbols = sorted(set(model.crystal.symbols))
    solved = share_out(
        comm, len(symbols), lambda i: species_of(model.potentials[symbols[i]], model.xc)
    )
    species = dict(zip(symbols, solved, strict=True))
    _check_hubbard(model, species)
    model = replace(model, kpoints=first_kpoints(given, model.kpoints))
    if model.coulomb != "periodic":
        basis = basis or BasisSettings()
        margin = basis.vacuum or first_margin(given, species, model.charge, basis.accuracy)
        box = comm.bcast(box.holding(given, margin) if box else Box.around(given, margin))
        model = replace(model, crystal=box.enclose(given))
    matrix = reduction(model.crystal.cell) if matrix is None else matrix
    scaled = model.crystal.scaled_positions @ unimodular_inverse(matrix)
    crystal = replace(
        model.crystal,
        cell=matrix @ model.crystal.cell,
        scaled_positions=scaled - np.floor(scaled + 1e-6),
    )
    sampling = on_root(comm, lambda: sample_zone(model, matrix))
    return Problem(model, matrix, crystal, sampling, species, given, box)


def _check_hubbard(model: Model, species: Mapping[str, Species]) -> None:
    for name in model.hubbard:
        symbol, shell = name.split("-")
        if shell not in (own := species[symbol].atomic_orbitals):
            raise InputError(
                f"model.hubbard.{name}: the potential of {symbol}, "
                f"{model.potentials[symbol].name}, has no {shell} orbital; name one of "
                f"{', '.join(own)}, or choose a potential with {shell} in its valence"
            )
