"""Quantum ESPRESSO's pw.x, which works in Rydberg."""

import re
import shutil
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import spglib

from benchmarks.inputs import Table, count_atoms
from benchmarks.peers.job import TIMED_TOLERANCE, Job, RunError, launch, words
from benchmarks.peers.potentials import upf_text, write_potentials
from pufe_mpi.units import EV_PER_HARTREE

FUNCTIONALS = {"lda": "pz", "pbe": "pbe"}
SMEARINGS = {"fermi-dirac": "fd", "gaussian": "gauss", "cold": "cold"}
VOIGT = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
TIGHT_TOLERANCE = 2e-10  # Ha/atom: forces to about 1e-5 Ha/bohr
_POLARIZATION = 0.4  # at the start, on the atom with the largest moment, if no charges are given
_VERSION = r"Program PWSCF v\.(\S+)"

Kind = tuple[str, float]  # an element, and its starting moment


@dataclass(frozen=True)
class Options:
    """What only pw.x is told."""

    program: Path | None = None  # default: the one on the PATH
    tolerance: float | None = None  # Ha/atom; default: as the job's `tight` says
    density_cutoff: float | None = None  # Ha; default: four times the orbitals'
    charges: dict[str, float] | None = None  # by element, to start from the case's own moments
    electrons: str = ""  # more of that namelist
    relax: float | None = None  # Ha/bohr: the ions are first moved until no force is above this
    keep: bool = False  # the orbitals stay in the folder, for ph.x


DEFAULTS = Options()


def is_gamma_only(kpoints: Table) -> bool:
    return kpoints.get("grid") == [1, 1, 1] and not any(kpoints.get("shift", []))


def as_sampled(case: Table) -> Table:
    """The k-points, listed if the lattice's rotations move their grid, which pw.x would enlarge."""
    kpoints = case["kpoints"]
    if not any(kpoints.get("shift", [])):
        return kpoints
    grid = np.array(kpoints["grid"])
    shift = np.array(kpoints["shift"])
    points = (np.array(list(np.ndindex(*grid))) + shift) / grid
    lattice = (case["structure"]["cell"], [[0, 0, 0]], [1])
    moved = points @ spglib.get_symmetry(lattice)["rotations"] * grid - shift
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
        half_steps = [round(2 * shift) for shift in kpoints.get("shift", [0, 0, 0])]
        return ["K_POINTS automatic", words(kpoints["grid"] + half_steps)]
    rows = zip(kpoints["points"], kpoints["weights"], strict=True)
    return ["K_POINTS crystal", str(len(kpoints["points"])), *map(words, rows)]


def derivatives(job: Job) -> tuple[bool, bool]:
    """Whether forces and stress are computed: in a tight run, or if the case asks."""
    asked = job.case.get("output", {})
    return job.tight or asked.get("forces", False), job.tight or asked.get("stress", False)


def _starting_magnetizations(kinds: list[Kind], options: Options) -> list[float]:
    """As shares of the valence charge."""
    if options.charges:
        return [moment / options.charges[symbol] for symbol, moment in kinds]
    largest = max(abs(moment) for _, moment in kinds)
    return [_POLARIZATION * moment / largest for _, moment in kinds]


def _system_lines(job: Job, kinds: list[Kind], options: Options) -> list[str]:
    model = job.case["model"]
    lines = [
        f"ibrav=0, nat={count_atoms(job.case)}, ntyp={len(kinds)}, ecutwfc={2 * job.cutoff}",
        f"input_dft='{FUNCTIONALS[model['xc']]}'",
    ]
    if job.bands:
        lines.append(f"nbnd={job.bands}")
    if options.density_cutoff:
        lines.append(f"ecutrho={2 * options.density_cutoff}")
    if model["smearing"] != "none":
        lines.append(f"occupations='smearing', smearing='{SMEARINGS[model['smearing']]}'")
        lines.append(f"degauss={2 * model['temperature']}")
    if any(moment for _, moment in kinds):
        lines.append("nspin=2")
        for number, share in enumerate(_starting_magnetizations(kinds, options), 1):
            lines.append(f"starting_magnetization({number})={share}")
    if "points" in as_sampled(job.case):
        lines.append("nosym=.true.")
    return lines


def _control_lines(job: Job, options: Options) -> list[str]:
    forces, stress = derivatives(job)
    disk = "low" if options.keep or options.relax else "none"
    lines = [
        f"pseudo_dir='.', outdir='.', disk_io='{disk}'",
        f"tprnfor=.{forces}., tstress=.{stress}.",
    ]
    if options.relax:
        lines.append(f"calculation='relax', forc_conv_thr={2 * options.relax}")
    return lines


