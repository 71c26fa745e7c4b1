"""pufe schrodinger: the levels of one particle in a model potential."""

import argparse
from dataclasses import asdict
from pathlib import Path

from pufe_mpi import __version__
from pufe_mpi.cli.common import output_folder
from pufe_mpi.cli.options import add_output_and_set, shared_folder
from pufe_mpi.parallel import Comm, on_root, together
from pufe_mpi.reading.values import concerning
from pufe_mpi.schrodinger.input import ModelProblem, read_model_problem
from pufe_mpi.schrodinger.solver import Levels, find_levels
from pufe_mpi.storage.log import Log
from pufe_mpi.storage.result import write_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="INPUT", help="TOML, as in examples/double-well.toml")
    add_output_and_set(parser, example="basis.order=4")
    add("--quiet", action="store_true", help="print only warnings and errors")


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    problem = together(comm, lambda: read_model_problem(arguments.input, arguments.set))
    path = shared_folder(output_folder(arguments), comm) / "levels.json"
    log = Log(comm, arguments.quiet)
    log.line(f"pufe {__version__}: {arguments.input}")
    with concerning(arguments.input):
        levels = find_levels(problem, comm)
    _log_levels(problem, levels, log)
    table = {
        "version": __version__,
        "ranks": comm.size,
        "kpoints": problem.kpoints,
        **asdict(levels),
    }
    on_root(comm, lambda: write_json(path, table))
    log.entry("file", str(path))
    return 0


def _log_levels(problem: ModelProblem, levels: Levels, log: Log) -> None:
    mesh = f"mesh {'x'.join(map(str, problem.mesh))}, order {problem.order}"
    log.entry(
        "basis", f"{levels.dofs} functions: {mesh}; {levels.quadrature_points} quadrature points"
    )
    for name, energies in levels.shells.items():
        states = ", ".join(f"{label} at {energy:.6f} Ha" for label, energy in energies.items())
        log.entry("enrichment", f"{name}, {problem.enrichment}: {states}")
    log.entry("solver", levels.eigensolver)
    estimates = levels.error_estimates
    for k, kpoint in enumerate(problem.kpoints):
        log.line(f"\nk = {' '.join(f'{x:g}' for x in kpoint)}")
        log.line(
            f"{'band':>6}{'level (Ha)':>18}{'' if estimates is None else '   estimated error'}"
        )
        for band, level in enumerate(levels.eigenvalues[k]):
            estimate = "" if estimates is None else f"{estimates[k, band]:>18.1e}"
            log.line(f"{band + 1:>6}{level:>z18.9f}{estimate}")
    log.line()
