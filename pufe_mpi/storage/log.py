"""The log on standard output."""

import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import asdict

import numpy as np

from pufe_mpi import __version__
from pufe_mpi.ground_state.plan import Plan
from pufe_mpi.ground_state.reviews.kpoint_choice import describe
from pufe_mpi.ground_state.solution import Snapshot, Solution
from pufe_mpi.ground_state.solver import Observer
from pufe_mpi.model.settings import Calculation
from pufe_mpi.parallel import Comm
from pufe_mpi.projections.occupation_matrices import electrons_in, spin_matrices
from pufe_mpi.scf.convergence import Step
from pufe_mpi.units import DEBYE_PER_ATOMIC_UNIT, EV_PER_HARTREE
from pufe_mpi.xc.cautions import cautions


def _count(number: float, noun: str) -> str:
    return f"{number:g} {noun}{'' if number == 1 else 's'}"


class Log:
    """Rank 0 prints each line at once, unless `quiet`. No method communicates."""

    def __init__(self, comm: Comm, quiet: bool = False) -> None:
        self._ranks = comm.size
        self._speaks = comm.rank == 0 and not quiet

    def line(self, text: str = "") -> None:
        if not self._speaks:
            return
        encoding = sys.stdout.encoding or "utf-8"
        try:
            sys.stdout.write(text.encode(encoding, "replace").decode(encoding) + "\n")
            sys.stdout.flush()
        except OSError:  # a closed pipe or a full disk must not cost the run, nor its exit status
            self._speaks = False
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def entry(self, label: str, text: str) -> None:
        self.line(f"{label:<12}{text}")

    def header(self, calculation: Calculation) -> None:
        model = calculation.model
        crystal = calculation.model.crystal
        formula = " ".join(
            f"{symbol}{n if n > 1 else ''}" for symbol, n in Counter(crystal.symbols).items()
        )
        size = f"{_count(len(crystal.symbols), 'atom')}, {_count(model.electrons, 'electron')}"
        smearing = (
            "no smearing"
            if model.smearing == "none"
            else f"{model.smearing} at {model.temperature:.4g} Ha"
        )
        self.line(f"pufe {__version__}: {calculation.source}")
        self.entry("structure", f"{formula}: {size}, {crystal.volume:.3f} bohr^3")
        spin = {1: "", 2: ", collinear spin", 4: ", non-collinear spin"}[model.spin_components]
        coupling = ", spin-orbit coupling" if model.spin_orbit else ""
        self.entry("model", f"{model.xc}, {smearing}{spin}{coupling}")
        if model.dispersion:
            self.entry("", f"{model.dispersion} dispersion correction")
        for caution in cautions(model.xc, model.dispersion, model.smearing, model.spin_components):
            self.entry("caution", caution)
        if model.charge:
            background = " in a uniform background" if model.coulomb == "periodic" else ""
            self.entry("coulomb", f"{model.coulomb}, charge {model.charge:+g}{background}")
        elif model.coulomb != "periodic":
            self.entry("coulomb", model.coulomb)
        if model.hubbard:
            values = ", ".join(
                f"{shell} {u * EV_PER_HARTREE:.4g} eV" for shell, u in model.hubbard.items()
            )
            self.entry("Hubbard U", f"{values}, on {model.hubbard_projectors} projectors")
        for key, value in calculation.implied.items():
            self.entry("implied", f"{key} = {value}")
        self.entry(
            "potentials",
            ", ".join(f"{symbol} {each.name}" for symbol, each in model.potentials.items()),
        )
        for symbol, potential in model.potentials.items():
            for note in potential.notes:
                self.entry("", f"{symbol}: {note}")

    def plan(self, plan: Plan) -> None:
        basis = plan.basis
        strategy = plan.strategy
        grid = plan.problem.model.kpoints.grid
        divisions = "x".join(map(str, basis.mesh or ()))
        mesh = f"mesh {divisions}, order {basis.order}, enrichment {basis.enrichment}"
        origin = "as given" if grid is None else f"of a {'x'.join(map(str, grid))} grid"
        if plan.problem.is_provisional:
            origin += ", until kpoints.accuracy has chosen one"
        groups = f"{_count(strategy.groups, 'k-point group')} of {self._ranks // strategy.groups}"
        self.entry(
            "basis", f"{plan.space.size} functions: {mesh}; {plan.layout.points} quadrature points"
        )
        if box := plan.problem.box:
            sides = " x ".join(f"{length:.1f}" for length in box.lengths)
            axes = ", ".join(str(axis) for axis in (1, 2, 3) if not box.periodic[axis - 1])
            self.entry(
                "box",
                f"{sides} bohr (open: {axes}), with {basis.vacuum:g} bohr beyond the outermost "
                "atoms",
            )
        self.entry("k-points", f"{len(plan.problem.kpoints)} {origin}")
        self.entry(
            "solver",
            f"{strategy.method}, {_count(plan.bands, 'band')}, to {plan.targets.tolerance:.1e} "
            "Ha/atom",
        )
        self.entry(
            "ranks",
            f"{self._ranks} in {groups}; memory about {plan.memory_bytes / 1e6:.0f} MB a rank",
        )

    def solution(self, solution: Solution) -> None:
        filling = solution.filling
        error = solution.error
        outcome = "converged in" if solution.converged else "NOT CONVERGED after"
        self.line(f"\n{outcome} {_count(solution.iterations, 'step')}\n")
        for name, value in solution.terms.items():
            self._figure(f"  {name.replace('_', '-')}", value, "Ha")
        self._figure("free energy", solution.free_energy, "Ha")
        self._figure("energy", solution.energy, "Ha")
        label, level = (
            ("gap", filling.gap)
            if filling.gap and not filling.is_metal
            else ("Fermi level", filling.fermi_level)
        )
        scope = ", over the k-points solved" if label == "gap" else ""
        self._figure(label, level, f"Ha ({level * EV_PER_HARTREE:.3f} eV){scope}")
        self._electrostatics(solution)
        if solution.magnetization is not None:
            self._figure("magnetization", solution.magnetization, "Bohr magnetons")
        if solution.populations.absolute_magnetization is not None:
            self._figure(
                "absolute magnetization",
                solution.populations.absolute_magnetization,
                "Bohr magnetons",
            )
        if error is not None:
            parts = ", ".join(
                f"{name} {value:.1e}" for name, value in asdict(error).items() if value
            )
            origin = "" if solution.error_is_current else ", from a geometry close to this one"
            self.line(f"{'estimated error':<24}{error.total:>18.1e} Ha/atom ({parts}){origin}")
        if solution.kpoint_error is not None:
            grid = describe(solution.calculation.model.kpoints)
            self.line(
                f"{'estimated k-point error':<24}{solution.kpoint_error:>18.1e} Ha/atom ({grid})"
            )
        self._populations(solution)
        if solution.populations.shells:
            self._shells(solution)
        if solution.forces is not None:
            self.line("\nforces (Ha/bohr)")
            for index, symbol in enumerate(solution.calculation.model.crystal.symbols):
                self.line(
                    f"{index + 1:>6} {symbol:<3}"
                    + "".join(f"{x:>z14.7f}" for x in solution.forces[index])
                )
        if solution.stress is not None:
            self.line(
                "\nstress (Ha/bohr^3): xx, yy, zz, yz, xz, xy\n"
                + "".join(f"{x:>14.5e}" for x in solution.stress)
            )

    def _electrostatics(self, solution: Solution) -> None:
        found = solution.electrostatics
        if found.dipole is not None:
            size = f"e bohr ({sum(found.dipole**2) ** 0.5 * DEBYE_PER_ATOMIC_UNIT:.3f} D)"
            self.line(
                f"{'dipole':<12}" + "".join(f"{x:>z10.5f}" for x in found.dipole) + f" {size}"
            )
        for name, pair in (
            ("vacuum level", found.vacuum_levels),
            ("work function", found.work_functions),
        ):
            for face, level in zip(("lower", "upper"), () if pair is None else pair, strict=False):
                self._figure(f"{name}, {face}", level, f"Ha ({level * EV_PER_HARTREE:z.3f} eV)")

    def _populations(self, solution: Solution) -> None:
        by_atom = solution.populations
        magnetic = solution.magnetization is not None
        moments = " and moments (Bohr magnetons)" if magnetic else ""
        self.line(f"\nHirshfeld charges (e){moments}")
        for index, symbol in enumerate(solution.calculation.model.crystal.symbols):
            figures = [by_atom.charges[index]]
            if magnetic:
                figures.extend(np.ravel(by_atom.moments[index]))
            self.line(f"{index + 1:>6} {symbol:<3}" + "".join(f"{x:>z10.4f}" for x in figures))
        if solution.magnetization_vector is not None:
            self.line(
                f"{'total':>10}{'':10}"
                + "".join(f"{x:>z10.4f}" for x in solution.magnetization_vector)
            )

    def _shells(self, solution: Solution) -> None:
        symbols = solution.calculation.model.crystal.symbols
        self.line("\nshells with a U: electrons, and the occupation matrix's eigenvalues by spin")
        for site, components in solution.populations.shells:
            electrons = electrons_in(components)
            spins = (
                "".join(f"{x:>z6.3f}" for x in eigenvalues)
                for eigenvalues in np.linalg.eigvalsh(spin_matrices(components))
            )
            self.line(
                f"{site.atom + 1:>6} {symbols[site.atom]:<3}{site.shell}{electrons:>8.4f}  "
                + " |".join(spins)
            )

    def _figure(self, label: str, value: float, unit: str) -> None:
        self.line(f"{label:<24}{value:>z18.8f} {unit}")

    def timings(self, seconds: Mapping[str, float]) -> None:
        """`seconds` has the phases and their "total"; what the phases leave of it is start-up."""
        phases = {
            name.replace("_", " "): value for name, value in seconds.items() if name != "total"
        }
        rest = {
            "start-up and other": seconds["total"] - sum(phases.values()),
            "total": seconds["total"],
        }
        self.line("\ntime (s)")
        for name, value in (phases | rest).items():
            self.line(f"  {name:<22}{value:>z10.2f}")
        self.line()


