"""To and from ASE's Atoms, which are in Å."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.reading.elements import ISOTOPE_MASSES
from pufe_mpi.reading.values import is_number
from pufe_mpi.structures.contents import Contents, check_occupancy
from pufe_mpi.units import ANGSTROM_PER_BOHR

if TYPE_CHECKING:
    from ase import Atoms

_CHARGE_KEYS = ("charge", "total_charge", "tot_charge", "net_charge")
_MULTIPLICITY_KEYS = ("multiplicity", "mult", "spin_multiplicity")
# of Atoms.info, and of an XYZ file's comment
TOTAL_KEYS = (*_CHARGE_KEYS, *_MULTIPLICITY_KEYS, "tot_magnetization", "spin")
_NO_MOMENT = 0.02  # Bohr magnetons: what a calculation leaves in a cell that has none
_POPULATIONS = 0.1  # electrons that an analysis of a density into atoms' charges may lose


def to_atoms(
    crystal: Crystal,
    fixed: Array | None = None,
    masses: Array | None = None,
    charge: float = 0,
    magnetization: float | None = None,
) -> "Atoms":
    """`fixed` (atoms, 3) is True along the lattice directions in which an atom is held."""
    from ase import Atoms
    from ase.constraints import FixAtoms, FixScaled

    atoms = Atoms(
        crystal.symbols,
        cell=crystal.cell * ANGSTROM_PER_BOHR,
        scaled_positions=crystal.scaled_positions,
        magmoms=crystal.magmoms,
        masses=masses,
        pbc=crystal.pbc,
        info={"charge": charge} if charge else None,
    )
    if magnetization is not None:
        atoms.info["tot_magnetization"] = magnetization
    if fixed is not None:
        constraints = []
        for mask in np.unique(fixed[fixed.any(axis=1)], axis=0):
            indices = np.flatnonzero((fixed == mask).all(axis=1))
            constraints.append(FixAtoms(indices) if mask.all() else FixScaled(indices, mask))
        atoms.set_constraint(constraints)
    return atoms


def contents_of(atoms: "Atoms", results: Mapping[str, Any] | None = None) -> Contents:
    """All that the atoms say. A file's `results` stand in for initial moments and charges."""
    sites = atoms.info.get("occupancy")
    for site in sites.values() if isinstance(sites, Mapping) else ():
        check_occupancy("/".join(site), min(site.values()))
    for symbol, occupancy in zip(atoms.symbols, atoms.arrays.get("occupancy", ()), strict=False):
        check_occupancy(symbol, occupancy or 1.0)  # PDB files leave it at zero when it is unknown
    table = {
        "units": "angstrom",
        "cell": atoms.cell.array,
        "positions": atoms.positions,
        "pbc": atoms.pbc,
    }
    contents = Contents(table | {"symbols": atoms.get_chemical_symbols()})
    if atoms.has("masses"):
        contents.structure["masses"] = atoms.get_masses()
    contents.set_moments(_moments(atoms, results or {}))
    if atoms.get_initial_charges().any():
        contents.set_charge(atoms.get_initial_charges().sum(), "the initial charges")
    for key, value in stated_totals(atoms).items():
        if key in _CHARGE_KEYS:
            contents.set_charge(value, key)
        elif key in _MULTIPLICITY_KEYS:
            _hold_multiplicity(contents, value, key)
        elif key == "tot_magnetization":
            contents.model["magnetization"] = value
        elif value > 1 and "magnetization" not in contents.model:
            statement = f"spin = {value:g}, which may mean 2S or 2S + 1,"
            if "magmoms" in contents.structure:
                contents.unused[statement.rstrip(",")] = "model.magnetization"
            else:
                contents.obstacles["structure.magmoms"] = (
                    f"{statement} is not read; give model.magnetization or structure.magmoms"
                )
    if results and results.get("charges") is not None and "charge" not in contents.model:
        _round_charge(contents, np.sum(results["charges"]))
    for constraint in atoms.constraints:
        _constrain(contents, constraint)
    return contents


def stated_totals(atoms: "Atoms") -> dict[str, float]:
    """The entries of `atoms.info` that give the whole's charge or spin."""
    info = {str(key).lower(): value for key, value in atoms.info.items()}
    return {key: float(info[key]) for key in TOTAL_KEYS if is_number(info.get(key))}


def _hold_multiplicity(contents: Contents, multiplicity: float, name: str) -> None:
    """It has no sign, so the total points the way of the starting moments."""
    if multiplicity < 1:
        raise InputError(f"{name} = {multiplicity:g} is no multiplicity; give 2S + 1, from 1")
    moments = np.array(fewest_components(contents.structure, spin_orbit=False).get("magmoms", ()))
    if moments.ndim == 2:
        statement = f"{name} = {multiplicity:g} beside non-collinear moments"
        contents.cannot(statement, "structure.magmoms")
    downward = moments.ndim == 1 and moments.sum() < 0
    contents.model["magnetization"] = 1 - multiplicity if downward else multiplicity - 1


def _moments(atoms: "Atoms", results: Mapping[str, Any]) -> Array:
    """The initial moments; or else those found on the atoms; or else the total found, shared."""
    initial = atoms.get_initial_magnetic_moments()
    if initial.any():
        return initial
    on_atoms = results.get("magmoms")
    if on_atoms is not None and np.abs(on_atoms).sum() >= _NO_MOMENT:
        return np.array(on_atoms)
    total = results.get("magmom")
    if total is not None and np.abs(total).sum() >= _NO_MOMENT:
        return np.array([np.divide(total, len(atoms))] * len(atoms))
    return initial


def _round_charge(contents: Contents, charge: float) -> None:
    if abs(charge - np.rint(charge)) < _POPULATIONS:
        contents.set_charge(np.rint(charge), "the atoms' charges")
    else:
        contents.obstacles["model.charge"] = (
            f"the atoms' charges add up to {charge:.3g}; give model.charge"
        )


def _constrain(contents: Contents, constraint: Any) -> None:
    from ase.constraints import FixAtoms, FixCartesian, FixedLine, FixedPlane, FixScaled

    name = type(constraint).__name__
    if isinstance(constraint, FixAtoms):
        contents.hold(constraint.index, np.full(3, True))
    elif isinstance(constraint, FixScaled):
        contents.hold(constraint.index, constraint.mask)
    elif isinstance(constraint, FixCartesian):
        contents.confine(constraint.index, np.eye(3)[~constraint.mask], name)
    elif isinstance(constraint, FixedLine | FixedPlane):
        axes = np.linalg.svd([constraint.dir])[2]
        free = axes[:1] if isinstance(constraint, FixedLine) else axes[1:]
        contents.confine(constraint.index, free, name)
    else:
        contents.constraints.append(name)


def standard_masses(symbols: Sequence[str]) -> Array:
    from ase.data import atomic_masses, atomic_numbers

    return np.array(
        [ISOTOPE_MASSES.get(symbol) or atomic_masses[atomic_numbers[symbol]] for symbol in symbols]
    )


def fewest_components(table: dict[str, Any], spin_orbit: bool) -> dict[str, Any]:
    """`table` with parallel moments as components along their axis.

    Only spin-orbit coupling feels the direction of that axis.
    """
    moments = np.array(table.get("magmoms", ()))
    if spin_orbit or moments.ndim == 1:
        return table
    largest = moments[np.linalg.norm(moments, axis=1).argmax()]
    axis = largest / np.linalg.norm(largest) * np.sign(largest[np.abs(largest).argmax()])
    parallel = np.allclose(np.cross(moments, axis), 0, atol=1e-4)
    return table | {"magmoms": moments @ axis} if parallel else table
