"""pufe phonons: the dispersion, the density of states and the thermal properties."""

import argparse
from pathlib import Path

import numpy as np
from ase.dft.kpoints import BandPath

from pufe_mpi.analysis.plots import plot_phonons, plot_thermal
from pufe_mpi.arrays import Array
from pufe_mpi.cli.messages import warned
from pufe_mpi.cli.options import between
from pufe_mpi.cli.response import Response, add_response_arguments, warn
from pufe_mpi.errors import InputError
from pufe_mpi.inputs.calculation import resolved_tables
from pufe_mpi.inputs.schema import Table
from pufe_mpi.lattice_response import vibrations
from pufe_mpi.lattice_response.born import read_born
from pufe_mpi.lattice_response.force_constants import ForceSets, compute_forces, fit, masses_of
from pufe_mpi.lattice_response.supercell import is_commensurate, supercell_size
from pufe_mpi.lattice_response.symmetry import primitive_matrix
from pufe_mpi.model.grid_ladder import repeating_axes
from pufe_mpi.model.lattice import integer_box
from pufe_mpi.model.limits import MAX_KPOINTS
from pufe_mpi.parallel import Comm, on_root
from pufe_mpi.storage.folder import write_atomically
from pufe_mpi.storage.log import Log

STOPS_ON_SIGNAL = True
_TEMPERATURES = 101
_IMAGINARY = -5.0  # cm⁻¹: above this is noise
# of the highest frequency: acoustic modes this far from zero at Γ show errors of about 1 % there
_LARGEST_ACOUSTIC = 0.1
_STRESSED = 1.0  # GPa: this moves the frequencies by about 1 %
_INSULATING = 0.005  # Ha: a metal on a coarse grid may show a smaller gap


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_response_arguments(parser)
    add = parser.add_argument
    add("--born", type=Path, metavar="FILE", help="phonopy's BORN file, for the LO-TO splitting")
    add(
        "--path",
        help="special points, with a comma for a jump, as in GXWL,UX (default: the lattice's "
        "standard path)",
    )
    add(
        "--grid",
        type=between(1, 1000, int),
        nargs=3,
        metavar="N",
        help="of q-points for the sums (default: 0.05/bohr)",
    )
    add(
        "--tmax",
        type=between(1, 1e5),
        default=1000.0,
        metavar="K",
        help="the highest temperature (default: 1000)",
    )


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    if arguments.grid and np.prod(arguments.grid) > MAX_KPOINTS:
        raise InputError(
            f"--grid has {np.prod(arguments.grid)} points, above the limit of {MAX_KPOINTS}; give "
            "fewer"
        )
    response = Response(arguments, comm)
    crystal = response.calculation.model.crystal
    log = response.log
    size = supercell_size(response.calculation)
    repeating = repeating_axes(crystal)
    masses = masses_of(response.calculation)
    primitive = (
        on_root(comm, lambda: primitive_matrix(crystal, masses)) if repeating.all() else np.eye(3)
    )
    path = on_root(
        comm, lambda: vibrations.choose_path(primitive.T @ crystal.cell, repeating, arguments.path)
    )
    born = on_root(comm, lambda: read_born(arguments.born, crystal)) if arguments.born else None
    with response.runs() as runs:
        log.entry(
            "supercell",
            f"{'x'.join(map(str, size))}, with {size.prod() * len(crystal.symbols)} atoms",
        )
        sets = compute_forces(response.calculation, size, runs, comm)
    parameters = response.folder / "phonopy_params.yaml"
    report = on_root(comm, lambda: _analyse(sets, path, primitive, born, arguments, parameters))
    report |= response.residuals(sets.residual, sets.perfect)
    _log(report, log)
    _warn(report, not repeating.any())
    has_gap = (sets.perfect["gap"] or 0) > _INSULATING
    insulator = has_gap or response.calculation.model.smearing == "none"
    if born is None and insulator and response.group.may_be_polar() and repeating.all():
        warn(
            "this is a polar insulator, and its modes near Γ lack their LO-TO splitting; give a "
            "BORN file with --born"
        )
    tables = resolved_tables(sets.calculation)
    tables["phonons"]["supercell"] = size.tolist()
    report |= {"warnings": warned, "input": tables}
    response.report("phonons", report, lambda file, title: plot_phonons(file, title, report))
    thermal = response.draw("thermal", lambda file, title: plot_thermal(file, title, report))
    log.entry("", f"{thermal}, {parameters}")
    return 0


