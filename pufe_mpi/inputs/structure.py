"""The [structure] table as a crystal."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.inputs.merging import merged
from pufe_mpi.inputs.schema import Table, refuse_together
from pufe_mpi.inputs.vacuum import opened, with_vacuum
from pufe_mpi.model import limits
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.geometry import check_cell, check_distances
from pufe_mpi.model.lattice import integer_box
from pufe_mpi.model.settings import CellTarget
from pufe_mpi.reading.elements import ISOTOPE_MASSES
from pufe_mpi.reading.values import concerning
from pufe_mpi.structures.atoms import standard_masses
from pufe_mpi.structures.contents import Contents, warn
from pufe_mpi.structures.files import read_structure_file
from pufe_mpi.structures.labels import check_guesses
from pufe_mpi.units import ANGSTROM_PER_BOHR

_SAME_TOTAL = 0.5  # Bohr magnetons: starting moments are rough, and spin states lie 2 apart


@dataclass(frozen=True, eq=False)
class Structure:
    """`model` is [model] with what the structure adds. The other fields are a Calculation's."""

    crystal: Crystal
    model: Table
    fixed: Array | None
    masses: Array | None
    constraints: tuple[str, ...] = ()
    implied: dict[str, str] = field(default_factory=dict)
    moments_per_electron: bool = False
    cell_target: CellTarget = CellTarget()


def build_structure(sections: dict[str, Table], folder: Path, atoms: Contents | None) -> Structure:
    """`sections` are as `read_tables` returns them; `atoms` take the place of a structure file."""
    table = sections["structure"]
    if atoms:
        return _from_contents(sections, atoms, "the atoms")
    if "file" not in table:
        return _from_keys(table, sections["model"])
    for key in ("cell", "symbols", "positions", "scaled_positions"):
        refuse_together("structure", table, "file", key)
    if table.get("units", "angstrom") != "angstrom":
        warn("structure.units is ignored: structure.file has its format's units")
    path = folder / os.path.expanduser(table["file"])
    with concerning(path):
        structure = _from_contents(sections, read_structure_file(path), path.name)
    if structure.constraints:
        warn(
            f"{path}: structure.fixed cannot express its {', '.join(structure.constraints)}, "
            "so relaxation and dynamics are refused"
        )
    return structure


def _from_contents(sections: dict[str, Table], contents: Contents, origin: str) -> Structure:
    typed = sections["structure"]
    keys, implied = merged(sections, contents, origin)
    found = contents.structure
    wrapped = np.array("scaled_positions" in found or found.get("pbc", "cell" in found))
    structure = _from_keys(keys["structure"], keys["model"], wrapped)
    if "model.magnetization" in implied and _frees_total(structure, sections, contents, origin):
        del structure.model["magnetization"], implied["model.magnetization"]
    if contents.guessed:
        check_guesses(structure.crystal, contents.guessed)
    constraints = () if "fixed" in typed else tuple(contents.constraints)
    per_electron = contents.moments_per_electron and "magmoms" not in typed
    return replace(
        structure,
        constraints=constraints,
        implied=implied,
        moments_per_electron=per_electron,
        cell_target=contents.cell_target,
    )


def _frees_total(
    structure: Structure, sections: dict[str, Table], contents: Contents, origin: str
) -> bool:
    """Whether the total moment that a file holds is idle, or gives way to the input's own keys."""
    total = structure.model["magnetization"]
    moments = structure.crystal.magmoms
    if total == 0 and moments is None:
        return True
    starting_total = 0 if moments is None else moments.sum()
    copies = np.prod(sections["structure"].get("repeat", 1))
    if structure.model.get("spin_orbit") or structure.crystal.is_noncollinear:
        reason = "the spin is not collinear"
    elif structure.model.get("charge", 0) != contents.model.get("charge", 0) * copies:
        reason = "model.charge changes the electrons; give model.magnetization to hold one"
    elif "magmoms" in sections["structure"] and abs(starting_total - total) > _SAME_TOTAL:
        reason = "structure.magmoms add up to another; give model.magnetization to hold one"
    else:
        return False
    warn(f"{origin}: its total moment of {total:g} is not held, because {reason}")
    return True


