"""The input of a one-particle problem, from TOML or from keywords."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.inputs.overrides import apply_overrides
from pufe_mpi.inputs.schema import KEYS, Table, refuse_together
from pufe_mpi.model.geometry import check_cell
from pufe_mpi.reading.text import read_text
from pufe_mpi.reading.values import (
    Reader,
    choice,
    concerning,
    flag,
    integer,
    number,
    plain,
    refusal,
    suggestion,
    triple,
)
from pufe_mpi.schrodinger.wells import MAX_RANGE, Function, Well

_energy = number(-1e4, 1e4, "Ha")
_SECTIONS: dict[str, dict[str, Reader]] = {
    "structure": {"cell": KEYS["structure"]["cell"]},
    "kpoints": {"points": KEYS["kpoints"]["points"]},
    "basis": {key: KEYS["basis"][key] for key in ("mesh", "order", "quadrature_tolerance")}
    | {
        "enrichment": choice("local", "lattice-sum", "none"),
        "support_radius": number(0, MAX_RANGE, "bohr"),
        "cutoff_radius": number(0.1, MAX_RANGE, "bohr"),
    },
    "solver": {key: KEYS["solver"][key] for key in ("bands", "eigensolver", "kpoint_groups")}
    | {"estimate": flag},
}
_KEYWORDS = {key: reader for section in _SECTIONS.values() for key, reader in section.items()}
_KEYWORDS["kpoints"] = _KEYWORDS.pop("points")
_SITES: dict[str, Reader] = {"positions": KEYS["structure"]["positions"], "shells": integer(0, 100)}
_WELL = _SITES | {
    "height": _energy,
    "width": number(0.05, 4, "bohr"),
    "file": KEYS["structure"]["file"],
}
_WAVE = {
    "amplitude": _energy,
    "indices": triple(integer(-1000, 1000)),
    "phase": number(-7, 7, "radians"),
}


@dataclass(frozen=True, eq=False)
class ModelProblem:
    """Checked settings, in atomic units. `wells` are by the name that messages give them."""

    cell: Array
    mesh: tuple[int, int, int]
    wells: Mapping[str, Well] = field(default_factory=dict)
    potential: Function | None = None
    kpoints: Array = field(default_factory=lambda: np.zeros((1, 3)))
    order: int = 3
    enrichment: str = "local"
    support_radius: float = 3.0  # the paper's
    cutoff_radius: float = 6.0
    quadrature_tolerance: float = 1e-7
    bands: int = 1
    eigensolver: str = "auto"
    kpoint_groups: int | None = None
    estimate: bool = True


def from_keywords(
    wells: Sequence[Well], potential: Function | None, keywords: Mapping[str, Any]
) -> ModelProblem:
    settings = _read("", plain(keywords), _KEYWORDS, "cell", "mesh")
    check_cell(settings["cell"])
    if not isinstance(wells, list | tuple) or not all(isinstance(well, Well) for well in wells):
        raise refusal("wells", wells, "give a list of Well")
    named = {}
    for index, well in enumerate(wells):
        name = f"wells[{index}]"
        sites = plain({"positions": well.positions, "shells": well.shells})
        named[name] = Well(well.potential, **_read(name, sites, _SITES, "positions"))
    return ModelProblem(wells=named, potential=potential, **settings)


def read_model_problem(path: Path, overrides: Sequence[str] = ()) -> ModelProblem:
    """The problem in a TOML file, changed by `overrides` of the form KEY=VALUE."""
    with concerning(path):
        try:
            tables = apply_overrides(tomllib.loads(read_text(path)), overrides, path.parent)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"this is not valid TOML: {error}; correct it") from None
        _check_keys("", tables, [*_SECTIONS, "wells", "waves"])
        required = {"structure": ["cell"], "basis": ["mesh"]}
        settings: Table = {}
        for name, readers in _SECTIONS.items():
            settings |= _read(name, tables.get(name, {}), readers, *required.get(name, []))
        check_cell(settings["cell"])
        if "points" in settings:
            settings["kpoints"] = settings.pop("points")
        wells = {
            name: _well(name, table, path.parent) for name, table in _named(tables, "wells").items()
        }
        waves = [
            _read(name, table, _WAVE, "amplitude", "indices")
            for name, table in _named(tables, "waves").items()
        ]
        potential = _cosines(waves, settings["cell"]) if waves else None
        return ModelProblem(wells=wells, potential=potential, **settings)


def _check_keys(name: str, table: Table, known: Sequence[str]) -> None:
    for key in table:
        if key not in known:
            nearest = _dotted(name, suggestion(key, known))
            raise InputError(f"unknown key {_dotted(name, key)!r}; did you mean {nearest}?")


def _dotted(name: str, key: str) -> str:
    return f"{name}.{key}" if name else key


def _read(name: str, table: Any, readers: Mapping[str, Reader], *required: str) -> Table:
    if not isinstance(table, dict):
        raise refusal(name, table, f"give a table of keys under [{name}]")
    _check_keys(name, table, list(readers))
    for key in required:
        if key not in table:
            raise InputError(f"{_dotted(name, key)} is missing; give {' and '.join(required)}")
    return {key: readers[key](_dotted(name, key), value) for key, value in table.items()}


def _named(tables: Table, section: str) -> Table:
    entries = tables.get(section, {})
    if not isinstance(entries, dict) or not all(
        isinstance(entry, dict) for entry in entries.values()
    ):
        raise refusal(section, entries, f"give each a name of its own, as in [{section}.first]")
    return {f"{section}.{name}": entry for name, entry in entries.items()}


def _well(name: str, table: Table, folder: Path) -> Well:
    shape_keys = () if "file" in table else ("height", "width")
    well = _read(name, table, _WELL, "positions", *shape_keys)
    for key in ("height", "width"):
        refuse_together(name, well, "file", key)
    if "file" in well:
        with concerning(f"{name}.file"):
            potential = _tabulated(folder / well["file"])
    else:
        potential = _gaussian(well["height"], well["width"])
    return Well(potential, well["positions"], well.get("shells"))


def _gaussian(height: float, width: float) -> Function:
    return lambda r: height * np.exp(-((r / width) ** 2))


def _tabulated(path: Path) -> Function:
    """The cubic spline through a file's rows (r, V), and zero past the last."""
    from scipy.interpolate import CubicSpline

    rows = [
        words for line in read_text(path).splitlines() if (words := line.partition("#")[0].split())
    ]
    try:
        r, v = np.array(rows, float).T
        spline = CubicSpline(r, v)
    except ValueError:
        raise InputError(
            f"{path}: give two columns of finite numbers, r in bohr, rising, and V in Ha"
        ) from None
    if r[0] != 0:
        raise InputError(f"{path}: the first radius is {r[0]:g} bohr; start at 0")
    return lambda radii: np.where(radii <= r[-1], spline(radii), 0.0)


def _cosines(waves: Sequence[Table], cell: Array) -> Function:
    """Σ amplitude cos(G · x + phase), with G = Σ indices_i b_i."""
    vectors = 2 * np.pi * np.linalg.inv(cell) @ np.array([wave["indices"] for wave in waves]).T
    amplitudes = np.array([wave["amplitude"] for wave in waves])
    phases = np.array([wave.get("phase", 0.0) for wave in waves])
    return lambda points: np.cos(points @ vectors + phases) @ amplitudes
