"""LiH and CeAl: the radial enrichments, and the error of the free energy in each basis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes

from benchmarks.inputs import CASES, Table, energy_error, read_json, read_toml
from benchmarks.page import Page
from benchmarks.validation.paper import bases
from benchmarks.validation.paper.curves import Curve, Point, plot_curves, write_sizes
from benchmarks.validation.paper.internals import radial_enrichments
from benchmarks.validation.runs import Runs

_SUPPORT_RADIUS = 3.0  # bohr: the paper's
_ACCURACIES = (1e-2, 1e-3, 1e-4, 1e-5)


@dataclass(frozen=True)
class Study:
    """The enriched basis is varied in r_e on `mesh`, and over `meshes` at the paper's r_e."""

    name: str
    cutoff_radius: float
    mesh: int
    radii: Sequence[float]
    meshes: Sequence[int]
    classical_meshes: Sequence[int]
    paper_classical: str
    paper_enriched: str

    def make(self, runs: Runs, page: Page) -> None:
        curves = self._curves(runs)
        with page.figure(self.name, "ac;bc", (11, 5.6), width_ratios=(2, 3)) as axes:
            self._plot_enrichments([axes["a"], axes["b"]])
            plot_curves(axes["c"], curves, "Error of the free energy (Ha/atom)")
        write_sizes(self.name, curves, page)
        self._write_energies(runs, page)

    @cached_property
    def _reference(self) -> Table:
        return read_json(CASES / f"{self.name}.json")

    def _error(self, result: Table) -> float:
        return energy_error(read_toml(CASES / f"{self.name}.toml"), result, self._reference)

    def _enriched(self, mesh: int, support_radius: float = _SUPPORT_RADIUS) -> Table:
        return bases.enriched(mesh, support_radius, self.cutoff_radius)

    def _points(self, runs: Runs, by_note: Mapping[str, Table]) -> list[Point]:
        points = []
        for note, basis in by_note.items():
            result = bases.ground_state(runs, self.name, basis)
            points.append(Point(result["dofs"], self._error(result), note))
        return points

    def _curves(self, runs: Runs) -> list[Curve]:
        planewaves = [
            Point(each["planewaves"], self._error(each), f"{each['cutoff']} Ha")
            for each in read_json(bases.DATA / f"planewaves-{self.name}.json")["points"]
        ]
        classical = {f"{mesh}³": bases.classical(mesh) for mesh in self.classical_meshes}
        by_radius = {f"{radius:g}": self._enriched(self.mesh, radius) for radius in self.radii}
        by_mesh = {f"{mesh}³": self._enriched(mesh) for mesh in self.meshes}
        default = {f"{accuracy:.0e}": {"accuracy": accuracy} for accuracy in _ACCURACIES}
        radius_title = f"Cubic PUFE, {self.mesh}³, by r_e"
        mesh_title = f"Cubic PUFE, r_e = {_SUPPORT_RADIUS:g}, by mesh"
        return [
            Curve("Planewaves", planewaves, "ko-"),
            Curve("Cubic FE", self._points(runs, classical), "C0s-", self.paper_classical, order=3),
            Curve(radius_title, self._points(runs, by_radius), "C3^-", self.paper_enriched),
            Curve(mesh_title, self._points(runs, by_mesh), "C1v-"),
            Curve("Default basis, by accuracy", self._points(runs, default), "C2D-"),
        ]

    def _plot_enrichments(self, plots: Sequence[Axes]) -> None:
        r = np.linspace(0, 6, 400)
        enrichments = radial_enrichments(bases.case_in(self.name, self._enriched(self.mesh)))
        for plot, (symbol, shells) in zip(plots, enrichments.items(), strict=True):
            for name, _, radial in shells:
                values = radial(r)
                plot.plot(r, values * np.sign(values[np.abs(values).argmax()]), label=name)
            count = sum(2 * l + 1 for _, l, _ in shells)
            plot.set(xlabel="r (bohr)", ylabel="R(r)", xlim=(0, r[-1]))
            plot.legend(title=f"{symbol}: {count} {'enrichments' if count > 1 else 'enrichment'}")

    def _write_energies(self, runs: Runs, page: Page) -> None:
        by_title = {
            f"The paper's: {self.mesh}³, r_e = {_SUPPORT_RADIUS:g}": self._enriched(self.mesh),
            "Default, accuracy 1e-3": {"accuracy": 1e-3},
        }
        rows = []
        for title, basis in by_title.items():
            result = bases.ground_state(runs, self.name, basis)
            error = self._error(result)
            rows.append([title, f"{result['dofs']:,}", f"{result['energy']:.6f}", f"{error:.2e}"])
        cutoff = self._reference["planewave"]["cutoff"]
        rows.append([f"Planewaves, {cutoff} Ha", "", f"{self._reference['energy']:.6f}", ""])
        header = ["Basis", "Functions", "Energy (Ha)", "Error (Ha/atom)"]
        page.write_table(f"{self.name}-energy", header, rows)


LIH = Study(
    "lih",
    bases.LIH_CUTOFF_RADIUS,
    mesh=3,
    radii=(1.5, 2.0, 2.5, 3.0),
    meshes=(3, 4, 5, 6),
    classical_meshes=(6, 8, 10, 12, 14, 16),
    paper_classical="9 times more",
    paper_enriched="12 times fewer",
)
CEAL = Study(
    "ceal",
    cutoff_radius=10.0,
    mesh=4,
    radii=(1.5, 2.0, 2.5, 3.0, 3.5),
    meshes=(3, 4, 5),
    classical_meshes=(6, 10, 14, 18),
    paper_classical="16 times more",
    paper_enriched="5 times fewer",
)