def input_text(job: Job, potentials: dict[str, str], options: Options) -> str:
    """Atoms of one element with different starting moments become different species."""
    structure = job.case["structure"]
    moments = structure.get("magmoms", [0] * len(structure["symbols"]))
    atoms = list(zip(structure["symbols"], moments, strict=True))
    labels = {kind: f"{kind[0]}{n}" for n, kind in enumerate(dict.fromkeys(atoms), 1)}
    tolerance = options.tolerance or (TIGHT_TOLERANCE if job.tight else TIMED_TOLERANCE)
    lines = ["&control", *_control_lines(job, options), "/"]
    lines += ["&system", *_system_lines(job, list(labels), options), "/"]
    lines.append(f"&electrons conv_thr={2 * tolerance * len(atoms)} {options.electrons} /")
    if options.relax:
        lines.append("&ions /")
    lines.append("ATOMIC_SPECIES")
    lines += [f"{label} 1 {potentials[symbol]}" for (symbol, _), label in labels.items()]
    lines += ["CELL_PARAMETERS bohr", *map(words, structure["cell"])]
    lines.append("ATOMIC_POSITIONS crystal")
    for atom, position in zip(atoms, structure["scaled_positions"], strict=True):
        lines.append(words([labels[atom], position]))
    lines += kpoint_card(as_sampled(job.case))
    return "\n".join(lines) + "\n"


def top_band_margin(output: str) -> float | None:
    """The least height of the top band above the Fermi level, in Ha, if the bands are printed."""
    blocks = re.findall(r"bands \(ev\):\s+([-\d.\s]+)", output)
    fermi = re.search(r"the Fermi energy is +(\S+)", output)
    if not blocks or not fermi:
        return None
    top_band = min(float(re.findall(r"-?\d+\.\d+", block)[-1]) for block in blocks)
    return (top_band - float(fermi[1])) / EV_PER_HARTREE


def _read_output(output: str, job: Job) -> Table:
    free_energy = float(re.findall(r"! +total energy += +(\S+)", output)[-1]) / 2
    entropy_terms = re.findall(r"\(-TS\) += +(\S+)", output)
    entropy_term = float(entropy_terms[-1]) / 2 if entropy_terms else 0
    result = {
        "version": re.findall(_VERSION, output)[0],
        "energy": round(free_energy - entropy_term, 9),
        "free_energy": free_energy,
    }
    if (margin := top_band_margin(output)) is not None:
        result["top_band_margin"] = margin
    has_forces, has_stress = derivatives(job)
    if has_forces:
        rows = re.findall(r"force = +(\S+) +(\S+) +(\S+)", output.split("Forces acting")[-1])
        forces = np.array(rows[: count_atoms(job.case)], float) / 2
        result["forces"] = (forces + 0.0).tolist()
    if has_stress:
        rows = [line.split() for line in output.split("total   stress")[-1].splitlines()[1:4]]
        result["stress"] = [-float(rows[i][j]) / 2 + 0.0 for i, j in VOIGT]
    if moments := re.findall(r"total magnetization += +(\S+)", output):
        result["magnetization"] = float(moments[-1])
    return result


def run(job: Job, folder: Path, options: Options = DEFAULTS) -> Table:
    potentials = write_potentials(job.case, folder, upf_text, ".upf")
    (folder / "run.in").write_text(input_text(job, potentials, options))
    pools = 1 if is_gamma_only(job.case["kpoints"]) else job.ranks
    command = [str(options.program or "pw.x"), "-nk", str(pools), "-nd", "1", "-in", "run.in"]
    output, seconds = launch(command, folder, job.ranks, mpirun_beside(options.program))
    if ("bfgs converged" if options.relax else "convergence has been achieved") not in output:
        raise RunError(f"pw.x did not converge at {job.cutoff} Ha")
    return _read_output(output, job) | {"seconds": round(seconds, 2)}


def version(program: Path) -> str:
    """From the banner that pw.x prints before it finds that it has no input."""
    with tempfile.TemporaryDirectory() as folder:
        command = [str(program), "-in", "missing.in"]
        output, _ = launch(command, Path(folder), 1, mpirun_beside(program), range(256))
    if not (found := re.search(_VERSION, output)):
        raise RunError(f"{program} does not start as Quantum ESPRESSO's pw.x does")
    return found[1]


def mpirun_beside(program: Path | None) -> str:
    """A program's own launcher, if its folder has one."""
    if program and (found := shutil.which("mpirun", path=program.parent)):
        return found
    return "mpirun"
