"""state.h5: an SCF state and its calculation. docs/results.md gives the format."""

import json
import os
import warnings
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pufe_mpi import __version__
from pufe_mpi.arrays import Array
from pufe_mpi.atom.species import species_of
from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.ground_state.solution import Snapshot, Solution
from pufe_mpi.inputs.calculation import build_calculation, resolved_tables
from pufe_mpi.inputs.schema import Table
from pufe_mpi.kohn_sham.state import StoredState
from pufe_mpi.mesh.resampling import PiecewiseField
from pufe_mpi.model.settings import Calculation, Model
from pufe_mpi.parallel import Comm, on_root, together
from pufe_mpi.requirements import load_h5py
from pufe_mpi.storage import hdf5, pieces
from pufe_mpi.storage.choices import choices_table, implied_table, stored_choices
from pufe_mpi.storage.result import check_format
from pufe_mpi.terms.local import planewave_shift

FORMAT_VERSION = 2
_CHECKED = ("header", "matrix", "eigenvalues", *pieces.INDEX)


@dataclass(frozen=True, eq=False)
class Summary:
    """Where a run stood when it was saved. `eigenvalues` are (spins, k, bands)."""

    converged: bool
    iterations: int
    free_energy: float
    fermi_level: float
    eigenvalues: Array

    @classmethod
    def of(cls, solution: Solution) -> "Summary":
        fermi_level = solution.filling.fermi_level
        return cls(
            solution.converged,
            solution.iterations,
            solution.free_energy,
            fermi_level,
            solution.eigenvalues,
        )


@dataclass(frozen=True, eq=False)
class SavedState(Summary):
    """`calculation` has the basis, bands and k-points resolved; `requested` is the user's.

    The levels are as they were stored. `level_shift` takes them to today's zero, which format 1 did
    not have.
    """

    calculation: Calculation
    requested: Calculation
    snapshot: Snapshot
    level_shift: float = 0.0


def write_state(
    path: Path,
    requested: Calculation,
    snapshot: Snapshot,
    summary: Summary,
    comm: Comm,
    keep_previous: bool = False,
) -> None:
    """Replace `path` atomically, or raise an InputError on every rank and leave it as it was."""
    header: Table = {
        "version": __version__,
        "converged": bool(summary.converged),
        "iterations": int(summary.iterations),
        "free_energy": float(summary.free_energy),
        "fermi_level": float(summary.fermi_level),
        "mesh": [int(count) for count in snapshot.state.fields.mesh],
        "fields": dict(snapshot.state.components),
        "arrays": {name: values.tolist() for name, values in snapshot.state.arrays.items()},
        "potentials": potential_table(requested),
        "requested": resolved_tables(requested),
        "resolved": resolved_tables(_resolved(requested, snapshot)),
    }
    header["choices"] = choices_table(snapshot.choices)
    if snapshot.choices.grid:
        header["kpoint_error_estimate"] = snapshot.choices.grid.error
    if snapshot.choices.box:
        header["box"] = header["choices"]["box"]
    arrays, length, runs = pieces.flatten(snapshot.state.fields, comm)
    arrays["header"] = np.array(json.dumps(header).encode())
    arrays["matrix"] = np.asarray(snapshot.matrix, "<i8")
    arrays["eigenvalues"] = np.asarray(summary.eigenvalues, "<f8")
    attributes = {"format_version": FORMAT_VERSION, "checksum": _checksum(arrays)}
    hdf5.write_file(Path(path), attributes, arrays, length, runs, comm, keep_previous)


def _resolved(requested: Calculation, snapshot: Snapshot) -> Calculation:
    choices = snapshot.choices
    assert choices.basis
    model = choices.on_grid(requested).model
    if choices.grid and not choices.has_final_grid:
        model = replace(model, kpoints=choices.grid.kpoints)
    solver = replace(requested.solver, bands=choices.bands)
    return replace(requested, model=model, basis=choices.basis, solver=solver)


def potential_table(calculation: Calculation) -> Table:
    potentials = calculation.model.potentials.items()
    return {
        symbol: {"fingerprint": each.fingerprint, "charge": float(each.charge)}
        for symbol, each in potentials
    }


