"""Make the planewave references for bands and relaxations, in data/.

    python -m benchmarks.references [NAME ...]

Those that exist are skipped: delete one to make it again.
"""

import argparse
import copy
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.optimize import BFGS

from benchmarks.peer import run_job
from benchmarks.peers.abinit import run_bands
from benchmarks.peers.job import Job, PeerError, Table, read_case, write_json
from pufe_mpi.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE

FOLDER = Path(__file__).parent
# In reciprocal lattice coordinates: the centre, four points of the zone's surface and a general
# one.
BAND_POINTS = [
    [0, 0, 0],
    [0.5, 0, 0],
    [0.5, 0, 0.5],
    [0.5, 0.5, 0.5],
    [0.5, 0.25, 0.75],
    [0.2, 0.1, -0.35],
]
BAND_WINDOW = 10 / EV_PER_HARTREE  # above the Fermi level
FORCE_LIMIT = 0.01  # eV/Å


def band_reference(name: str, cutoff: int, scf_bands: int, bands: int) -> Table:
    """ABINIT's bands in the density of the case's own SCF."""
    job = Job(read_case(FOLDER / "cases" / f"{name}.toml"), cutoff, scf_bands)
    with tempfile.TemporaryDirectory() as folder:
        result = run_bands(job, Path(folder), BAND_POINTS, bands)
    if min(row[-1] for row in result["eigenvalues"]) < result["fermi_level"] + BAND_WINDOW:
        raise PeerError(f"{name}: {bands} bands do not reach 10 eV above the Fermi level")
    return {
        "case": f"benchmarks/cases/{name}.toml",
        "note": "Ha; compare relative to fermi_level, which without smearing is the top occupied level of the SCF",
        "kpoints": BAND_POINTS,
        **{key: result[key] for key in ("free_energy", "fermi_level", "eigenvalues")},
        "planewave": {
            "code": "abinit",
            "version": result["version"],
            "cutoff": cutoff,
            "bands": scf_bands,
        },
    }


class EspressoForces(Calculator):
    """Quantum ESPRESSO on the job's case, with the atoms moved."""

    implemented_properties = ["energy", "free_energy", "forces"]

    def __init__(self, job: Job) -> None:
        super().__init__()
        self.job = copy.deepcopy(job)
        self.history: list[Table] = []

    def calculate(self, atoms: Atoms, *arguments: Any) -> None:
        super().calculate(atoms, *arguments)
        self.job.case["structure"]["scaled_positions"] = atoms.get_scaled_positions(
            wrap=False
        ).tolist()
        result = run_job(self.job, "qe")
        if not result["converged"]:
            raise PeerError("the SCF did not converge")
        self.history.append(result)
        self.results = {key: result[key] * EV_PER_HARTREE for key in ("energy", "free_energy")}
        self.results["forces"] = np.array(result["forces"]) * EV_PER_HARTREE / ANGSTROM_PER_BOHR


def relaxation_reference(name: str, cutoff: int, bands: int) -> Table:
    """The path of ASE's BFGS at its default settings, in a fixed cell."""
    case = read_case(FOLDER / "cases" / f"{name}.toml")
    structure = case["structure"]
    cell = np.array(structure["cell"]) * ANGSTROM_PER_BOHR
    atoms = Atoms(
        structure["symbols"], scaled_positions=structure["scaled_positions"], cell=cell, pbc=True
    )
    atoms.calc = EspressoForces(Job(case, cutoff, bands))
    optimizer = BFGS(atoms)
    optimizer.run(fmax=FORCE_LIMIT)
    history = atoms.calc.history
    return {
        "case": f"benchmarks/cases/{name}.toml",
        "note": "fmax is in eV/Angstrom, the rest in Hartree atomic units; the lists begin with the starting structure",
        "fmax": FORCE_LIMIT,
        "steps": optimizer.nsteps,
        "free_energies": [result["free_energy"] for result in history],
        "largest_forces": [
            round(np.linalg.norm(result["forces"], axis=1).max(), 8) for result in history
        ],
        "final_scaled_positions": atoms.get_scaled_positions(wrap=False).round(8).tolist(),
        "planewave": {
            "code": "qe",
            "version": history[-1]["version"],
            "cutoff": cutoff,
            "bands": bands,
        },
    }


REFERENCES: dict[str, Callable[[], Table]] = {
    "bands-si": partial(band_reference, "si", cutoff=50, scf_bands=4, bands=14),
    "bands-ceal": partial(band_reference, "ceal", cutoff=100, scf_bands=20, bands=28),
    "relax-si": partial(relaxation_reference, "si-rattled", cutoff=30, bands=4),
    "relax-lih": partial(relaxation_reference, "lih-rattled", cutoff=120, bands=2),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"default: {' '.join(REFERENCES)}")
    for name in parser.parse_args().names or REFERENCES:
        path = FOLDER / "data" / f"{name}.json"
        if not path.exists():
            print(name, flush=True)
            write_json(path, REFERENCES[name]())


if __name__ == "__main__":
    main()
