"""pufe dos: the density of states in a saved potential."""

import argparse

import numpy as np

from pufe_mpi.analysis.plots import plot_dos, plot_projected_dos
from pufe_mpi.analysis.spectra import density_of_states
from pufe_mpi.cli.options import between
from pufe_mpi.cli.saved import SavedRun, add_state_arguments
from pufe_mpi.inputs.schema import KEYS
from pufe_mpi.model.settings import Model
from pufe_mpi.parallel import Comm
from pufe_mpi.projections.characters import GROUPINGS
from pufe_mpi.units import EV_PER_HARTREE

_SPACING = 0.1  # 1/bohr


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_state_arguments(parser)
    add = parser.add_argument
    add(
        "--grid",
        type=int,
        nargs=3,
        metavar="N",
        help="Γ-centred k-points (default: 0.1/bohr apart, or the run's)",
    )
    add(
        "--step",
        type=between(1e-3, 10),
        default=0.05,
        metavar="EV",
        help="between energies (default: 0.05)",
    )


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    saved = SavedRun(arguments, comm)
    grid = KEYS["kpoints"]["grid"](
        "--grid", arguments.grid or _default_grid(saved.ground.calculation.model)
    )
    saved.log.entry("grid", "x".join(map(str, grid)))
    shown = saved.groups(arguments.project)
    step = arguments.step / EV_PER_HARTREE
    spectrum = density_of_states(
        saved.ground, grid, step, comm, arguments.window, saved.progress, bool(shown)
    )
    table = {"grid": grid, "energies": spectrum.energies.tolist(), "dos": spectrum.total.tolist()}
    if shown:
        parts = {
            name: spectrum.projected[..., shells].sum(2)
            for name, shells in saved.groups(",".join(GROUPINGS)).items()
        }
        filled = spectrum.energies < spectrum.levels.reference
        electrons = {name: (step * part[:, filled].sum(1)).tolist() for name, part in parts.items()}
        for name in shown:
            saved.log.entry(
                name, " + ".join(f"{count:.3f}" for count in electrons[name]) + " electrons"
            )
        saved.log.entry(
            "spilling",
            f"{spectrum.spilling:.4f} of the filled states lie outside the atomic orbitals",
        )
        table |= {
            "spilling": spectrum.spilling,
            "projected_electrons": electrons,
            "plotted": list(shown),
            "projected_dos": {name: part.round(7).tolist() for name, part in parts.items()},
            "unprojected_dos": (spectrum.total - spectrum.projected.sum(2)).round(7).tolist(),
        }
    saved.report("dos", spectrum.levels, table, plot_projected_dos if shown else plot_dos)
    return 0


def _default_grid(model: Model) -> list[int]:
    """Even counts, which reach the zone's faces, and no fewer than the run's; but 1 stays 1."""
    lengths = 2 * np.pi * np.linalg.norm(np.linalg.inv(model.crystal.cell), axis=0)
    even = 2 * np.ceil(lengths / _SPACING / 2 - 1e-6).astype(int)
    of_run = np.array(model.kpoints.grid or (2, 2, 2))
    return np.where(of_run > 1, np.maximum(even, of_run), 1).tolist()
