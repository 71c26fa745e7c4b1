"""The equation of state of LiH, by pufe eos."""

import argparse
import json
import warnings

import numpy as np

from benchmarks.page import VALIDATION
from benchmarks.paper.lih import CUTOFF_RADIUS
from benchmarks.paper.planewaves import EOS_LENGTHS
from benchmarks.paper.runs import Runs, case_path, enriched, overrides
from benchmarks.peers.job import Table
from benchmarks.running import WORLD, load_reference
from pufe_mpi.analysis.birch_murnaghan import BirchMurnaghan
from pufe_mpi.arrays import Array
from pufe_mpi.cli.commands import eos
from pufe_mpi.units import GPA_PER_ATOMIC_UNIT

VOLUMES = EOS_LENGTHS**3
_VOLUME_TARGET, _MODULUS_TARGET = 0.05, 0.5  # bohr³ and GPa, from the converged planewaves
_BASES = {
    # this r_e takes in the same nodes at every volume: all
    "The paper's basis": enriched(3, 4.2, CUTOFF_RADIUS),
    "Default basis, accuracy 1e-4": {"accuracy": 1e-4},
    "Default basis, accuracy 1e-5": {"accuracy": 1e-5},
}
_PAPER = {  # V0 in bohr³ and B0 in GPa
    "Planewaves, 200 Ha": ("92.572", "45.67"),
    "Planewaves, 85 Ha": ("92.589", "45.81"),
    "The paper's basis": ("92.624", "46.83"),
}


def run_eos(runs: Runs, basis: Table) -> Table:
    """eos.json of the command, which saves and resumes its own points."""
    folder, parser = runs.folder(basis) / "eos", argparse.ArgumentParser()
    eos.add_arguments(parser)
    words = [case_path("lih-eos"), "--output", folder, "--order", 4, "--volumes", *VOLUMES]
    with warnings.catch_warnings():
        if "mesh" in basis:
            warnings.filterwarnings("ignore", ".*the accuracy")
        eos.run(
            parser.parse_args(
                [*map(str, words), *(f"--set={change}" for change in overrides(basis))]
            ),
            WORLD,
        )
    return json.loads((folder / "eos.json").read_text())


def _row(name: str, sizes: list[int], energies: Array, reference: Array) -> list[str]:
    fit = BirchMurnaghan.fit(VOLUMES, energies, 4)
    found, exact = fit.equilibrium(), BirchMurnaghan.fit(VOLUMES, reference, 4).equilibrium()
    assert found and exact
    excess = (found.bulk_modulus - exact.bulk_modulus) * GPA_PER_ATOMIC_UNIT
    volume, modulus = _PAPER.get(name, ("", ""))
    return [
        name,
        " to ".join(f"{size:,}" for size in sorted({min(sizes), max(sizes)})),
        *(f"{found.volume:.3f}", volume, f"{np.cbrt(found.volume):.4f}"),
        *(f"{found.bulk_modulus * GPA_PER_ATOMIC_UNIT:.2f}", modulus),
        f"{np.abs(fit.energy(VOLUMES) - energies).max():.0e}",
        "yes"
        if abs(found.volume - exact.volume) <= _VOLUME_TARGET and abs(excess) <= _MODULUS_TARGET
        else "**no**",
    ]


def make(runs: Runs) -> None:
    data = load_reference("paper/data/planewaves-lih-eos")["curves"]
    reports = {
        f"Planewaves, {curve['cutoff']} Ha": curve | {"dofs": curve["planewaves"]} for curve in data
    }
    reports |= {name: run_eos(runs, basis) for name, basis in _BASES.items()}
    energies = {name: np.array(report["free_energies"]) for name, report in reports.items()}
    reference, fine = next(iter(energies)), np.linspace(VOLUMES[0], VOLUMES[-1], 200)
    with VALIDATION.figure("eos", "ab", (11, 4)) as axes:
        for (name, own), style in zip(
            energies.items(), ("ko", "cs", "r^", "gD", "mv"), strict=True
        ):
            axes["a"].plot(
                fine, BirchMurnaghan.fit(VOLUMES, own, 4).energy(fine), style[0], linewidth=1
            )
            axes["a"].plot(VOLUMES, own, style, markersize=4, label=name)
            if name != reference:
                axes["b"].semilogy(
                    VOLUMES, np.abs(own - energies[reference]) / 2, f"{style}-", markersize=4
                )
        axes["a"].set(xlabel="Volume (bohr³)", ylabel="Energy (Ha)")
        axes["a"].legend()
        axes["b"].set(
            xlabel="Volume (bohr³)",
            ylabel=f"Difference from {reference[0].lower()}{reference[1:]} (Ha/atom)",
        )
    header = [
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
    rows = [
        _row(name, reports[name]["dofs"], own, energies[reference])
        for name, own in energies.items()
    ]
    VALIDATION.write_table("eos", header, rows)
