"""pufe elastic: the elastic constants."""

import argparse

import numpy as np

from pufe_mpi.cli.messages import warned
from pufe_mpi.cli.options import between
from pufe_mpi.cli.response import Response, add_response_arguments, warn
from pufe_mpi.errors import InputError
from pufe_mpi.inputs.schema import Table
from pufe_mpi.lattice_response.elastic import STRAIN, compute_elasticity
from pufe_mpi.lattice_response.moduli import averages, principal_stiffnesses
from pufe_mpi.parallel import Comm
from pufe_mpi.storage.log import Log
from pufe_mpi.units import GPA_PER_ATOMIC_UNIT

STOPS_ON_SIGNAL = True
_STRESSED = 1.0  # GPa: this moves the constants by some 5 GPa
_MOVED = 0.005  # bohr: more than pufe relax leaves
_LARGEST_ASYMMETRY = 0.02  # of the largest constant


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_response_arguments(parser)
    parser.add_argument(
        "--strain", type=between(1e-4, 0.015), default=STRAIN, help="each way (default: 0.005)"
    )


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    response = Response(arguments, comm)
    calculation = response.calculation
    if not all(calculation.model.crystal.pbc):
        raise InputError(
            f"{calculation.source}: structure.pbc leaves an axis open, and elastic constants are "
            "those of a crystal; give a structure that repeats along all three"
        )
    with response.runs() as runs:
        found = compute_elasticity(calculation, response.group, arguments.strain, runs, comm)
    tensor = found.relaxed * GPA_PER_ATOMIC_UNIT
    stiffnesses = principal_stiffnesses(tensor)
    stable = bool(stiffnesses[0] > 0) and found.ions_stable
    report = {
        "tensor_gpa": tensor.tolist(),
        "clamped_tensor_gpa": (found.clamped * GPA_PER_ATOMIC_UNIT).tolist(),
        "eigenvalues_gpa": stiffnesses.tolist(),
        "stable": stable,
        "moduli": averages(tensor) if stable else None,
        "asymmetry_gpa": found.asymmetry * GPA_PER_ATOMIC_UNIT,
        "strain": arguments.strain,
        "ions_moved": found.ions_moved,
        **response.residuals(np.array(found.reference["forces"]), found.reference),
    }
    _log(report, response.log)
    _warn(report, found.ions_stable)
    response.report("elastic", report | {"warnings": warned, "input": found.reference["input"]})
    return 0


def _log(report: Table, log: Log) -> None:
    log.line("\nelastic tensor (GPa): xx, yy, zz, yz, xz, xy")
    for row in report["tensor_gpa"]:
        log.line("".join(f"{constant:>z10.1f}" for constant in row))
    if report["moduli"]:
        log.line(f"\n{'':<8}{'bulk (GPa)':>12}{'shear (GPa)':>13}{'Young (GPa)':>13}{'Poisson':>9}")
        for name, moduli in report["moduli"].items():
            row = "{:>12.1f}{:>13.1f}{:>13.1f}{:>9.3f}".format(*moduli.values())
            log.line(f"{name.capitalize():<8}{row}")
    log.line()
    log.entry("pressure", f"{report['pressure_gpa']:z.2f} GPa")
    verdict = "yes" if report["stable"] else "NO"
    log.entry(
        "stable",
        f"{verdict}; the tensor's lowest eigenvalue is {report['eigenvalues_gpa'][0]:.1f} GPa",
    )


def _warn(report: Table, ions_stable: bool) -> None:
    if (stress := np.abs(report["stress_gpa"]).max()) > _STRESSED:
        warn(
            "the cell is not relaxed: these are the stress-strain coefficients under a stress of "
            f"{stress:.1f} GPa; if that is not meant, run pufe relax --cell first"
        )
    if report["ions_moved"] > _MOVED:
        warn(
            "the ions were not at rest, and were first relaxed by up to "
            f"{report['ions_moved']:.2g} bohr"
        )
    if not ions_stable:
        warn(
            "the crystal is unstable: the ions are at a saddle point, where the relaxed tensor "
            "has no meaning; move them off their sites and run pufe relax"
        )
    elif not report["stable"]:
        warn(
            "the crystal is unstable: the tensor has the eigenvalue "
            f"{report['eigenvalues_gpa'][0]:.1f} GPa"
        )
    if report["asymmetry_gpa"] > _LARGEST_ASYMMETRY * np.abs(report["tensor_gpa"]).max():
        warn(
            f"constants that should be equal are {2 * report['asymmetry_gpa']:.1f} GPa apart; "
            "tighten basis.accuracy, or add k-points"
        )
