"""The model pseudopotential: the ground state of two Gaussian wells."""

import tomllib
from typing import Any

import numpy as np
from scipy import linalg

from benchmarks.page import VALIDATION
from benchmarks.paper.curves import Curve, plot_curves, write_sizes
from benchmarks.paper.runs import Runs
from benchmarks.peers.job import Table
from benchmarks.running import FOLDER
from pufe_mpi.basis_choice.choice import truncated
from pufe_mpi.model.lattice import integer_box
from pufe_mpi.schrodinger.input import read_model_problem
from pufe_mpi.schrodinger.wells import solve_well

INPUT = FOLDER.parent / "examples" / "double-well.toml"
_CUTOFFS, _CONVERGED = (10, 20, 30, 40, 50, 65, 80, 100), 220  # Ha
_CLASSICAL = (("Linear", (8, 12, 18)), ("Quadratic", (6, 12, 18)), ("Cubic", (6, 12, 15, 18)))
_RADII, _MESHES = (0.01, 1.01, 1.51, 2.01, 2.51), (3, 4, 5, 6, 9, 12)
_FINEST = {"mesh": [6, 5, 5], "order": 7, "support_radius": 3.0, "quadrature_tolerance": 1e-11}


def planewave_levels(cutoff: float) -> Table:
    """The lowest even and odd level, by diagonalising in the planewaves under `cutoff`.

    The box's three mirrors reduce them to products of cosines, with a sine along x for the odd
    level, and a Gaussian's matrix is the product of one for each axis.
    """
    tables = tomllib.loads(INPUT.read_text(encoding="utf-8"))
    sides, (well,) = np.diag(tables["structure"]["cell"]), tables["wells"].values()
    offsets = np.abs(well["positions"][0] - sides / 2)
    indices = integer_box((np.sqrt(2 * cutoff) * sides / (2 * np.pi)).astype(int) + 1)
    kinetic = ((2 * np.pi * indices / sides) ** 2).sum(1) / 2
    levels = []
    for parities in ((1, 1, 1), (-1, 1, 1)):
        kept = (kinetic <= cutoff) & (indices[:, 0] > 0 if parities[0] < 0 else True)
        matrix = np.full((kept.sum(),) * 2, float(well["height"] * len(well["positions"])))
        for n, side, offset, parity in zip(indices[kept].T, sides, offsets, parities, strict=True):
            g = 2 * np.pi * np.arange(2 * n.max() + 1) / side
            series = (
                np.sqrt(np.pi)
                * well["width"]
                / side
                * np.exp(-((g * well["width"]) ** 2) / 4)
                * np.cos(g * offset)
            )
            norms = np.where(n > 0, 1, np.sqrt(0.5))
            matrix *= (series[np.abs(n[:, None] - n)] + parity * series[n[:, None] + n]) * np.outer(
                norms, norms
            )
        levels.append(linalg.eigvalsh(matrix + np.diag(kinetic[kept]), subset_by_index=(0, 0))[0])
    return {"dofs": int((2 ** (indices[kinetic <= cutoff] > 0).sum(1)).sum()), "levels": levels}


def make(runs: Runs) -> None:
    def planewaves(cutoff: float) -> Table:
        return runs.kept(
            f"planewaves, {cutoff} Ha",
            INPUT.read_text(encoding="utf-8"),
            lambda: planewave_levels(cutoff),
        )

    def point(result: Table, note: str) -> tuple[int, float, str]:
        return result["dofs"], result["levels"][0] - exact["levels"][0], note

    def elements(mesh: int, order: int, radius: float = 0.0) -> Table:
        basis = {
            "mesh": [mesh] * 3,
            "order": order,
            "enrichment": "none",
            "quadrature_tolerance": 1e-4,
        }
        hats = {"enrichment": "lattice-sum", "support_radius": radius, "quadrature_tolerance": 1e-7}
        return runs.levels(INPUT, basis | hats if radius else basis)

    exact, finest = planewaves(_CONVERGED), runs.levels(INPUT, _FINEST)
    curves = [
        Curve(
            "Planewaves", [point(planewaves(cutoff), f"{cutoff} Ha") for cutoff in _CUTOFFS], "ko-"
        )
    ]
    for order, (name, meshes) in enumerate(_CLASSICAL, 1):
        points = [point(elements(mesh, order), f"{mesh}³") for mesh in meshes]
        curves.append(Curve(f"{name} FE", points, f"C{2 * order + 2}s-", "more", order))
    by_radius = [point(elements(6, 1, radius), f"{radius}") for radius in _RADII]
    by_mesh = [point(elements(mesh, 1, 2.15), f"{mesh}³") for mesh in _MESHES]
    curves.append(Curve("Linear FE + PU, 6³, by r_e", by_radius, "C3^-", "5 times fewer"))
    curves.append(Curve("Linear FE + PU, r_e = 2.15, by mesh", by_mesh, "C1v-", "5 times fewer"))
    with VALIDATION.figure("double-well", "ab", (11, 5.2), width_ratios=(2, 3)) as axes:
        _plot_enrichments(axes["a"])
        plot_curves(axes["b"], curves, "Error of the ground state (Ha)")
    write_sizes("double-well", curves)
    rows = [
        [name, f"{result['dofs']:,}", *(f"{level:.9f}" for level in result["levels"])]
        for name, result in (
            (f"Planewaves, {_CONVERGED} Ha", exact),
            (f"PUFE, order {_FINEST['order']}", finest),
        )
    ]
    VALIDATION.write_table(
        "double-well-levels", ["Basis", "Functions", "Even level (Ha)", "Odd level (Ha)"], rows
    )


def _plot_enrichments(axes: Any) -> None:
    problem = read_model_problem(INPUT)
    (well,) = problem.wells.values()
    (orbital,) = solve_well(well, 1, np.linalg.det(problem.cell)).orbitals.values()
    x, y = np.meshgrid(*(np.linspace(0, side, 121) for side in np.diag(problem.cell)[:2]))
    for (x0, y0, _), colour in zip(np.asarray(well.positions), ("C0", "C3"), strict=True):
        values = truncated(orbital, problem.cutoff_radius)(np.hypot(x - x0, y - y0)) / np.sqrt(
            4 * np.pi
        )
        lines = axes.contour(x, y, values, [0.01, 0.03, 0.1, 0.3, 1.0], colors=colour, linewidths=1)
        axes.clabel(lines, fontsize=7, fmt="%g")
    axes.set(
        title="The two enrichments, in the wells' plane",
        xlabel="x (bohr)",
        ylabel="y (bohr)",
        aspect="equal",
    )
