"""What the LiH and CeAl figures share: the radial enrichments, and the error of the free energy in
each basis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.page import VALIDATION
from benchmarks.paper.curves import Curve, plot_curves, write_sizes
from benchmarks.paper.runs import Runs, classical, enriched, read_case
from benchmarks.peers.job import Table
from benchmarks.running import WORLD, load_reference
from pufe_mpi.ground_state.solver import plan_only

SUPPORT_RADIUS = 3.0  # bohr: the paper's
_ACCURACIES = (1e-2, 1e-3, 1e-4, 1e-5)


@dataclass(frozen=True)
class Study:
    """The enriched basis is varied in r_e on `mesh`, and over `meshes` at the paper's r_e."""

    case: str
    cutoff_radius: float
    mesh: int
    radii: Sequence[float]
    meshes: Sequence[int]
    classical_meshes: Sequence[int]
    paper_classical: str
    paper_enriched: str

    def make(self, runs: Runs) -> None:
        reference, planewaves = (
            load_reference(f"cases/{self.case}"),
            load_reference(f"paper/data/planewaves-{self.case}"),
        )
        basis = enriched(self.mesh, SUPPORT_RADIUS, self.cutoff_radius)
        plan = plan_only(read_case(self.case, basis), WORLD)

        def error(result: Table) -> float:
            return (result["free_energy"] - reference["free_energy"]) / plan.problem.atoms

        def points(bases: Mapping[str, Table]) -> list[tuple[int, float, str]]:
            results = {note: runs.ground_state(self.case, basis) for note, basis in bases.items()}
            return [(result["dofs"], error(result), note) for note, result in results.items()]

        by_cutoff = [
            (each["planewaves"], error(each), f"{each['cutoff']} Ha")
            for each in planewaves["points"]
        ]
        by_radius = points(
            {
                f"{radius:g}": enriched(self.mesh, radius, self.cutoff_radius)
                for radius in self.radii
            }
        )
        by_mesh = points(
            {f"{mesh}³": enriched(mesh, SUPPORT_RADIUS, self.cutoff_radius) for mesh in self.meshes}
        )
        default = points({f"{accuracy:.0e}": {"accuracy": accuracy} for accuracy in _ACCURACIES})
        plain = points({f"{mesh}³": classical(mesh) for mesh in self.classical_meshes})
        curves = [
            Curve("Planewaves", by_cutoff, "ko-"),
            Curve("Cubic FE", plain, "C0s-", self.paper_classical, order=3),
            Curve(f"Cubic PUFE, {self.mesh}³, by r_e", by_radius, "C3^-", self.paper_enriched),
            Curve(f"Cubic PUFE, r_e = {SUPPORT_RADIUS:g}, by mesh", by_mesh, "C1v-"),
            Curve("Default basis, by accuracy", default, "C2D-"),
        ]
        with VALIDATION.figure(self.case, "ac;bc", (11, 5.6), width_ratios=(2, 3)) as axes:
            r = np.linspace(0, 6, 400)
            for panel, (symbol, shells) in zip(
                "ab", plan.layout.recipe.shells.items(), strict=True
            ):
                for label, shell in zip(plan.problem.species[symbol].orbitals, shells, strict=True):
                    values = shell.spline(r)
                    axes[panel].plot(
                        r, values * np.sign(values[np.abs(values).argmax()]), label=label
                    )
                count = sum(2 * shell.spline.l + 1 for shell in shells)
                axes[panel].set(xlabel="r (bohr)", ylabel="R(r)", xlim=(0, r[-1]))
                axes[panel].legend(title=f"{symbol}: {count} enrichment{'s' * (count > 1)}")
            plot_curves(axes["c"], curves, "Error of the free energy (Ha/atom)")
        write_sizes(self.case, curves)
        named = {
            f"The paper's: {self.mesh}³, r_e = {SUPPORT_RADIUS:g}": basis,
            "Default, accuracy 1e-3": {"accuracy": 1e-3},
        }
        results = {name: runs.ground_state(self.case, basis) for name, basis in named.items()}
        rows = [
            [name, f"{r['dofs']:,}", f"{r['energy']:.6f}", f"{error(r):.2e}"]
            for name, r in results.items()
        ]
        rows.append(
            [
                f"Planewaves, {reference['planewave']['cutoff']} Ha",
                "",
                f"{reference['energy']:.6f}",
                "",
            ]
        )
        VALIDATION.write_table(
            f"{self.case}-energy", ["Basis", "Functions", "Energy (Ha)", "Error (Ha/atom)"], rows
        )
