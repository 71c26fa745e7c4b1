"""The workflows' pictures."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from pufe_mpi.analysis.birch_murnaghan import BirchMurnaghan
from pufe_mpi.arrays import Array
from pufe_mpi.inputs.schema import Table
from pufe_mpi.storage.folder import writing
from pufe_mpi.units import EV_PER_HARTREE, GPA_PER_ATOMIC_UNIT

_DEPTH = 25.0  # eV: deeper bands, which are flat, are left off the plots
_SPINS = (("spin up", "C0"), ("spin down", "C3"))
_PALETTE = ("C0", "C3", "C2", "C1", "C4", "C9", "C5", "C6", "C8", "black", "navy", "lime")
_UNPROJECTED = (0.82, 0.82, 0.82)
_FAINTEST = 0.01  # of the largest group of orbitals: fainter ones get no colour


@contextmanager
def _figure(path: Path, title: str, rows: int = 1, **layout: Any) -> Iterator[Any]:
    figure = Figure(figsize=(6.4, 2.6 + 1.6 * rows), layout="constrained")
    figure.suptitle(title, fontsize=11)
    yield figure.subplots(rows, **(layout or {"sharex": True}))
    with writing(path):
        figure.savefig(path, dpi=100)


def _in_ev(report: Table, key: str) -> Array:
    """Energies from the report's reference."""
    return (np.array(report[key]) - report["reference"]) * EV_PER_HARTREE


def _energy_axis(report: Table) -> tuple[str, tuple[float, float]]:
    """The label and the limits, in eV from the reference."""
    levels = _in_ev(report, "eigenvalues")
    limits = (levels[levels > -_DEPTH].min() - 1, float(_in_ev(report, "ceiling")))
    zero = "valence top" if report["gap"] else "Fermi level"
    return f"Energy from the {zero} (eV)", limits


def _with_gap(title: str, report: Table) -> str:
    if report["gap"]:
        scope = "" if report.get("gap_is_searched") else " at these k-points"
        return f"{title}: gap {report['gap'] * EV_PER_HARTREE:.2f} eV{scope}"
    return f"{title}: no gap"


def _path_axis(axes: Any, report: Table) -> None:
    ticks: dict[float, list[str]] = {}
    for label, distance in zip(report["labels"], report["label_distances"], strict=True):
        ticks.setdefault(round(distance, 8), []).append(label.replace("G", "Γ"))
    axes.set_xticks(list(ticks), ["|".join(dict.fromkeys(names)) for names in ticks.values()])
    axes.set_xlim(report["distances"][0], report["distances"][-1])
    axes.grid(axis="x")
    axes.axhline(0, color="grey", linestyle=":")


def _broken(distances: Sequence[float], curves: Array) -> tuple[Array, Array]:
    """With a gap wherever the path jumps."""
    jumps = np.flatnonzero(np.diff(distances) < 1e-9) + 1
    return np.insert(distances, jumps, np.nan), np.insert(curves, jumps, np.nan, axis=0)


def plot_bands(path: Path, title: str, report: Table) -> None:
    levels = _in_ev(report, "eigenvalues")
    with _figure(path, _with_gap(title, report)) as axes:
        for bands, (name, colour) in zip(levels, _SPINS, strict=False):
            lines = axes.plot(*_broken(report["distances"], bands), color=colour, linewidth=1.2)
            lines[0].set_label(name)
        label, limits = _energy_axis(report)
        axes.set(ylim=limits, ylabel=label)
        _path_axis(axes, report)
        if len(levels) == 2:
            axes.legend(loc="lower right")


