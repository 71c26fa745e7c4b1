"""pufe bands: the band structure in a saved potential."""

import argparse

from pufe_mpi.analysis.plots import plot_bands, plot_projected_bands
from pufe_mpi.analysis.spectra import LATTICE_TOLERANCE, levels_at
from pufe_mpi.cli.options import between
from pufe_mpi.cli.saved import SavedRun, add_state_arguments
from pufe_mpi.parallel import Comm, on_root
from pufe_mpi.units import ANGSTROM_PER_BOHR


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_state_arguments(parser)
    add = parser.add_argument
    add(
        "--path",
        help="special points, with a comma for a jump, as in GXWL,UX "
        "(default: the lattice's standard path)",
    )
    add(
        "--points",
        type=between(2, 1e5, int),
        default=100,
        help="k-points along the path (default: 100)",
    )
    add(
        "--tolerance",
        type=between(1e-8, 0.05),
        default=LATTICE_TOLERANCE,
        help="of the lattice type (default: 0.005)",
    )


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    saved = SavedRun(arguments, comm)
    path = on_root(
        comm, lambda: saved.ground.path(arguments.path, arguments.points, arguments.tolerance)
    )
    saved.log.entry("path", f"{path.path}, in {len(path.kpts)} points")
    groups = saved.groups(arguments.project)
    levels = levels_at(
        saved.ground,
        path.kpts,
        comm,
        arguments.window,
        saved.progress,
        bool(groups),
        search_along=True,
    )
    distances, label_distances, labels = path.get_linear_kpoint_axis()
    table = {
        "path": path.path,
        "labels": labels,
        "label_distances": (label_distances * ANGSTROM_PER_BOHR).tolist(),
        "distances": (distances * ANGSTROM_PER_BOHR).tolist(),
    }
    if groups:
        table["weights"] = {
            name: levels.weights[..., shells].sum(3).round(5).tolist()
            for name, shells in groups.items()
        }
    saved.report("bands", levels, table, plot_projected_bands if groups else plot_bands)
    return 0