def _from_keys(table: Table, model: Table, wrapped: Array | bool = False) -> Structure:
    """`wrapped` is True along the axes on which a file may have wrapped atoms into the cell."""
    refuse_together("structure", table, "scaled_positions", "positions")
    given = "positions" if "positions" in table else "scaled_positions"
    if "symbols" not in table or given not in table:
        raise InputError(
            "[structure] needs units, cell, symbols, and scaled_positions or positions; "
            "or else a file"
        )
    if "units" not in table:
        raise InputError('structure.units is missing; give "bohr" or "angstrom"')
    if given == "scaled_positions" and "cell" not in table:
        raise InputError(
            "structure.scaled_positions needs structure.cell; give one lattice vector a row"
        )
    symbols = tuple("H" if symbol in ISOTOPE_MASSES else symbol for symbol in table["symbols"])
    _check_length(given, table[given], len(symbols))

    unit = 1.0 if table["units"] == "bohr" else ANGSTROM_PER_BOHR
    cell = table.get("cell", np.zeros((3, 3))) / unit
    periodic = table.get("pbc", np.full(3, "cell" in table))
    if given == "positions":
        cell = with_vacuum(
            cell, periodic | wrapped, table["positions"] / unit, model.get("coulomb")
        )
    check_cell(cell)
    scaled = table[given]
    if given == "positions":
        scaled = scaled / unit @ np.linalg.inv(cell)

    repeat = np.array(table.get("repeat", (1, 1, 1)))
    copies = int(repeat.prod())
    if copies * len(symbols) > limits.MAX_ATOMS:
        raise InputError(
            f"structure.repeat = {repeat.tolist()} gives {copies * len(symbols)} atoms, "
            f"above the limit of {limits.MAX_ATOMS}; repeat the cell fewer times"
        )
    crystal = Crystal(
        cell=cell * repeat[:, None],
        symbols=symbols * copies,
        scaled_positions=((integer_box(repeat)[:, None] + scaled) / repeat).reshape(-1, 3),
        magmoms=_for_each_atom(
            "magmoms", _moments(table | {"symbols": symbols}), len(symbols), copies
        ),
        pbc=tuple(periodic.tolist()),
    )
    if model.get("spin_orbit") and crystal.magmoms is not None:
        crystal = replace(crystal, magmoms=crystal.moment_vectors)
    check_cell(crystal.cell)
    check_distances(crystal)
    fixed = _for_each_atom("fixed", table.get("fixed"), len(symbols), copies)
    masses = _for_each_atom("masses", _masses(table), len(symbols), copies)
    return Structure(
        opened(crystal, model.get("coulomb"), periodic | wrapped), model, fixed, masses
    )


def _moments(table: Table) -> Array | None:
    moments = table.get("magmoms")
    if not isinstance(moments, dict):
        return moments
    shapes = {np.shape(moment) for moment in moments.values()} or {()}
    if len(shapes) > 1:
        raise InputError("structure.magmoms mixes numbers and vectors; give one kind")
    return _by_element("magmoms", table, np.zeros((len(table["symbols"]), *shapes.pop())))


def _masses(table: Table) -> Array | None:
    masses = table.get("masses")
    if isinstance(masses, dict):
        return _by_element("masses", table, standard_masses(table["symbols"]))
    if masses is None and ISOTOPE_MASSES.keys() & table["symbols"]:
        return standard_masses(table["symbols"])
    return masses


def _by_element(key: str, table: Table, entries: Array) -> Array:
    """`entries`, one for each atom, with those of the elements that table[key] names replaced."""
    for symbol, entry in table[key].items():
        if symbol not in table["symbols"]:
            raise InputError(
                f"structure.{key}.{symbol}: the structure has no {symbol}; remove the entry"
            )
        entries[np.array(table["symbols"]) == symbol] = entry
    return entries


def _for_each_atom(key: str, entries: Array | None, atoms: int, copies: int) -> Array | None:
    """Entries are given for the atoms of the cell, or for those of the whole supercell."""
    if entries is None or len(entries) == atoms * copies:
        return entries
    _check_length(key, entries, atoms)
    return np.concatenate([entries] * copies)


def _check_length(key: str, entries: Array, atoms: int) -> None:
    if len(entries) != atoms:
        raise InputError(
            f"structure.{key} has length {len(entries)}, but there are {atoms} symbols; "
            "give one entry for each atom"
        )