def _analyse(
    sets: ForceSets,
    path: BandPath,
    primitive: Array,
    born: Table | None,
    arguments: argparse.Namespace,
    file: Path,
) -> Table:
    phonon, acoustic = fit(sets, born)
    unfolded = phonon if np.allclose(primitive, np.eye(3)) else fit(sets, born, primitive)[0]
    write_atomically(file, f"{phonon.to_phonopy_yaml(settings={'force_constants': True})}\n")
    qpoints = np.reshape(sets.calculation.phonons.qpoints, (-1, 3))
    held = integer_box(sets.size) / sets.size
    grid = np.array(arguments.grid or vibrations.default_grid(sets.calculation.model.crystal))
    return {
        "qpoints": qpoints.tolist(),
        "frequencies_cm1": vibrations.frequencies_at(phonon, qpoints).tolist(),
        "interpolated": (~is_commensurate(qpoints, sets.size)).tolist(),
        "acoustic_before_sum_rule_cm1": acoustic.tolist(),
        "supercell": sets.size.tolist(),
        "supercell_kpoint_grid": sets.perfect["input"]["kpoints"].get("grid"),
        "supercell_qpoints": held.tolist(),
        "supercell_frequencies_cm1": vibrations.frequencies_at(phonon, held).tolist(),
        "lo_to_splitting": born is not None,
        "dispersion": vibrations.dispersion(unfolded, path, primitive),
        **vibrations.zone_sums(phonon, grid, np.linspace(0, arguments.tmax, _TEMPERATURES)),
    }


def _log(report: Table, log: Log) -> None:
    log.line("\nfrequencies (cm⁻¹)")
    asked = list(
        zip(report["qpoints"], report["frequencies_cm1"], report["interpolated"], strict=True)
    )
    gamma = ([0.0, 0.0, 0.0], report["supercell_frequencies_cm1"][0], False)
    for q, modes, interpolated in asked or [gamma]:
        remark = ", interpolated: the supercell does not hold it" if interpolated else ""
        log.line(f"  q = {_listed(q)}{remark}")
        for first in range(0, len(modes), 9):
            log.line("".join(f"{mode:>z10.2f}" for mode in modes[first : first + 9]))
    log.line(
        f"\n{'T (K)':>8}{'free energy (Ha)':>19}{'entropy (kB)':>15}{'heat capacity (kB)':>21}"
    )
    for row in list(zip(*report["thermal"].values(), strict=True))[::10]:
        log.line("{:>8.0f}{:>19.6f}{:>15.3f}{:>21.3f}".format(*row))
    log.line()
    acoustic = ", ".join(f"{mode:z.2f}" for mode in report["acoustic_before_sum_rule_cm1"])
    log.entry("acoustic", f"{acoustic} cm⁻¹ at Γ, before the sum rule was imposed")


def _listed(q: list[float]) -> str:
    return f"[{', '.join(f'{x:z.4g}' for x in q)}]"


def _warn(report: Table, molecule: bool) -> None:
    if (stress := np.abs(report["stress_gpa"]).max()) > _STRESSED and not molecule:
        warn(
            f"the cell is not relaxed: these are the phonons under a stress of {stress:.1f} GPa; "
            "if that is not meant, run pufe relax --cell first"
        )
    exact = np.array(report["supercell_frequencies_cm1"])
    along = [
        modes[0] for modes in report["dispersion"]["frequencies_cm1"] + report["frequencies_cm1"]
    ]
    omitted = "The thermal properties leave such modes out"
    if molecule:
        warn(
            "a molecule's rotations are among its slowest modes, and the thermal properties take "
            "them for vibrations"
        )
    if exact.min() < _IMAGINARY:
        q = _listed(report["supercell_qpoints"][exact[:, 0].argmin()])
        verdict = (
            "the molecule is unstable, unless this is a rotation"
            if molecule
            else "the structure is unstable"
        )
        warn(
            f"{verdict}: it has an imaginary mode of {-exact.min():.1f}i cm⁻¹ at q = {q}. {omitted}"
        )
    elif (lowest := min(*along, report["dos"]["lowest_cm1"])) < _IMAGINARY:
        warn(
            f"there are imaginary modes of up to {-lowest:.1f}i cm⁻¹, but only where they are "
            f"interpolated; a larger phonons.supercell will tell whether they are real. {omitted}"
        )
    acoustic = np.abs(report["acoustic_before_sum_rule_cm1"]).max()
    if acoustic > max(_LARGEST_ACOUSTIC * exact.max(), -_IMAGINARY):
        warn(
            f"an acoustic mode is {acoustic:.1f} cm⁻¹ from zero at Γ before the sum rule; tighten "
            "basis.accuracy"
        )
