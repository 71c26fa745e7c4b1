"""The order of convergence: the error of an eigenvalue against the elements' size, for p = 1, 2 and
3."""

import numpy as np
from matplotlib.ticker import NullFormatter
from scipy.special import mathieu_a

from benchmarks.page import VALIDATION
from benchmarks.paper.planewaves import DATA
from benchmarks.paper.runs import Runs

_MESHES = np.array([3, 4, 6, 8, 12])


def make(runs: Runs) -> None:
    exact, sizes, rows = 1.5 * mathieu_a(0, 1), np.pi / _MESHES, []
    with VALIDATION.figure("order", "a", (6, 4.2)) as axes:
        for order in (1, 2, 3):
            bases = [
                {"mesh": [int(mesh)] * 3, "order": order, "quadrature_tolerance": 1e-5}
                for mesh in _MESHES
            ]
            errors = (
                np.array(
                    [runs.levels(DATA / "mathieu.toml", basis)["levels"][0] for basis in bases]
                )
                - exact
            )
            slopes = np.diff(np.log(errors)) / np.diff(np.log(sizes))
            rows.append([order, 2 * order, *(f"{slope:.2f}" for slope in slopes)])
            axes["a"].loglog(sizes, errors, f"C{order}o", label=f"p = {order}")
            axes["a"].loglog(
                sizes,
                errors[-1] * (sizes / sizes[-1]) ** (2 * order),
                f"C{order}:",
                label=f"$h^{2 * order}$",
            )
        axes["a"].set(xlabel="Element size h (bohr)", ylabel="Error of the ground state (Ha)")
        axes["a"].set_xticks(sizes, [f"π/{mesh}" for mesh in _MESHES])
        axes["a"].xaxis.set_minor_formatter(NullFormatter())
        axes["a"].legend(ncols=3)
    steps = [f"{coarse}³ to {fine}³" for coarse, fine in zip(_MESHES, _MESHES[1:], strict=False)]
    VALIDATION.write_table("order", ["p", "Expected slope", *steps], rows)
