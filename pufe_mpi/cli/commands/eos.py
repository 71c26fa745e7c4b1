"""pufe eos: the equation of state."""

import argparse
import warnings

import numpy as np

from pufe_mpi.analysis.birch_murnaghan import LEAST_POINTS
from pufe_mpi.analysis.plots import plot_eos
from pufe_mpi.arrays import Array
from pufe_mpi.cli.common import add_input_arguments
from pufe_mpi.cli.options import between
from pufe_mpi.cli.series import Series
from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.inputs.schema import Table
from pufe_mpi.parallel import Comm
from pufe_mpi.storage.log import Log
from pufe_mpi.units import ANGSTROM_PER_BOHR
from pufe_mpi.workflows.eos import fit_volumes, solve_volumes

STOPS_ON_SIGNAL = True
_SCALE = (0.96, 1.04)
_COUNT = 9
_SCALE_LIMITS = (0.3, 3.0)
# of the range of pressures: the stress and the fit's slope should agree better than this
_LARGEST_MISFIT = 0.03


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add = parser.add_argument
    span = parser.add_mutually_exclusive_group().add_argument
    span(
        "--scale",
        type=between(*_SCALE_LIMITS),
        nargs=2,
        metavar="F",
        help="of the lengths (default: 0.96 1.04)",
    )
    span(
        "--volumes", type=between(1e-3, 1e12), nargs="+", metavar="V", help="of the cell, in bohr³"
    )
    add(
        "--count",
        type=between(LEAST_POINTS, 1000, int),
        help=f"volumes in the --scale range (default: {_COUNT})",
    )
    add(
        "--order",
        type=int,
        choices=(3, 4),
        help="of the Birch-Murnaghan fit (default: 4 from seven volumes up)",
    )
    add(
        "--point",
        type=int,
        metavar="I",
        help="compute only this volume, counted from 0, and fit nothing",
    )


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    series = Series(arguments, comm)
    if (coulomb := series.calculation.model.coulomb) != "periodic":
        raise InputError(
            f'with model.coulomb = "{coulomb}" the volume is mostly vacuum; use pufe relax instead'
        )
    volumes = _volumes(arguments, series.calculation.model.crystal.volume)
    if arguments.point is not None and not 0 <= arguments.point < len(volumes):
        raise InputError(f"--point = {arguments.point}: give a number from 0 to {len(volumes) - 1}")
    with series.points() as points:
        results = solve_volumes(series.calculation, volumes, points, arguments.point)
    if arguments.point is None:
        report, fit = fit_volumes(volumes, results, arguments.order)
        _log_fit(report, series.calculation.model.crystal.volume, series.log)
        series.report("eos", report, lambda path, title: plot_eos(path, title, report, fit))
        _warn(report)
    return 0


def _volumes(arguments: argparse.Namespace, input_volume: float) -> Array:
    if arguments.volumes and arguments.count:
        raise InputError(
            "--count divides a --scale range, but --volumes are used as given; keep one"
        )
    first, last = arguments.scale or _SCALE
    scales = np.linspace(first, last, arguments.count or _COUNT)
    volumes = np.unique(arguments.volumes or input_volume * scales**3)
    least = max(LEAST_POINTS, (arguments.order or 0) + 1)
    if len(volumes) < least:
        raise InputError(
            f"the fit needs {least} different volumes, and there are {len(volumes)}; give more"
        )
    low, high = input_volume * np.array(_SCALE_LIMITS) ** 3
    if volumes[0] < 0.999 * low or volumes[-1] > 1.001 * high:
        raise InputError(
            f"--volumes: the input's cell has {input_volume:.4g} bohr³; give volumes from "
            f"{low:.4g} to {high:.4g}"
        )
    return volumes


def _log_fit(report: Table, input_volume: float, log: Log) -> None:
    log.line(f"\n{'volume (bohr³)':>16}{'free energy (Ha)':>20}{'pressure (GPa)':>17}")
    for row in zip(
        report["volumes"], report["free_energies"], report["pressures_gpa"], strict=True
    ):
        log.line("{:>16.4f}{:>20.8f}{:>17.3f}".format(*row))
    log.line()
    misfit = f"{report['energy_misfit']:.1e} Ha and {report['pressure_misfit_gpa']:.2g} GPa"
    log.entry("fit", f"Birch-Murnaghan of order {report['order']}, within {misfit} of the points")
    if volume := report["volume"]:
        scale = f"{np.cbrt(volume / input_volume):.5f} times the input's lengths"
        log.entry("V0", f"{volume:.4f} bohr³ = {volume * ANGSTROM_PER_BOHR**3:.4f} Å³, at {scale}")
        log.entry("E0", f"{report['free_energy']:.8f} Ha")
        log.entry("B0", f"{report['bulk_modulus_gpa']:.2f} GPa")
        log.entry("B0'", f"{report['bulk_modulus_derivative']:.2f}")


def _warn(report: Table) -> None:
    volumes = report["volumes"]
    energies = report["free_energies"]
    if report["volume"] is None:
        side = "larger" if energies[-1] < energies[0] else "smaller"
        message = (
            f"the minimum is outside the range, {volumes[0]:.5g} to {volumes[-1]:.5g} bohr³; try "
            f"{side} volumes. No V0 or B0 is given"
        )
        warnings.warn(message, PufeWarning, stacklevel=1)
    misfit = report["pressure_misfit_gpa"]
    if misfit > _LARGEST_MISFIT * np.ptp(report["pressures_gpa"]):
        message = (
            f"the stress and the slope of the fit differ by up to {misfit:.2g} GPa; tighten "
            "basis.accuracy, or add volumes or k-points"
        )
        warnings.warn(message, PufeWarning, stacklevel=1)