def plot_dos(path: Path, title: str, report: Table) -> None:
    energies = _in_ev(report, "energies")
    states = np.array(report["dos"]) / EV_PER_HARTREE
    label, limits = _energy_axis(report)
    shown = energies > limits[0]
    with _figure(path, _with_gap(title, report)) as axes:
        for part, sign, (name, colour) in zip(states, (1, -1), _SPINS, strict=False):
            axes.plot(energies[shown], sign * part[shown], color=colour, linewidth=1.2, label=name)
            axes.fill_between(
                energies[shown],
                sign * part[shown],
                where=energies[shown] < 0,
                color=colour,
                alpha=0.25,
            )
        axes.set(xlim=limits, xlabel=label, ylabel="States a cell and eV")
        axes.axvline(0, color="grey", linestyle=":")
        if len(states) == 2:
            axes.legend()
        else:
            axes.set_ylim(bottom=0)


def plot_projected_dos(path: Path, title: str, report: Table) -> None:
    """Spin down is drawn downwards."""
    energies = _in_ev(report, "energies")
    label, limits = _energy_axis(report)
    shown = energies > limits[0]
    signs = np.array([[1], [-1]])[: len(report["dos"])] / EV_PER_HARTREE
    total = (signs * report["dos"])[:, shown]
    parts = {name: (signs * report["projected_dos"][name])[:, shown] for name in report["plotted"]}
    with _figure(path, _with_gap(title, report)) as axes:
        for of_spin in total:
            area = axes.fill_between(energies[shown], of_spin, color=_UNPROJECTED, linewidth=0)
        area.set_label("total")
        for name, colour in _colours(parts).items():
            lines = axes.plot(energies[shown], parts[name].T, color=colour, linewidth=1.2)
            lines[0].set_label(name)
        # A flat band's spike would flatten all the rest.
        heights = np.abs(total)
        top = 1.05 * min(heights.max(), 3 * np.percentile(heights[heights > 1e-6], 90))
        axes.set(xlim=limits, xlabel=label)
        if len(total) == 2:
            axes.set(ylim=(-top, top), ylabel="States a cell and eV; spin down is negative")
        else:
            axes.set(ylim=(0, top), ylabel="States a cell and eV")
        axes.axvline(0, color="grey", linestyle=":")
        axes.figure.legend(loc="outside right center", frameon=False)


def plot_projected_bands(path: Path, title: str, report: Table) -> None:
    """One panel a spin. A band mixes the groups' colours by its weights, and grey for the rest."""
    levels = _in_ev(report, "eigenvalues")
    label, limits = _energy_axis(report)
    shown = (levels > limits[0]) & (levels < limits[1])
    weights = {name: np.array(values) for name, values in report["weights"].items()}
    colours = _colours({name: values[shown] for name, values in weights.items()})
    mixed = np.zeros((*levels.shape, 3))
    for name, colour in colours.items():
        mixed += weights[name][..., None] * np.subtract(colour, _UNPROJECTED)
    joined = np.flatnonzero(np.diff(report["distances"]) > 1e-9)
    ends = np.stack([joined, joined + 1], 1)
    title = _with_gap(title, report)
    with _figure(path, title, ncols=len(levels), sharey=True, squeeze=False) as (panels,):
        for axes, bands, tints, (spin, _) in zip(panels, levels, mixed, _SPINS, strict=False):
            points = np.stack(np.broadcast_arrays(np.array(report["distances"])[:, None], bands), 2)
            tints = (tints[ends].mean(1).reshape(-1, 3) + _UNPROJECTED).clip(0, 1)
            segments = list(points[ends].swapaxes(1, 2).reshape(-1, 2, 2))
            axes.add_collection(
                LineCollection(segments, colors=tints, linewidths=1.8, capstyle="round")
            )
            axes.set(ylim=limits, title=spin if len(levels) == 2 else "")
            _path_axis(axes, report)
        panels[0].set(ylabel=label)
        for name, colour in colours.items():
            panels[0].plot([], color=colour, linewidth=3, label=name)
        panels[0].figure.legend(loc="outside right center", frameon=False)


def _colours(parts: Mapping[str, Array]) -> dict[str, tuple[float, float, float]]:
    """For the largest of the parts that show at all, in their own order."""
    largest = sorted(parts, key=lambda name: -np.abs(parts[name]).sum())[: len(_PALETTE)]
    least = _FAINTEST * np.abs(parts[largest[0]]).sum()
    names = [
        name for name, part in parts.items() if name in largest and np.abs(part).sum() >= least
    ]
    return dict(zip(names, map(to_rgb, _PALETTE), strict=False))