class LogObserver(Observer):
    """Logs each basis, and one line a step."""

    def __init__(self, log: Log) -> None:
        self.log = log
        self._energy: float | None = None
        self._clock = time.perf_counter()

    def planned(self, plan: Plan) -> None:
        self.log.plan(plan)
        self.log.line(
            f"\n{'step':>5}{'free energy (Ha)':>20}{'change':>11}{'residual':>11}"
            f"{'bands':>7}{'k':>6}{'time (s)':>10}"
        )
        self._energy = None
        self._clock = time.perf_counter()

    def stepped(self, iteration: int, step: Step, snapshot: Callable[[], Snapshot]) -> bool:
        change = "" if self._energy is None else f"{step.free_energy - self._energy:.1e}"
        now = time.perf_counter()
        energy = f"{step.free_energy:>20.9f}{change:>11}{step.residual:>11.1e}"
        work = f"{step.eigenvalues.shape[-1]:>7}{step.solved:>6}{now - self._clock:>10.2f}"
        self.log.line(f"{iteration:>5}{energy}{work}")
        self._energy = step.free_energy
        self._clock = now
        return False

    def note(self, message: str) -> None:
        self.log.line(f"\n{message}")

    def detail(self, message: str) -> None:
        self.log.line(f"{'':5}{message}")
