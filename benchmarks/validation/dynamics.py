"""How well pufe md conserves the energy."""

from pathlib import Path

import ase.io
import numpy as np

from benchmarks.inputs import CASES, Table, read_toml
from benchmarks.page import Page
from benchmarks.validation.runs import Runs
from pufe_mpi.units import EV_PER_HARTREE

_ARGUMENTS = ("--steps", 200, "--timestep", 0.5, "--temperature", 1000)
_HEADER = ["Drift (Ha/atom)", "Largest change (Ha/atom)", "Highest temperature (K)"]


def _read_trajectory(folder: Path) -> Table:
    """The conserved energy in Ha/atom, and the temperature, of each frame."""
    energies = []
    temperatures = []
    for atoms in ase.io.iread(folder / "md.traj"):
        total = atoms.get_potential_energy(force_consistent=True) + atoms.get_kinetic_energy()
        energies.append(total / EV_PER_HARTREE / len(atoms))
        temperatures.append(atoms.get_temperature())
    return {"energies": energies, "temperatures": temperatures}


def make(runs: Runs, page: Page) -> None:
    [name] = runs.chosen(["lih-16"])
    case = read_toml(CASES / f"{name}.toml") | {"basis": {"accuracy": 1e-3}}
    frames = runs.command(name, "md", case, _read_trajectory, _ARGUMENTS)
    changes = np.array(frames["energies"]) - frames["energies"][0]
    drift, _ = np.polyfit(np.linspace(0, 1, len(changes)), changes, 1)
    row = [f"{drift:+.1e}", f"{np.abs(changes).max():.1e}", f"{max(frames['temperatures']):.0f}"]
    page.write_table("dynamics", _HEADER, [row])
