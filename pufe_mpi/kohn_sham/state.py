"""The state that the SCF loop iterates.

It has named parts, each of which knows its measure, its symmetry and its operator.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.atom.species import ORBITAL_RADIUS, Species
from pufe_mpi.kernels.spline import RadialSpline, knots
from pufe_mpi.kohn_sham.operators import Local, Operator
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.mesh.placement import Superposition
from pufe_mpi.mesh.resampling import PiecewiseField
from pufe_mpi.model.box import Box
from pufe_mpi.model.settings import Model

State = dict[str, Array]  # by the part's name
# electrons/bohr³: such tails of a first density may be interpolated, where others cover them
_FAINT = 1e-3


def combination(factors: Sequence[float] | Array, states: Sequence[State]) -> State:
    combined = {name: np.zeros_like(values) for name, values in states[0].items()}
    for factor, state in zip(factors, states, strict=True):
        for name, values in state.items():
            combined[name] += factor * values
    return combined


class Part(ABC):
    """A real array that is linear in the density matrix.

    It is a field (components, points), or without `on_points` a small array that every rank has
    whole. A residual R of it costs about ½ `stiffness` R·R, in Ha.
    """

    name: str
    on_points = True
    stiffness = 0.5  # Ha bohr³: the size of the exchange-correlation kernel

    def __init__(self, system: System) -> None:
        self.system = system

    @abstractmethod
    def first(self) -> Array:
        """Its value in free atoms."""

    @abstractmethod
    def measure(self, orbitals: Orbitals) -> Array:
        """Its value in these orbitals, before any symmetry is imposed."""

    @abstractmethod
    def operator(self, potential: Array) -> Operator:
        """The operator whose expectation is potential · measure."""

    def symmetrised(self, values: Array, measured: bool = False) -> Array:
        """A self-adjoint projection, for `measured` values and for potentials."""
        return self.system.symmetrised(values, lengthen=measured)

    def stored(self, values: Array) -> Array:
        """What is worth carrying to another mesh or geometry."""
        return values

    def restored(self, stored: Array) -> Array:
        return stored

    @property
    def weights(self) -> Array | float:
        """A dot product is the sum of these times both factors, over all ranks."""
        return self.system.grid.weights if self.on_points else 1 / self.system.comm.size

    def dot(self, first: Array, second: Array) -> float:
        return float(self.system.comm.allreduce(np.vdot(first * self.weights, second)))


class Density(Part):
    name = "density"

    def first(self) -> Array:
        """An anion's surplus starts as a wide cloud.

        In the atoms' own shape it would drive them all into vacuum.
        """
        system = self.system
        charge = self.system.model.charge
        if charge >= 0 or not system.has_vacuum:
            return self.restored(np.zeros((1, system.grid.size)))
        shells = {symbol: [_cloud(kind)] for symbol, kind in system.species.items()}
        cloud = Superposition(system.grid, system.crystal, shells).values()
        return self.restored(-charge * cloud / system.grid.integrate(cloud))

    def of_free_atoms(self) -> Array:
        """A better start than the reference density, whose atoms are squeezed."""
        system = self.system
        shells = {symbol: [kind.free_density] for symbol, kind in system.species.items()}
        density = system.superposition(shells, 0.0 if system.has_vacuum else _FAINT).values()
        return density * system.model.electrons / system.grid.integrate(density)

    def measure(self, orbitals: Orbitals) -> Array:
        return orbitals.densities[:1]

    def operator(self, potential: Array) -> Operator:
        return Local(potential)

    def stored(self, values: Array) -> Array:
        return values - self.system.reference

    def restored(self, stored: Array) -> Array:
        """The reference density is scaled to give the right number of electrons."""
        grid = self.system.grid
        reference = self.system.reference
        missing = self.system.model.electrons - grid.integrate(stored)
        return stored + reference * missing / grid.integrate(reference)


def _cloud(kind: Species) -> RadialSpline:
    """It is 1.8 times as wide as the atom's widest orbital, and grows with its outer electrons."""
    r = knots(ORBITAL_RADIUS)
    mean_squares = [
        np.average(r * r, weights=(r * each(r)) ** 2) for each in kind.orbitals.values()
    ]
    radius = 3.8 * np.sqrt(max(mean_squares))
    return RadialSpline.of(
        lambda r: kind.outer_electrons / radius**3 * (1 - (r / radius) ** 2) ** 4, radius
    )


