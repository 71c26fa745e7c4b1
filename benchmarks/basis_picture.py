"""Draw the picture of docs/method.md from the basis that MgO gets.

python -m benchmarks.basis_picture
"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from mpi4py import MPI

from benchmarks.page import Page
from pufe_mpi.basis.recipe import Recipe
from pufe_mpi.basis_choice.choice import make_recipe
from pufe_mpi.inputs.input import build_calculation
from pufe_mpi.kohn_sham.problem import pose
from pufe_mpi.mesh.shapes import shapes_1d

SIDE = 7.96  # bohr
FCC = np.array([[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
# off the nodes, as atoms may be
PLACES = (np.vstack([FCC, FCC + [0.5, 0, 0]]) + [0.08, 0.58, 0]) % 1
SYMBOLS = 4 * ["Mg"] + 4 * ["O"]


def recipe_of_mgo() -> Recipe:
    structure = {"units": "bohr", "cell": (SIDE * np.eye(3)).tolist(), "symbols": SYMBOLS}
    tables = {
        "structure": structure | {"scaled_positions": PLACES.tolist()},
        "model": {"pseudopotentials": {"Mg": "hgh-lda-q2"}},
        "kpoints": {"grid": [1, 1, 1]},
        "basis": {"accuracy": 1e-3, "mesh": [3, 3, 3], "order": 4},
    }
    calculation = build_calculation(tables, Path(), "MgO")
    problem = pose(calculation.model, MPI.COMM_SELF)
    basis = problem.resolve(calculation.basis, calculation.basis.accuracy)
    return make_recipe(basis, calculation.model, problem.species, MPI.COMM_SELF)


def draw_mesh(axes: Axes, recipe: Recipe) -> None:
    """The plane z = 0, with the first p function of the oxygen near its middle."""
    radial = next(shell.spline for shell in recipe.shells["O"] if shell.spline.l == 1)
    centre = SIDE * PLACES[4, :2]
    line = np.linspace(0, SIDE, 300)
    x, y = np.meshgrid(line - centre[0], line - centre[1])
    values = radial(np.hypot(x, y)) * x / np.hypot(x, y)
    top = np.abs(values).max()
    axes.imshow(values, "RdBu_r", vmin=-top, vmax=top, origin="lower", extent=(0, SIDE, 0, SIDE))
    axes.add_patch(Circle(centre, radial.radius, fill=False, linestyle=":"))
    edges = np.linspace(0, SIDE, recipe.mesh[0] + 1)
    axes.hlines(edges, 0, SIDE, "0.4", linewidth=1)
    axes.vlines(edges, 0, SIDE, "0.4", linewidth=1)
    for symbol, place in zip(SYMBOLS, SIDE * PLACES, strict=True):
        if place[2] == 0:
            axes.plot(*place[:2], "ko", markersize=4)
            axes.annotate(symbol, place[:2], (-4, 9), textcoords="offset points")
    axes.set(
        xlim=(0, SIDE),
        ylim=(0, SIDE),
        xlabel="x (bohr)",
        ylabel="y (bohr)",
        title="The mesh, and one enrichment",
    )


def draw_polynomials(axes: Axes, recipe: Recipe) -> None:
    t = np.linspace(0, 1, 100)
    size = SIDE / recipe.mesh[0]
    shapes = shapes_1d(recipe.order, t)[0]
    axes.plot(
        size * np.concatenate([t, 1 + t]),
        np.concatenate([shapes[:, 1], shapes[:, 0]]),
        "k",
        label="a hat",
    )
    for degree in range(2, recipe.order + 1):
        axes.plot(size * (2 + t), shapes[:, degree], label=f"degree {degree}")
    axes.vlines(size * np.arange(4), -0.5, 1.1, "0.4", linewidth=1)
    axes.set(ylim=(-0.5, 1.1), xlabel="x (bohr)", title="Polynomials along one axis")
    axes.legend(loc="upper right")


def draw_radial_functions(axes: Axes, recipe: Recipe) -> None:
    for spline in (shell.spline for shell in recipe.shells["O"]):
        r = np.linspace(0, spline.radius, 300)
        values = spline(r)
        axes.plot(
            r, values / values[np.abs(values).argmax()], f"C{spline.l}", label="spdfgh"[spline.l]
        )
    lines, labels = axes.get_legend_handles_labels()
    by_l = dict(zip(labels, lines, strict=True))
    axes.legend(by_l.values(), by_l.keys())
    axes.set(xlabel="r (bohr)", title="Oxygen's radial functions, scaled")


if __name__ == "__main__":
    recipe = recipe_of_mgo()
    with Page("method").figure("basis", "abc", (11.5, 3.7)) as panels:
        for draw, axes in zip(
            (draw_mesh, draw_polynomials, draw_radial_functions), panels.values(), strict=True
        ):
            draw(axes, recipe)
