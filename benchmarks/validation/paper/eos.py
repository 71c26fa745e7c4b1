"""The equation of state of LiH, by pufe eos."""

from pathlib import Path

import numpy as np

from benchmarks.inputs import Table, read_json
from benchmarks.page import Page
from benchmarks.validation.paper import bases
from benchmarks.validation.paper.planewaves import EOS_LENGTHS
from benchmarks.validation.runs import Runs
from pufe_mpi.analysis.birch_murnaghan import BirchMurnaghan
from pufe_mpi.units import GPA_PER_ATOMIC_UNIT

_VOLUMES = EOS_LENGTHS**3
_ORDER = 4  # of the fit
_VOLUME_TARGET = 0.05  # bohr³ from the converged planewaves
_MODULUS_TARGET = 0.5  # GPa, likewise
_CONVERGED = "Planewaves, 200 Ha"
_BASES = {
    # This r_e takes in all the nodes, and so the same ones at every volume.
    "The paper's basis": bases.enriched(3, 4.2, bases.LIH_CUTOFF_RADIUS),
    "Default basis, accuracy 1e-4": {"accuracy": 1e-4},
    "Default basis, accuracy 1e-5": {"accuracy": 1e-5},
}
_PAPER = {  # V0 in bohr³ and B0 in GPa
    _CONVERGED: ("92.572", "45.67"),
    "Planewaves, 85 Ha": ("92.589", "45.81"),
    "The paper's basis": ("92.624", "46.83"),
}
_HEADER = [
    "Basis",
    "Functions",
    "V₀ (bohr³)",
    "Paper",
    "a₀ (bohr)",
    "B₀ (GPa)",
    "Paper",
    "Misfit (Ha)",
    "On target",
]


def _read_report(folder: Path) -> Table:
    return read_json(folder / "eos.json")


def _fit(report: Table) -> BirchMurnaghan:
    return BirchMurnaghan.fit(_VOLUMES, np.array(report["free_energies"]), _ORDER)


def _minimum(report: Table) -> tuple[float, float]:
    """V0 in bohr³ and B0 in GPa."""
    minimum = _fit(report).equilibrium()
    return minimum.volume, minimum.bulk_modulus * GPA_PER_ATOMIC_UNIT


def _row(name: str, report: Table, converged: Table) -> list[str]:
    volume, modulus = _minimum(report)
    exact_volume, exact_modulus = _minimum(converged)
    paper_volume, paper_modulus = _PAPER.get(name, ("", ""))
    sizes = sorted({min(report["dofs"]), max(report["dofs"])})
    misfit = np.abs(_fit(report).energy(_VOLUMES) - report["free_energies"]).max()
    volume_met = abs(volume - exact_volume) <= _VOLUME_TARGET
    modulus_met = abs(modulus - exact_modulus) <= _MODULUS_TARGET
    return [
        name,
        " to ".join(f"{size:,}" for size in sizes),
        f"{volume:.3f}",
        paper_volume,
        f"{np.cbrt(volume):.4f}",
        f"{modulus:.2f}",
        paper_modulus,
        f"{misfit:.0e}",
        "yes" if volume_met and modulus_met else "**no**",
    ]


def _draw(reports: dict[str, Table], page: Page) -> None:
    volumes = np.linspace(_VOLUMES[0], _VOLUMES[-1], 200)
    styles = ("ko", "cs", "r^", "gD", "mv")
    with page.figure("eos", "ab", (11, 4)) as axes:
        for (name, report), style in zip(reports.items(), styles, strict=True):
            energies = np.array(report["free_energies"])
            axes["a"].plot(volumes, _fit(report).energy(volumes), style[0], linewidth=1)
            axes["a"].plot(_VOLUMES, energies, style, markersize=4, label=name)
            if name != _CONVERGED:
                errors = np.abs(energies - reports[_CONVERGED]["free_energies"]) / 2
                axes["b"].semilogy(_VOLUMES, errors, f"{style}-", markersize=4)
        axes["a"].set(xlabel="Volume (bohr³)", ylabel="Energy (Ha)")
        axes["a"].legend()
        axes["b"].set(xlabel="Volume (bohr³)", ylabel="Error (Ha/atom)")


def make(runs: Runs, page: Page) -> None:
    reports = {
        f"Planewaves, {curve['cutoff']} Ha": curve | {"dofs": curve["planewaves"]}
        for curve in read_json(bases.DATA / "planewaves-lih-eos.json")["curves"]
    }
    arguments = ["--order", _ORDER, "--volumes", *_VOLUMES]
    for name, basis in _BASES.items():
        case = bases.case_in("lih-eos", basis)
        label = bases.label("lih-eos", basis)
        reports[name] = runs.command(label, "eos", case, _read_report, arguments)
    _draw(reports, page)
    rows = [_row(name, report, reports[_CONVERGED]) for name, report in reports.items()]
    page.write_table("lih-eos", _HEADER, rows)