class Magnetisation(Part):
    """n↑ - n↓, or the vector Σ f ψᴴ σ ψ."""

    name = "magnetisation"

    def first(self) -> Array:
        crystal = self.system.crystal
        limit = 0.95 * self.system.reference.clip(0)
        model = self.system.model
        moments = model.starting_moments[:, 1 - model.spin_components :].tolist()
        labels = [
            f"{symbol} {moment}" for symbol, moment in zip(crystal.symbols, moments, strict=True)
        ]
        shells = {
            label: [self.system.species[symbol].unpaired.times(component) for component in moment]
            for label, symbol, moment in zip(labels, crystal.symbols, moments, strict=True)
        }
        labelled = replace(crystal, symbols=tuple(labels))
        values = Superposition(self.system.grid, labelled, shells).values()
        return values * np.minimum(1, limit / (np.linalg.norm(values, axis=0) + 1e-100))

    def symmetrised(self, values: Array, measured: bool = False) -> Array:
        return self.system.symmetrised(values, lengthen=measured, magnetic=True)

    def measure(self, orbitals: Orbitals) -> Array:
        return orbitals.densities[1:]

    def operator(self, potential: Array) -> Operator:
        return Local(np.vstack([np.zeros_like(potential[:1]), potential]))


class TwinMagnetisation(Magnetisation):
    """The magnetisation where spin down is the image of spin up.

    m is the part of 2 n↑ that changes sign with the operations that swap. The atoms' reference
    density has no such part. It is taken off first, for it is too sharp for the symmetriser.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._one_electron = system.reference / system.grid.integrate(system.reference)

    def measure(self, orbitals: Orbitals) -> Array:
        electrons = self.system.grid.integrate(orbitals.densities[0])
        return orbitals.densities[1:] - electrons * self._one_electron

    def operator(self, potential: Array) -> Operator:
        mean = self.system.grid.integrate(potential * self._one_electron)
        return Local(np.vstack([np.full_like(potential, -mean), potential]))


@dataclass(frozen=True, eq=False)
class StoredState:
    """A state that outlives its grid.

    `fields` has the parts on points in turn, with these numbers of `components`. With open
    boundaries, they fill `box`.
    """

    fields: PiecewiseField
    components: Mapping[str, int]
    arrays: Mapping[str, Array]
    box: Box | None = None

    @classmethod
    def of(cls, state: State, parts: Mapping[str, Part]) -> "StoredState":
        stored = {name: part.stored(state[name]) for name, part in parts.items()}
        fields = {name: stored.pop(name) for name, part in parts.items() if part.on_points}
        system = parts[Density.name].system
        joined = PiecewiseField.of(system.grid, np.vstack(list(fields.values())))
        components = {name: len(values) for name, values in fields.items()}
        return cls(joined, components, stored, system.box)

    def suits(self, model: Model) -> bool:
        """Whether it has the same open axes."""
        if self.box is None or model.coulomb == "periodic":
            return self.box is None and model.coulomb == "periodic"
        return tuple(self.box.periodic) == model.crystal.pbc

    def restored(self, parts: Mapping[str, Part]) -> State:
        """Parts that were not stored, or in another shape, start afresh."""
        system = parts[Density.name].system
        box = system.box
        if box and self.box and not box.is_parallel_to(self.box):
            return {name: part.first() for name, part in parts.items()}
        window = box.within(self.box) if box and self.box else None
        fields = self.fields.on_grid(system.grid, window)
        split = np.split(fields, np.cumsum(list(self.components.values()))[:-1])
        stored = dict(zip(self.components, split, strict=True)) | dict(self.arrays)
        state = {name: part.first() for name, part in parts.items()}
        fitting = [
            name for name in state if name in stored and stored[name].shape == state[name].shape
        ]
        return state | {name: parts[name].restored(stored[name]) for name in fitting}
