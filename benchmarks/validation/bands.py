"""Band energies from the ASE calculator against ABINIT's, each from its own Fermi level."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.dft.kpoints import BandPath

from benchmarks.inputs import CASES, Table, read_json, read_toml
from benchmarks.page import Page
from benchmarks.peers import abinit
from benchmarks.peers.job import Job, RunError, read_case
from benchmarks.validation.runs import Runs
from pufe_mpi import PUFE
from pufe_mpi.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE

TITLES = {"si": "Si", "ceal": "CeAl"}
_WINDOW = 10.0  # eV above the Fermi level
_ROUNDING = 1e-5  # Ha: ABINIT prints five decimals
_HEADER = ["Crystal", "Levels", "Below the Fermi level (meV)", f"Up to {_WINDOW:g} eV above (meV)"]


def reference_path(name: str) -> Path:
    return Path(__file__).parent / "data" / f"bands-{name}.json"


def _levels(case: Table, kpoints: list[list[float]]) -> Table:
    """[k][band] in eV from the Fermi level."""
    structure = case["structure"]
    cell = np.array(structure["cell"]) * ANGSTROM_PER_BOHR
    places = structure["scaled_positions"]
    atoms = Atoms(structure["symbols"], scaled_positions=places, cell=cell, pbc=True)
    model = dict(case["model"])
    if "temperature" in model:
        model["temperature"] *= EV_PER_HARTREE
    atoms.calc = PUFE(**model, kpoints=case["kpoints"])
    atoms.get_potential_energy()
    bands = atoms.calc.band_structure(BandPath(atoms.cell, kpts=kpoints), window=_WINDOW + 1)
    return {"levels": (bands.energies[0] - bands.reference).tolist()}


def _row(name: str, runs: Runs) -> list[object]:
    case = read_toml(CASES / f"{name}.toml")
    reference = read_json(reference_path(name))
    kpoints = reference["kpoints"]
    ours = np.array(runs.kept(name, [case, kpoints], partial(_levels, case, kpoints))["levels"])
    exact = (np.array(reference["eigenvalues"]) - reference["fermi_level"]) * EV_PER_HARTREE
    count = min(ours.shape[1], exact.shape[1])
    exact = exact[:, :count]
    ours = ours[:, :count]
    filled = exact < _ROUNDING * EV_PER_HARTREE
    if case["model"]["smearing"] == "none":
        ours -= ours[filled].max()  # which ABINIT gives as the Fermi level
    errors = 1000 * np.abs(ours - exact)
    compared = exact < _WINDOW
    largest = [errors[filled].max(), errors[compared & ~filled].max()]
    return [TITLES[name], compared.sum(), *(f"{error:.1f}" for error in largest)]


def make(runs: Runs, page: Page) -> None:
    if runs.changes:
        raise RunError("the bands come from the calculator, which takes no --set")
    page.write_table("bands", _HEADER, [_row(name, runs) for name in runs.chosen(TITLES)])


def remade_reference(name: str) -> Table:
    """By ABINIT, with the k-points, cutoff and bands of the stored one."""
    stored = read_json(reference_path(name))
    settings = stored["planewave"]
    job = Job(read_case(CASES / f"{name}.toml"), settings["cutoff"], settings["bands"])
    bands = len(stored["eigenvalues"][0])
    with tempfile.TemporaryDirectory() as folder:
        result = abinit.run_bands(job, Path(folder), stored["kpoints"], bands)
    found = {key: result[key] for key in ("free_energy", "fermi_level", "eigenvalues")}
    return stored | found | {"planewave": settings | {"version": result["version"]}}
