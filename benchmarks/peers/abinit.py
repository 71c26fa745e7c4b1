"""ABINIT: the ground state, and bands in its density."""

import re
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers

from benchmarks.inputs import Table
from benchmarks.peers.job import TIMED_TOLERANCE, Job, RunError, launch, words
from benchmarks.peers.potentials import abinit_text, write_potentials

# Negative numbers are Libxc's. ABINIT's own Perdew-Zunger (2) has no spin.
FUNCTIONALS = {"lda": 2, "pbe": -101130, "lda_x+lda_c_pw": -1012}
SPIN_FUNCTIONALS = FUNCTIONALS | {"lda": -1009}
BUFFER_BANDS = 2  # the highest ones, which need not converge


def system_lines(job: Job, folder: Path) -> list[str]:
    """The crystal, potentials, functional and cutoff."""
    structure = job.case["structure"]
    potentials = write_potentials(job.case, folder, abinit_text, ".hgh")
    atoms = structure["symbols"]
    species = list(potentials)
    functionals = SPIN_FUNCTIONALS if "magmoms" in structure else FUNCTIONALS
    functional = functionals[job.case["model"]["xc"]]
    lines = [
        f"acell 3*1 rprim {words(structure['cell'])}",
        "chkprim 0 chksymbreak 0 chksymtnons 0 maxnsym 12288",
        f"ntypat {len(species)} znucl {words(atomic_numbers[s] for s in species)}",
        f"natom {len(atoms)} typat {words(species.index(s) + 1 for s in atoms)}",
        "xred",
        *map(words, structure["scaled_positions"]),
        'pseudos "' + ", ".join(potentials.values()) + '"',
        f"ecut {job.cutoff} ixc {functional} nstep 120 prtwf 0 prtgsr 0 prtebands 0",
    ]
    if "magmoms" in structure:
        lines.append(f"nsppol 2 spinat {words([0, 0, m] for m in structure['magmoms'])}")
    if "points" in job.case["kpoints"]:
        lines.append("nsym 1")
    return lines


def scf_lines(job: Job) -> list[str]:
    model = job.case["model"]
    kpoints = job.case["kpoints"]
    tolerance = TIMED_TOLERANCE * len(job.case["structure"]["symbols"])
    lines = [
        f"nband {job.bands}",
        "tolvrs 1e-12" if job.tight else f"toldfe {tolerance} optforces 0 optstress 0",
    ]
    if "grid" in kpoints:
        shift = kpoints.get("shift", [0, 0, 0])
        lines.append(f"ngkpt {words(kpoints['grid'])} nshiftk 1 shiftk {words(shift)}")
    else:
        lines.append(f"{kpoint_list(kpoints['points'])} wtk {words(kpoints['weights'])}")
    if model["smearing"] == "none":
        lines.append("diemac 4")
    else:
        lines.append(f"occopt 3 tsmear {model['temperature']} nbdbuf {BUFFER_BANDS}")
    if kpoints.get("grid") == [1, 1, 1] and job.ranks > 1:
        lines.append("paral_kgb 1 autoparal 1")
    return lines


def kpoint_list(points: list[list[float]]) -> str:
    return f"kptopt 0 nkpt {len(points)} kpt\n" + "\n".join(map(words, points))


def execute(name: str, lines: list[str], job: Job, folder: Path) -> tuple[str, float]:
    (folder / f"{name}.abi").write_text("\n".join(lines) + "\n")
    _, seconds = launch(["abinit", f"{name}.abi"], folder, job.ranks)
    return (folder / f"{name}.abo").read_text(), seconds


def read_levels(path: Path) -> list[list[float]]:
    """Eigenvalues [spin and k][band] from an EIG file, which has five decimals."""
    blocks = [
        block.split("\n", 1)[1].split("Eigenvalues")[0]
        for block in path.read_text().split("kpt#")[1:]
    ]
    return [[float(x) for x in re.findall(r"-?\d+\.\d+", block)] for block in blocks]


def run(job: Job, folder: Path, keep_density: bool = False) -> Table:
    lines = [*system_lines(job, folder), *scf_lines(job), f"prtden {int(keep_density)}"]
    output, seconds = execute("scf", lines, job, folder)
    if "was not enough SCF cycles" in output:
        raise RunError(f"ABINIT did not converge at {job.cutoff} Ha")

    def last(pattern: str) -> float:
        return float(re.findall(pattern, output)[-1])

    def echoed(name: str, count: int) -> np.ndarray:
        return np.array(output.rsplit(f" {name} ", 1)[1].split()[:count], float)

    smeared = job.case["model"]["smearing"] != "none"
    free_energy = last(r"total_energy +: +(\S+)")
    result = {
        "version": re.findall(r"Version (\S+) of ABINIT", output)[0],
        "energy": last(r"\ninternal +: +(\S+)") if smeared else free_energy,
        "free_energy": free_energy,
        "fermi_level": last(r"\nfermie *: +(\S+)"),
        "seconds": round(seconds, 2),
    }
    if smeared:
        top_band = min(row[-1] for row in read_levels(folder / "scfo_EIG"))
        result["top_band_margin"] = top_band - result["fermi_level"]
    if job.tight:
        forces = echoed("fcart", 3 * len(job.case["structure"]["symbols"]))
        result["forces"] = (forces.reshape(-1, 3).round(8) + 0.0).tolist()
        result["stress"] = (echoed("strten", 6).round(10) + 0.0).tolist()
    if "magmoms" in job.case["structure"]:
        result["magnetization"] = last(r"Total magnetization \(exact up - dn\): +(\S+)")
    return result


def run_bands(job: Job, folder: Path, points: list[list[float]], bands: int) -> Table:
    """The ground state without spin, and its eigenvalues [k][band] at other k-points."""
    result = run(job, folder, keep_density=True)
    lines = [
        *system_lines(job, folder),
        'iscf -2 getden_filepath "scfo_DEN" tolwfr 1e-10',
        f"nband {bands + BUFFER_BANDS} nbdbuf {BUFFER_BANDS}",
        kpoint_list(points),
    ]
    output, _ = execute("bands", lines, job, folder)
    if float(re.findall(r"Mean sq.*max= *(\S+)", output)[-1]) > 1e-8:
        raise RunError("ABINIT's bands did not converge")
    return result | {"eigenvalues": [row[:bands] for row in read_levels(folder / "bandso_EIG")]}
