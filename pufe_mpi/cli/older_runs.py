"""What can be learnt of a run whose frames do not say how it was made, as in earlier releases."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from ase import Atoms, units
from mpi4py import MPI

from pufe_mpi.errors import InputError
from pufe_mpi.inputs.calculation import with_defaults
from pufe_mpi.inputs.schema import Table
from pufe_mpi.storage.result import read_result
from pufe_mpi.storage.run_record import RunRecord, settings_in
from pufe_mpi.storage.state import read_contents
from pufe_mpi.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE

_SAME_PLACE = 1e-9  # Å
_SAME_ENERGY = 1e-5  # eV
# of the momenta: at the default friction and time step, a thermostat's kicks are 0.1 of them
_UNKICKED = 1e-3


def older_record(folder: Path, frames: Sequence[Atoms]) -> RunRecord:
    """From the frames, and from state.h5 or result.json if those are of the same run."""
    header: Table = {}
    result: Table = {}
    with suppress(InputError, KeyError):
        found = read_contents(folder / "state.h5", MPI.COMM_SELF)[0]
        header = found if _is_among(frames, found["requested"], found["free_energy"]) else {}
    with suppress(InputError, KeyError):
        found = read_result(folder / "result.json")
        result = found if _is_among(frames, found["input"], found["free_energy"]) else {}
    is_dynamics = "time" in frames[-1].info
    options = _dynamics_options(frames) if is_dynamics else _relaxation_options(frames, result)
    settings: Table = {}
    fingerprints = {}
    if header:
        settings = settings_in(with_defaults(header["requested"]))
        settings["solver"]["break_symmetry"] = False
        fingerprints = {key: entry["fingerprint"] for key, entry in header["potentials"].items()}
    elif result:
        settings = settings_in(with_defaults(result["input"]))
        del settings["basis"], settings["solver"]  # they are as resolved, not as given
    # Those releases sought no lower state, and finding one now would be a jump in the energy.
    return RunRecord(options, ["solver.break_symmetry=false"], settings, fingerprints)


def _is_among(frames: Sequence[Atoms], tables: Table, free_energy: float) -> bool:
    """Any run of the same input has the first frame's geometry, so there the energy must agree."""
    cell = np.array(tables["structure"]["cell"]) * ANGSTROM_PER_BOHR
    positions = tables["structure"]["scaled_positions"] @ cell
    if len(positions) != len(frames[0]):
        return False
    for index in reversed(range(len(frames))):
        frame = frames[index]
        moves = np.vstack([frame.cell.array - cell, frame.positions - positions])
        if np.abs(moves).max() < _SAME_PLACE:
            difference = frame.calc.results["free_energy"] - free_energy * EV_PER_HARTREE
            return index > 0 or abs(difference) < _SAME_ENERGY
    return False


def _dynamics_options(frames: Sequence[Atoms]) -> Table:
    """The first momenta were scaled to the temperature, and a step in NVE is Verlet's."""
    options: Table = {"temperature": round(float(frames[0].get_temperature()), 6)}
    if len(frames) < 2:
        return options
    before = frames[-2]
    after = frames[-1]
    timestep = round(after.info["time"] - before.info["time"], 9)
    mean_force = (before.calc.results["forces"] + after.calc.results["forces"]) / 2
    before.set_momenta(before.get_momenta() + timestep * units.fs * mean_force)  # with constraints
    kicks = np.linalg.norm(after.get_momenta() - before.get_momenta())
    is_verlet = kicks <= _UNKICKED * np.linalg.norm(after.get_momenta())
    return options | {"timestep": timestep, "ensemble": "nve" if is_verlet else "langevin"}


def _relaxation_options(frames: Sequence[Atoms], result: Table) -> Table:
    if "relaxation" in result:
        pressure = result["relaxation"]["pressure_gpa"]
        return {"cell": pressure is not None, "pressure": pressure}
    if len(frames) < 2:
        return {}
    return {"cell": not np.array_equal(frames[-2].cell, frames[-1].cell)}
