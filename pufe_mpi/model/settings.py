"""What the user asks for: the physical model, and the numerical settings that leave it unchanged.

A field made by `key` is a key of the input. That one line gives its reader, its default, its entry
in result.json and state.h5, and for the model also its keyword in the ASE calculator and its say in
a restart.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pufe_mpi.arrays import Array
from pufe_mpi.model import limits
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.potentials.pseudopotential import Pseudopotential
from pufe_mpi.reading.keys import given, key
from pufe_mpi.reading.values import (
    Reader,
    array,
    choice,
    divisions,
    element,
    energy,
    flag,
    integer,
    listing,
    number,
    refusal,
    table_of,
    table_or,
    text,
    triple,
)

# One number, or a table by element whose entries are numbers or tables by orbital, such as {"Ce":
# {"4f": 3.0}}.
Radii = float | Mapping[str, float | Mapping[str, float]]
Vector = tuple[float, float, float]

vector = triple(number(-limits.MAX_COORDINATE, limits.MAX_COORDINATE))


def _radii(least: float) -> Reader:
    radius = number(least, limits.MAX_RADIUS, "bohr")
    return table_or(
        radius, element, table_or(radius, lambda name, label: text(name, label).lower(), radius)
    )


def _shell(name: str, label: str) -> str:
    match = re.fullmatch(r"(\w+?)[-–_ ]?([1-7])([spdf])", label.strip().lower())
    if not match or "spdf".index(match[3]) >= int(match[2]):
        raise refusal(name, label, 'give an element and one of its shells, as in "Ni-3d"')
    return f"{element(name, match[1].capitalize())}-{match[2]}{match[3]}"


def _dispersion(name: str, value: Any) -> str | None:
    method = choice("d3-bj", "d4", "none", d3bj="d3-bj", **{"d3(bj)": "d3-bj"})(name, value)
    return None if method == "none" else method


@dataclass(frozen=True, eq=False)
class KPointRequest:
    """A grid with its shift, or points with weights that sum to 1.

    Both are in the input cell's reciprocal basis. Or else neither, and the `accuracy` in Ha/atom
    that a grid is to be chosen for. Within a solve, points that still have an `accuracy` are those
    that it starts on.
    """

    grid: tuple[int, int, int] | None = key(divisions(limits.MAX_KPOINTS, limits.MAX_KPOINTS))
    shift: Vector = key(triple(number(-1, 1, "steps of the grid")), (0.0, 0.0, 0.0))
    points: Array | None = key(array(vector, limits.MAX_KPOINTS))
    weights: Array | None = key(array(number(0, 1e12), limits.MAX_KPOINTS))
    symmetry: bool = key(flag, True)
    accuracy: float | None = key(number(1e-7, 1e-1, "Ha/atom"))

    @property
    def is_fixed(self) -> bool:
        return self.grid is not None or self.points is not None


@dataclass(frozen=True, eq=False)
class Model:
    """The physical problem, in the user's cell and order of atoms.

    `temperature` is kT in Ha, and 0 with smearing "none". `hubbard` gives U - J in Ha by shell,
    such as "Ni-3d". A `charge` of +1 is one electron fewer. `magnetization` is the total collinear
    moment that is held, up less down electrons in the cell; it is None if that is free or spin is
    off.
    """

    crystal: Crystal
    potentials: Mapping[str, Pseudopotential]
    kpoints: KPointRequest
    xc: str = key(text, "lda")
    smearing: str = key(choice("fermi-dirac", "gaussian", "cold", "none"), "fermi-dirac")
    temperature: float = key(
        energy(limits.MAX_TEMPERATURE, '"300 K" or "10 eV"'), 1e-3, energy=True
    )
    hubbard: Mapping[str, float] = key(
        table_of(_shell, energy(limits.MAX_HUBBARD, '"6.0 eV"')), {}, energy=True
    )
    hubbard_projectors: str = key(choice("ortho-atomic", "atomic"), "ortho-atomic")
    spin_orbit: bool = key(flag, False)
    dispersion: str | None = key(_dispersion)
    charge: float = key(number(-limits.MAX_BANDS, limits.MAX_BANDS), 0.0)
    coulomb: str = key(choice("periodic", "isolated", "slab", "wire"), "periodic")
    magnetization: float | None = key(number(-limits.MAX_BANDS, limits.MAX_BANDS, "Bohr magnetons"))

    @property
    def electrons(self) -> float:
        return sum(self.potentials[symbol].charge for symbol in self.crystal.symbols) - self.charge

    @property
    def starting_moments(self) -> Array:
        """(atoms, 3): the crystal's, scaled or else shifted to add up to a total that is held."""
        moments = self.crystal.moment_vectors
        if self.magnetization is None:
            return moments
        if (moments * self.magnetization).min() >= 0 and (moments * self.magnetization).any():
            return moments * self.magnetization / moments.sum()
        return moments + [0, 0, (self.magnetization - moments.sum()) / len(moments)]

    @property
    def spins(self) -> int:
        """The sets of levels: two with collinear spin, else one."""
        return 2 if self.spin_components == 2 else 1

    @property
    def spin_components(self) -> int:
        """Of the density: n alone, n and m, or n and the vector m."""
        return 1 if self.crystal.magmoms is None else 4 if self.spinors else 2

    @property
    def spinor_size(self) -> int:
        return 2 if self.spinors else 1

    @property
    def spinors(self) -> bool:
        return self.spin_orbit or self.crystal.is_noncollinear

    def physics(self) -> tuple[object, ...]:
        """All but the geometry and the k-points, as a value to compare.

        Potentials count by their numbers.
        """
        crystal = self.crystal
        potentials = {
            symbol: potential.fingerprint for symbol, potential in self.potentials.items()
        }
        moments = None if crystal.magmoms is None else crystal.magmoms.tolist()
        return crystal.symbols, crystal.pbc, moments, potentials, given(self)