def plot_eos(path: Path, title: str, report: Table, fit: BirchMurnaghan) -> None:
    volumes = np.array(report["volumes"])
    energies = np.array(report["free_energies"])
    fine = np.linspace(volumes[0], volumes[-1], 200)
    found = "no minimum in this range"
    if report["volume"]:
        found = f"V₀ = {report['volume']:.2f} bohr³, B₀ = {report['bulk_modulus_gpa']:.1f} GPa"
        found += f", B₀′ = {report['bulk_modulus_derivative']:.2f}"
    with _figure(path, f"{title}: {found}", rows=2) as (upper, lower):
        upper.plot(
            fine,
            1e3 * (fit.energy(fine) - energies.min()),
            label=f"Birch-Murnaghan, order {report['order']}",
        )
        upper.plot(volumes, 1e3 * (energies - energies.min()), "o", label="computed")
        upper.set(ylabel="Free energy from the lowest (mHa)")
        lower.plot(fine, fit.pressure(fine) * GPA_PER_ATOMIC_UNIT, label="slope of the fit")
        lower.plot(volumes, report["pressures_gpa"], "o", label="from the stress")
        lower.axhline(0, color="grey", linestyle=":")
        lower.set(xlabel="Volume of the cell (bohr³)", ylabel="Pressure (GPa)")
        upper.legend()
        lower.legend()


def plot_convergence(path: Path, title: str, report: Table) -> None:
    with _figure(path, title, rows=2) as (upper, lower):
        sizes = report["dofs"]
        upper.plot(sizes, report["free_energies"], "o-")
        upper.ticklabel_format(axis="y", useOffset=False)
        upper.set(ylabel="Free energy (Ha)")
        lower.plot(
            sizes,
            _positive(report["differences"]),
            "o-",
            label=f"from the {report['reference_kind']}",
        )
        lower.plot(sizes, _positive(report["error_estimates"]), "s--", label="estimated")
        lower.plot(sizes, report["accuracies"], "_", color="grey", markersize=14, label="requested")
        lower.set(xlabel="Basis functions", ylabel="Error (Ha/atom)", yscale="log")
        lower.legend()


def plot_phonons(path: Path, title: str, report: Table) -> None:
    dispersion = report["dispersion"]
    dos = report["dos"]
    title = f"{title}: phonons from a {'×'.join(map(str, report['supercell']))} supercell"
    with _figure(path, title, ncols=2, sharey=True, width_ratios=(4, 1)) as (left, right):
        left.plot(
            *_broken(dispersion["distances"], np.array(dispersion["frequencies_cm1"])),
            color="C0",
            linewidth=1.2,
        )
        left.set(ylabel="Frequency (cm⁻¹)")
        _path_axis(left, dispersion)
        right.fill_betweenx(
            dos["frequencies_cm1"], dos["states_per_cm1"], facecolor=("C0", 0.25), edgecolor="C0"
        )
        right.set(xlim=(0, None), xlabel="States/cm⁻¹")
        right.margins(y=0)


def plot_thermal(path: Path, title: str, report: Table) -> None:
    thermal = report["thermal"]
    temperatures = thermal["temperatures_k"]
    with _figure(path, f"{title}: harmonic vibrations of one cell", rows=2) as (upper, lower):
        upper.plot(temperatures, np.array(thermal["free_energies"]) * EV_PER_HARTREE)
        upper.set(ylabel="Free energy (eV)")
        lower.plot(temperatures, thermal["entropies_kb"], label="entropy")
        lower.plot(temperatures, thermal["heat_capacities_kb"], label="heat capacity")
        lower.set(xlabel="Temperature (K)", ylabel="In units of Boltzmann's constant")
        lower.legend()


def _positive(errors: Sequence[float]) -> Array:
    return np.where(errors, np.abs(errors), np.nan)
