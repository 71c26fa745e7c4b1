"""Quantum ESPRESSO's pw.x, which works in Rydberg."""

import re
import shutil
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import spglib

from benchmarks.peers.job import TIMED_TOLERANCE, Job, Table, launch, words
from benchmarks.peers.potentials import upf_text, write_potentials
from pufe_mpi.units import EV_PER_HARTREE

FUNCTIONALS = {"lda": "pz", "pbe": "pbe"}
SMEARINGS = {"fermi-dirac": "fd", "gaussian": "gauss", "cold": "cold"}
VOIGT = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
TIGHT_TOLERANCE = 2e-10  # Ha/atom: forces to about 1e-5 Ha/bohr


@dataclass(frozen=True)
class Options:
    """What only pw.x is told."""

    # default: the one on the PATH. An mpirun beside it is taken to be its own
    program: Path | None = None
    tolerance: float | None = None  # Ha/atom; default: as the job's `tight` says
    density_cutoff: float | None = None  # Ha; default: four times the orbitals'
    # at the start, of the valence charge, on the atom with the largest moment
    polarization: float = 0.4
    electrons: str = ""  # more of that namelist
    relax: float | None = None  # Ha/bohr: the ions are first moved until no force is above this
    keep: bool = False  # the orbitals stay in the folder, for ph.x


DEFAULTS = Options()


def is_gamma_only(kpoints: Table) -> bool:
    return kpoints.get("grid") == [1, 1, 1] and not any(kpoints.get("shift", []))


def as_sampled(case: Table) -> Table:
    """The k-points, listed if the lattice's rotations move their grid: pw.x would add the moved
    grids to it."""
    kpoints = case["kpoints"]
    if not any(kpoints.get("shift", [])):
        return kpoints
    grid, shift = np.array(kpoints["grid"]), np.array(kpoints["shift"])
    points = (np.array(list(np.ndindex(*grid))) + shift) / grid
    moved = (
        points
        @ spglib.get_symmetry((case["structure"]["cell"], [[0, 0, 0]], [1]))["rotations"]
        * grid
        - shift
    )
    if np.allclose(moved, np.round(moved)):
        return kpoints
    counts = Counter(
        min(tuple(np.round(sign * point, 10) % 1) for sign in (1, -1)) for point in points
    )
    return {"points": np.array(list(counts)).tolist(), "weights": list(counts.values())}


def kpoint_card(kpoints: Table) -> list[str]:
    if is_gamma_only(kpoints):
        return ["K_POINTS gamma"]
    if "grid" in kpoints:
        return [
            "K_POINTS automatic",
            words(kpoints["grid"] + [round(2 * s) for s in kpoints.get("shift", [0, 0, 0])]),
        ]
    rows = zip(kpoints["points"], kpoints["weights"], strict=True)
    return ["K_POINTS crystal", str(len(kpoints["points"])), *map(words, rows)]


def derivatives(job: Job) -> tuple[bool, bool]:
    """Whether forces and stress are computed: both in a tight run, and otherwise as the case
    asks."""
    asked = job.case.get("output", {})
    return job.tight or asked.get("forces", False), job.tight or asked.get("stress", False)