def _checksum(arrays: Mapping[str, Array]) -> int:
    return zlib.crc32(b"".join(np.asarray(arrays[name]).tobytes() for name in _CHECKED))


def read_state(path: Path, comm: Comm) -> SavedState:
    """Each rank gets a share of the density. The potentials must not have changed since."""
    header, snapshot, eigenvalues = read_contents(path, comm)
    requested = together(comm, lambda: _rebuilt(Path(path), header))
    calculation = _resolved(requested, snapshot)
    scalars = {
        key: header[key] for key in ("converged", "iterations", "free_energy", "fermi_level")
    }
    scalars["level_shift"] = (
        on_root(comm, lambda: _format_1_shift(requested.model)) if "spins" in header else 0.0
    )
    return SavedState(
        **scalars,
        eigenvalues=eigenvalues,
        calculation=calculation,
        requested=requested,
        snapshot=snapshot,
    )


def _format_1_shift(model: Model) -> float:
    """Its cells are periodic and neutral; its potentials lack the constant of terms/local.py."""
    species = {
        symbol: species_of(potential, model.xc) for symbol, potential in model.potentials.items()
    }
    return planewave_shift(model.crystal, species)


def _rebuilt(path: Path, header: Table) -> Calculation:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PufeWarning)  # the run that saved it has given them
        calculation = build_calculation(header["requested"], path.parent, str(path))
    for symbol, potential in calculation.model.potentials.items():
        if potential.fingerprint != header["potentials"][symbol]["fingerprint"]:
            raise InputError(
                f"{path}: the potential of {symbol}, {potential.name}, has changed since this "
                "state was saved; put the old one back, or run pufe scf again"
            )
    return calculation


def read_contents(path: Path, comm: Comm) -> tuple[Table, Snapshot, Array]:
    """The header, the snapshot and the eigenvalues, checked, and with no need of the potentials."""

    def read() -> tuple[Table, Snapshot, Array]:
        if not os.path.isfile(path):
            raise InputError(
                f"{path}: there is no such file; pufe scf writes one in its --output folder"
            )
        if not os.access(path, os.R_OK):
            raise InputError(f"{path}: there is no permission to read it")
        try:
            with load_h5py().File(path, "r") as file:
                return _contents(file, Path(path), comm)
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"{path}: it is damaged, or is not a saved state ({' '.join(str(error).split())}); "
                "restore it from a copy, or run pufe scf afresh, without --restart"
            ) from None

    return together(comm, read)


def _contents(file: Any, path: Path, comm: Comm) -> tuple[Table, Snapshot, Array]:
    check_format(path, int(file.attrs["format_version"]), FORMAT_VERSION)
    arrays = {name: file[name][()] for name in _CHECKED}
    if _checksum(arrays) != file.attrs["checksum"]:
        raise ValueError("its header or index fails the checksum")
    header = json.loads(arrays["header"])
    first_format = file.attrs["format_version"] == 1
    components = header["spins"] if first_format else sum(header["fields"].values())
    fields = pieces.read_share(arrays, file[hdf5.LONG], header["mesh"], components, comm)
    small = {name: np.array(values) for name, values in header.get("arrays", {}).items()}
    table = header.get("choices") or implied_table(header["resolved"], header)
    choices = stored_choices(table | {"matrix": arrays["matrix"], "box": header.get("box")})
    if first_format:
        state = _from_format_1(fields)
    else:
        state = StoredState(fields, header["fields"], small, choices.box)
    return header, Snapshot(choices, state), arrays["eigenvalues"]


def _from_format_1(by_spin: PiecewiseField) -> StoredState:
    """Format 1 holds each spin's density, less its share of the atoms' reference densities."""
    if by_spin.components == 1:
        return StoredState(by_spin, {"density": 1}, {})
    turned = {
        key: (rules, np.stack([up + down, up - down]))
        for key, (rules, (up, down)) in by_spin.pieces.items()
    }
    return StoredState(replace(by_spin, pieces=turned), {"density": 1, "magnetisation": 1}, {})


def is_unfinished(path: Path) -> bool:
    """Whether `path` is known to hold a state that had not converged."""
    try:
        with load_h5py().File(path, "r") as file:
            return json.loads(file["header"][()])["converged"] is False
    except (OSError, KeyError, ValueError, TypeError, RuntimeError):
        return False
