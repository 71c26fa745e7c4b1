"""The calculator's keywords as the tables of an input."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import kpts2sizeandoffsets

from pufe_mpi.analysis.zone import monkhorst_pack_shift
from pufe_mpi.errors import InputError
from pufe_mpi.inputs.schema import KEYS, Table, read_tables
from pufe_mpi.model.settings import Model
from pufe_mpi.reading.keys import declared
from pufe_mpi.reading.values import flag, is_number, number, plain, refusal, suggestion
from pufe_mpi.units import EV_PER_HARTREE

_PLACES = {
    **{key: ("model", key) for key in KEYS["model"]},
    "spacing": ("kpoints", "spacing"),
    "symmetry": ("kpoints", "symmetry"),
    "accuracy": ("basis", "accuracy"),
    "bands": ("solver", "bands"),
    "nbands": ("solver", "bands"),
}
_SECTIONS = ("kpoints", "basis", "solver")
KEYWORDS = (*_PLACES, *_SECTIONS, "kpts", "bandpath")
# other calculators' keywords for what the atoms say here
_SPIN_KEYWORDS = re.compile(r"magmom|moment|starting_magn|^(spin|[in]spin|spin_?pol.*|l?noncol.*)$")
_GRID_KEYS = ("size", "density", "gamma", "even")


def check_keywords(keywords: Mapping[str, Any]) -> None:
    """Refuses what is wrong whatever the atoms are."""
    for name in keywords:
        if name not in KEYWORDS:
            if _SPIN_KEYWORDS.search(name.lower()):
                raise InputError(
                    f"unknown keyword {name!r}: spin follows the atoms' initial moments; call "
                    "atoms.set_initial_magnetic_moments(...)"
                )
            sections = [section for section in _SECTIONS if name in KEYS[section]]
            nearest = f"{sections[0]}={{{name!r}: ...}}" if sections else suggestion(name, KEYWORDS)
            raise InputError(f"unknown keyword {name!r}; did you mean {nearest}?")
    read_tables(input_tables(keywords, Atoms(cell=[10, 10, 10], pbc=True)))


def input_tables(keywords: Mapping[str, Any], atoms: Atoms) -> dict[str, Table]:
    """Every section but [structure] and [output]. A keyword that is None keeps its default."""
    given = {name: value for name, value in keywords.items() if value is not None}
    for field in declared(Model):
        if field.metadata["energy"] and field.name in given:
            given[field.name] = _in_hartree(field.name, given[field.name])
    tables: dict[str, Table] = {"model": {}}
    for section in _SECTIONS:
        if not isinstance(given.get(section, {}), Mapping):
            raise refusal(
                section, given[section], f"give a dict with keys of the input's [{section}]"
            )
        tables[section] = dict(given.get(section, {}))
    entries = [(name, *_PLACES[name], value) for name, value in given.items() if name in _PLACES]
    if "kpts" in given:
        entries += [("kpts", "kpoints", *entry) for entry in _kpoints(given["kpts"], atoms).items()]
    for name, section, key, value in entries:
        if key in tables[section]:
            raise InputError(f"{section}.{key} is given twice, once as {name}; keep one")
        tables[section][key] = value
    return tables


def _in_hartree(name: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _in_hartree(f"{name}.{key}", entry) for key, entry in value.items()}
    return number(0, 1e3, "eV")(name, value) / EV_PER_HARTREE if is_number(value) else value


def _kpoints(kpts: Any, atoms: Atoms) -> Table:
    if hasattr(kpts, "special_points") or (isinstance(kpts, Mapping) and "path" in kpts):
        raise InputError(
            "kpts is a band path, which gives a wrong density; give a grid, then call "
            "band_structure(path)"
        )
    kpts = plain(getattr(kpts, "kpts", kpts))
    if is_number(kpts):
        kpts = {"density": kpts, "even": True}
    elif isinstance(kpts, list) and kpts and str(kpts[-1]).lower() == "gamma":
        kpts = {"size": kpts[:-1], "gamma": True}
    elif isinstance(kpts, list):
        kpts = {"kpts" if kpts and isinstance(kpts[0], list) else "size": kpts}
    if isinstance(kpts, dict) and kpts.keys() == {"kpts"}:
        return {"points": kpts["kpts"]}
    if not isinstance(kpts, dict) or kpts.keys() - _GRID_KEYS or kpts.keys() >= {"size", "density"}:
        raise refusal(
            "kpts",
            kpts,
            "give three counts, a list of points, or a dict of size or density, gamma and even",
        )
    readers = {
        "size": KEYS["kpoints"]["grid"],
        "density": number(1e-2, 1e3, "Å"),
        "gamma": flag,
        "even": flag,
    }
    checked = {key: readers[key](f"kpts.{key}", value) for key, value in kpts.items()}
    size, offsets = map(np.array, kpts2sizeandoffsets(atoms=atoms, **checked))
    # ASE rounds up to an even count across vacuum too
    size = np.where(atoms.pbc, size, checked.get("size", 1))
    return {"grid": size, "shift": np.round(monkhorst_pack_shift(size) + offsets * size, 12) % 1.0}