@dataclass(frozen=True)
class BasisSettings:
    """None leaves the choice to `accuracy`."""

    accuracy: float = key(number(1e-6, 1e-1, "Ha/atom"), 5e-5)
    mesh: tuple[int, int, int] | None = key(divisions(limits.MAX_MESH, limits.MAX_ELEMENTS))
    order: int | None = key(integer(1, limits.MAX_ORDER))
    enrichment: str | None = key(choice("tied", "local", "lattice-sum", "none"))
    support_radius: Radii | None = key(_radii(0))
    cutoff_radius: Radii | None = key(_radii(0.1))
    orbital_tolerance: float | None = key(number(1e-16, 10, "Ha"))
    fitted_spacing: float | None = key(number(0.01, 100))
    quadrature_tolerance: float | None = key(number(1e-14, 1e-1))
    poisson_order: int | None = key(integer(1, limits.MAX_POISSON_ORDER))
    vacuum: float | None = key(number(limits.MIN_VACUUM, 100, "bohr"))
    refine: bool = key(flag, True)


@dataclass(frozen=True)
class SolverSettings:
    eigensolver: str = key(choice("auto", "lobpcg", "shift-invert", "dense"), "auto")
    bands: int | None = key(integer(1, limits.MAX_BANDS))
    kpoint_groups: int | None = key(integer(1, limits.MAX_KPOINTS))
    max_iterations: int = key(integer(1, 1_000_000), 100)
    tolerance: float | None = key(number(1e-16, 1, "Ha/atom"))
    shortcuts: bool = key(flag, True)
    break_symmetry: bool = key(flag, True)


@dataclass(frozen=True)
class OutputSettings:
    forces: bool = key(flag, False)
    stress: bool = key(flag, False)
    orbitals: bool = key(flag, False)
    checkpoint_seconds: float = key(number(0, 1e9), 600.0)


@dataclass(frozen=True)
class PhononSettings:
    """`qpoints` are in the input cell's reciprocal coordinates."""

    supercell: tuple[int, int, int] | None = key(divisions(limits.MAX_ATOMS, limits.MAX_ATOMS))
    displacement: float = key(number(1e-4, 0.5, "bohr"), 0.0189)  # 0.01 Å, as in phonopy
    qpoints: tuple[Vector, ...] = key(listing(vector, limits.MAX_KPOINTS, 0), ())


@dataclass(frozen=True)
class CellTarget:
    """What another code's input says of relaxing its cell, with the names of its variables."""

    asked_by: str = ""  # the statement that asks for it
    pressure: float = 0.0  # GPa
    pressure_from: str = ""
    unused: tuple[str, ...] = ()  # constraints and stresses that a relaxation here cannot keep


@dataclass(frozen=True, eq=False)
class Calculation:
    """Everything that one input says."""

    model: Model
    basis: BasisSettings = BasisSettings()
    solver: SolverSettings = SolverSettings()
    output: OutputSettings = OutputSettings()
    source: str = "input"  # the file's name, for messages
    # (atoms, 3) bool: POSCAR's selective dynamics, True along a held lattice direction
    fixed: Array | None = None
    masses: Array | None = None  # (atoms,) in u; None means the standard atomic weights
    phonons: PhononSettings = PhononSettings()
    # the names of those in the structure file that `fixed` cannot express
    constraints: tuple[str, ...] = ()
    # by key, the value that the structure gave it, and why
    implied: Mapping[str, str] = field(default_factory=dict)
    cell_target: CellTarget = CellTarget()
    # kpoints.spacing and kpoints.shift, if the k-points came from those
    kpoint_spacing: tuple[float, Vector] | None = None
