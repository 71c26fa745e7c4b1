"""pufe converge: the free energy against the size of the basis."""

import argparse
import warnings

from pufe_mpi.analysis.plots import plot_convergence
from pufe_mpi.basis_choice.choice import is_automatic
from pufe_mpi.cli.common import add_input_arguments
from pufe_mpi.cli.options import between
from pufe_mpi.cli.series import Series
from pufe_mpi.errors import PufeWarning
from pufe_mpi.parallel import Comm
from pufe_mpi.workflows.convergence import LADDER, climb_ladder

STOPS_ON_SIGNAL = True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add = parser.add_argument
    ladder = " ".join(f"{accuracy:g}" for accuracy in LADDER)
    add(
        "--accuracies",
        type=between(1e-6, 0.1),
        nargs="+",
        default=LADDER,
        metavar="A",
        help=f"default: {ladder}",
    )
    add(
        "--reference",
        type=between(-1e9, 1e9),
        metavar="HA",
        help="the cell's exact free energy, if it is known",
    )


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    series = Series(arguments, comm)
    if not is_automatic(series.calculation.basis):
        message = (
            "the keys given in [basis] stay as they are at every accuracy; leave them out to "
            "converge the basis"
        )
        warnings.warn(message, PufeWarning, stacklevel=1)
    with series.points() as points:
        report = climb_ladder(series.calculation, arguments.accuracies, points, arguments.reference)
    series.log.line(
        f"\n{'functions':>10}{'requested':>12}{'estimated':>12}   from the "
        f"{report['reference_kind']} (Ha/atom)"
    )
    columns = ("dofs", "accuracies", "error_estimates", "differences")
    for row in zip(*(report[key] for key in columns), strict=True):
        series.log.line("{:>10}{:>12.1e}{:>12.1e}{:>12.1e}".format(*row))
    series.log.line()
    series.report("converge", report, lambda path, title: plot_convergence(path, title, report))
    return 0
