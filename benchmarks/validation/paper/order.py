"""The order of convergence: the error of an eigenvalue against the size of the elements."""

from itertools import pairwise

import numpy as np
from matplotlib.ticker import NullFormatter
from scipy.special import mathieu_a

from benchmarks.page import Page
from benchmarks.validation.paper.bases import DATA, levels
from benchmarks.validation.runs import Runs

_MESHES = (3, 4, 6, 8, 12)
_ORDERS = (1, 2, 3)


def _error(runs: Runs, mesh: int, order: int) -> float:
    basis = {"mesh": [mesh] * 3, "order": order, "quadrature_tolerance": 1e-5}
    return levels(runs, DATA / "mathieu.toml", basis)["levels"][0] - 1.5 * mathieu_a(0, 1)


def make(runs: Runs, page: Page) -> None:
    sizes = np.pi / np.array(_MESHES)
    rows = []
    with page.figure("order", "a", (6, 4.2)) as axes:
        plot = axes["a"]
        for order in _ORDERS:
            errors = [_error(runs, mesh, order) for mesh in _MESHES]
            slopes = np.diff(np.log(errors)) / np.diff(np.log(sizes))
            rows.append([order, 2 * order, *(f"{slope:.2f}" for slope in slopes)])
            expected = errors[-1] * (sizes / sizes[-1]) ** (2 * order)
            plot.loglog(sizes, errors, f"C{order}o", label=f"p = {order}")
            plot.loglog(sizes, expected, f"C{order}:", label=f"$h^{2 * order}$")
        plot.set(xlabel="Element size h (bohr)", ylabel="Error of the ground state (Ha)")
        plot.set_xticks(sizes, [f"π/{mesh}" for mesh in _MESHES])
        plot.xaxis.set_minor_formatter(NullFormatter())
        plot.legend(ncols=3)
    steps = [f"{coarse}³ to {fine}³" for coarse, fine in pairwise(_MESHES)]
    page.write_table("order", ["p", "Expected slope", *steps], rows)