def input_text(job: Job, potentials: dict[str, str], options: Options) -> str:
    """Atoms of one element with different starting moments become different species."""
    structure, model, kpoints = job.case["structure"], job.case["model"], as_sampled(job.case)
    moments = structure.get("magmoms", [0] * len(structure["symbols"]))
    atoms = list(zip(structure["symbols"], moments, strict=True))
    labels = {kind: f"{kind[0]}{n}" for n, kind in enumerate(dict.fromkeys(atoms), 1)}
    system = [f"ibrav=0, nat={len(atoms)}, ntyp={len(labels)}, ecutwfc={2 * job.cutoff}"]
    if job.bands:
        system.append(f"nbnd={job.bands}")
    if options.density_cutoff:
        system.append(f"ecutrho={2 * options.density_cutoff}")
    system.append(f"input_dft='{FUNCTIONALS[model['xc']]}'")
    if model["smearing"] != "none":
        smearing = SMEARINGS[model["smearing"]]
        system.append(
            f"occupations='smearing', smearing='{smearing}', degauss={2 * model['temperature']}"
        )
    if any(moments):
        scale = options.polarization / max(map(abs, moments))
        system += [
            "nspin=2",
            *(f"starting_magnetization({n})={scale * m}" for n, (_, m) in enumerate(labels, 1)),
        ]
    if "points" in kpoints:
        system.append("nosym=.true.")
    forces, stress = derivatives(job)
    tolerance = options.tolerance or (TIGHT_TOLERANCE if job.tight else TIMED_TOLERANCE)
    lines = [
        f"&control pseudo_dir='.', outdir='.', disk_io='{'low' if options.keep or options.relax else 'none'}'",
        *([f"calculation='relax', forc_conv_thr={2 * options.relax}"] if options.relax else []),
        f"tprnfor=.{forces}., tstress=.{stress}. /",
        "&system",
        *system,
        "/",
        f"&electrons conv_thr={2 * tolerance * len(atoms)} {options.electrons} /",
        *(["&ions /"] if options.relax else []),
        "ATOMIC_SPECIES",
        *(f"{label} 1 {potentials[symbol]}" for (symbol, _), label in labels.items()),
        "CELL_PARAMETERS bohr",
        *map(words, structure["cell"]),
        "ATOMIC_POSITIONS crystal",
        *(
            words([labels[atom], x])
            for atom, x in zip(atoms, structure["scaled_positions"], strict=True)
        ),
        *kpoint_card(kpoints),
    ]
    return "\n".join(lines) + "\n"


def top_band_margin(output: str) -> float | None:
    """How far the highest band lies above the Fermi level at the least, in Ha; None if the bands
    are not printed."""
    blocks = re.findall(r"bands \(ev\):\s+([-\d.\s]+)", output)
    fermi = re.search(r"the Fermi energy is +(\S+)", output)
    if not blocks or not fermi:
        return None
    return (
        min(float(re.findall(r"-?\d+\.\d+", block)[-1]) for block in blocks) - float(fermi[1])
    ) / EV_PER_HARTREE


def run(job: Job, folder: Path, options: Options = DEFAULTS) -> Table:
    (folder / "run.in").write_text(
        input_text(job, write_potentials(job.case, folder, upf_text, ".upf"), options)
    )
    pools = 1 if is_gamma_only(job.case["kpoints"]) else job.ranks
    command = [str(options.program or "pw.x"), "-nk", str(pools), "-nd", "1", "-in", "run.in"]
    mpirun = shutil.which("mpirun", path=options.program.parent) if options.program else None
    output, seconds = launch(command, folder, job.ranks, mpirun or "mpirun")
    free_energy = float(re.findall(r"! +total energy += +(\S+)", output)[-1]) / 2
    entropy_term = re.findall(r"\(-TS\) += +(\S+)", output)
    result = {
        "version": re.findall(r"Program PWSCF v\.(\S+)", output)[0],
        "converged": ("bfgs converged" if options.relax else "convergence has been achieved")
        in output,
        "energy": round(free_energy - (float(entropy_term[-1]) / 2 if entropy_term else 0), 9),
        "free_energy": free_energy,
        "seconds": round(seconds, 2),
    }
    if (margin := top_band_margin(output)) is not None:
        result["top_band_margin"] = margin
    has_forces, has_stress = derivatives(job)
    if has_forces:
        forces = re.findall(r"force = +(\S+) +(\S+) +(\S+)", output.split("Forces acting")[-1])
        result["forces"] = (
            np.array(forces[: len(job.case["structure"]["symbols"])], float) / 2 + 0.0
        ).tolist()
    if has_stress:
        rows = [line.split() for line in output.split("total   stress")[-1].splitlines()[1:4]]
        result["stress"] = [-float(rows[i][j]) / 2 + 0.0 for i, j in VOIGT]
    if moments := re.findall(r"total magnetization += +(\S+)", output):
        result["magnetization"] = float(moments[-1])
    return result
