"""The model pseudopotential: the ground state of two Gaussian wells."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from scipy import linalg

from benchmarks import ROOT
from benchmarks.inputs import Table, read_toml
from benchmarks.page import Page
from benchmarks.validation.paper.bases import levels
from benchmarks.validation.paper.curves import Curve, Point, plot_curves, write_sizes
from benchmarks.validation.paper.internals import well_enrichment
from benchmarks.validation.runs import Runs

_INPUT = ROOT / "examples" / "double-well.toml"
_CUTOFFS = (10, 20, 30, 40, 50, 65, 80, 100)  # Ha
_CONVERGED_CUTOFF = 220
_CLASSICAL_MESHES = {"Linear": (8, 12, 18), "Quadratic": (6, 12, 18), "Cubic": (6, 12, 15, 18)}
_RADII = (0.01, 1.01, 1.51, 2.01, 2.51)
_MESHES = (3, 4, 5, 6, 9, 12)
_FINEST = {"mesh": [6, 5, 5], "order": 7, "support_radius": 3.0, "quadrature_tolerance": 1e-11}


def _gaussian_matrix(
    n: np.ndarray, side: float, width: float, offset: float, parity: int
) -> np.ndarray:
    """Along one axis, between the cosines (parity 1) or sines (-1) with indices `n`."""
    g = 2 * np.pi * np.arange(2 * n.max() + 1) / side
    series = np.sqrt(np.pi) * width / side * np.exp(-((g * width) ** 2) / 4) * np.cos(g * offset)
    norms = np.where(n > 0, 1, np.sqrt(0.5))
    return (series[np.abs(n[:, None] - n)] + parity * series[n[:, None] + n]) * np.outer(
        norms, norms
    )


def planewave_levels(case: Table, cutoff: float) -> Table:
    """The lowest even and odd level, by diagonalising in the planewaves under `cutoff`.

    The box's three mirrors reduce them to products of cosines, with a sine along x for the odd
    level, and a Gaussian's matrix is the product of one for each axis.
    """
    sides = np.diag(case["structure"]["cell"])
    (well,) = case["wells"].values()
    offsets = np.abs(well["positions"][0] - sides / 2)
    counts = (np.sqrt(2 * cutoff) * sides / (2 * np.pi)).astype(int) + 1
    indices = np.array(list(np.ndindex(*counts)))
    kinetic = ((2 * np.pi * indices / sides) ** 2).sum(1) / 2
    within = kinetic <= cutoff
    found = []
    for parities, kept in (((1, 1, 1), within), ((-1, 1, 1), within & (indices[:, 0] > 0))):
        matrix = np.full((kept.sum(),) * 2, float(well["height"] * len(well["positions"])))
        for n, side, offset, parity in zip(indices[kept].T, sides, offsets, parities, strict=True):
            matrix *= _gaussian_matrix(n, side, well["width"], offset, parity)
        found.append(linalg.eigvalsh(matrix + np.diag(kinetic[kept]), subset_by_index=(0, 0))[0])
    with_signs = 2 ** (indices[within] > 0).sum(1)
    return {"dofs": int(with_signs.sum()), "levels": found}


def _planewaves(runs: Runs, cutoff: float) -> Table:
    case = read_toml(_INPUT)
    label = f"planewaves, {cutoff} Ha"
    return runs.kept(label, [case, cutoff], partial(planewave_levels, case, cutoff))


def _classical(runs: Runs, mesh: int, order: int) -> Table:
    basis = {"mesh": [mesh] * 3, "order": order, "enrichment": "none"}
    return levels(runs, _INPUT, basis | {"quadrature_tolerance": 1e-4})


def _enriched(runs: Runs, mesh: int, radius: float) -> Table:
    basis = {"mesh": [mesh] * 3, "order": 1, "enrichment": "lattice-sum", "support_radius": radius}
    return levels(runs, _INPUT, basis | {"quadrature_tolerance": 1e-7})


def _curves(runs: Runs, exact: float) -> list[Curve]:
    def point(result: Table, note: str) -> Point:
        return Point(result["dofs"], result["levels"][0] - exact, note)

    by_cutoff = [point(_planewaves(runs, cutoff), f"{cutoff} Ha") for cutoff in _CUTOFFS]
    curves = [Curve("Planewaves", by_cutoff, "ko-")]
    for order, (name, meshes) in enumerate(_CLASSICAL_MESHES.items(), 1):
        points = [point(_classical(runs, mesh, order), f"{mesh}³") for mesh in meshes]
        curves.append(Curve(f"{name} FE", points, f"C{2 * order + 2}s-", "more", order))
    by_radius = [point(_enriched(runs, 6, radius), f"{radius}") for radius in _RADII]
    by_mesh = [point(_enriched(runs, mesh, 2.15), f"{mesh}³") for mesh in _MESHES]
    curves.append(Curve("Linear FE + PU, 6³, by r_e", by_radius, "C3^-", "5 times fewer"))
    curves.append(Curve("Linear FE + PU, r_e = 2.15, by mesh", by_mesh, "C1v-", "5 times fewer"))
    return curves


def _plot_enrichments(plot: Axes) -> None:
    case = read_toml(_INPUT)
    (well,) = case["wells"].values()
    radial = well_enrichment(_INPUT)
    sides = np.diag(case["structure"]["cell"])
    x, y = np.meshgrid(np.linspace(0, sides[0], 121), np.linspace(0, sides[1], 121))
    for (x0, y0, _), colour in zip(well["positions"], ("C0", "C3"), strict=True):
        values = radial(np.hypot(x - x0, y - y0)) / np.sqrt(4 * np.pi)
        lines = plot.contour(x, y, values, [0.01, 0.03, 0.1, 0.3, 1.0], colors=colour, linewidths=1)
        plot.clabel(lines, fontsize=7, fmt="%g")
    plot.set_title("The two enrichments, in the wells' plane")
    plot.set(xlabel="x (bohr)", ylabel="y (bohr)", aspect="equal")


def make(runs: Runs, page: Page) -> None:
    exact = _planewaves(runs, _CONVERGED_CUTOFF)
    curves = _curves(runs, exact["levels"][0])
    with page.figure("double-well", "ab", (11, 5.2), width_ratios=(2, 3)) as axes:
        _plot_enrichments(axes["a"])
        plot_curves(axes["b"], curves, "Error of the ground state (Ha)")
    write_sizes("double-well", curves, page)
    finest = {
        f"Planewaves, {_CONVERGED_CUTOFF} Ha": exact,
        f"PUFE, order {_FINEST['order']}": levels(runs, _INPUT, _FINEST),
    }
    rows = [
        [name, f"{result['dofs']:,}", *(f"{level:.9f}" for level in result["levels"])]
        for name, result in finest.items()
    ]
    header = ["Basis", "Functions", "Even level (Ha)", "Odd level (Ha)"]
    page.write_table("double-well-levels", header, rows)
