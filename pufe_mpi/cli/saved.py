"""What the commands that work on a saved state share."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

from pufe_mpi import __version__
from pufe_mpi.analysis.spectra import WINDOW, Ground, Levels
from pufe_mpi.cli.options import between, shared_folder
from pufe_mpi.errors import InputError
from pufe_mpi.inputs.schema import Table
from pufe_mpi.model.kpoints import sample_zone
from pufe_mpi.parallel import Comm, on_root, together
from pufe_mpi.projections.characters import GROUPINGS, Groups, named_groups
from pufe_mpi.reading.values import concerning
from pufe_mpi.requirements import require
from pufe_mpi.scf.occupations import fill
from pufe_mpi.storage.log import Log
from pufe_mpi.storage.result import write_json
from pufe_mpi.storage.state import read_state
from pufe_mpi.structures.atoms import to_atoms
from pufe_mpi.units import EV_PER_HARTREE
from pufe_mpi.workflows.ase_world import settle_ase_world

_PROGRESS_SECONDS = 5.0


def add_state_arguments(parser: argparse.ArgumentParser, window: bool = True) -> None:
    """`window` is for the commands that find levels."""
    add = parser.add_argument
    add("state", type=Path, metavar="STATE", help="a state.h5, or the folder that holds it")
    add("--output", type=Path, metavar="DIR", help="the folder to write (default: the state's)")
    add("--quiet", action="store_true", help="print only warnings and errors")
    if window:
        add(
            "--window",
            type=between(0, 200),
            default=WINDOW,
            metavar="EV",
            help="above the Fermi level (default: 10)",
        )
        examples = "names such as Ni, Ni-3d, Ni2, Ni2-3d, joined by commas"
        names = f"{', '.join(GROUPINGS)}, none, or {examples}"
        add(
            "--project",
            default="shells",
            metavar="NAMES",
            help=f"orbitals to show: {names} (default: shells)",
        )


class SavedRun:
    """The converged run that the arguments name, and the folder for what is made of it."""

    def __init__(self, arguments: argparse.Namespace, comm: Comm) -> None:
        together(comm, lambda: require("h5py"))
        settle_ase_world(comm)
        path = (
            arguments.state / "state.h5"
            if comm.bcast(arguments.state.is_dir())
            else arguments.state
        )
        state = read_state(path, comm)
        if not state.converged:
            raise InputError(
                f"{path}: its SCF loop had not converged; finish that run with --restart"
            )
        model = state.calculation.model
        weights = on_root(
            comm, lambda: sample_zone(state.snapshot.boxed(model), state.snapshot.matrix)
        ).weights
        filling = fill(state.eigenvalues, weights, model)
        self.ground = Ground(
            state.calculation,
            state.snapshot,
            state.fermi_level + state.level_shift,
            filling.is_metal,
        )
        self.atoms = to_atoms(model.crystal)
        self.comm = comm
        self.log = Log(comm, arguments.quiet)
        self.folder = shared_folder(arguments.output or path.parent, comm)
        self.log.header(state.calculation)
        if shift := state.level_shift:
            self.log.entry(
                "zero",
                f"levels lie {shift:.6f} Ha above those of the release that saved this state",
            )
        self._quiet_until = 0.0

    def groups(self, names: str) -> Groups:
        """The orbitals that a value of --project stands for."""
        words = names.replace(",", " ").split()
        symbols = self.ground.calculation.model.crystal.symbols
        with concerning("--project"):
            chosen = [] if words == ["none"] else words
            return on_root(self.comm, lambda: named_groups(symbols, self.ground.species(), chosen))

    def progress(self, done: int, count: int) -> None:
        if done == count or time.monotonic() > self._quiet_until:
            self.log.entry("k-points", f"{done} of {count}")
            self._quiet_until = time.monotonic() + _PROGRESS_SECONDS

    def report(
        self, name: str, levels: Levels, table: Table, plot: Callable[[Path, str, Table], None]
    ) -> None:
        """Write `name`.json and `name`.png, and log the gap."""
        report = {"version": __version__, **_gap_table(levels), **table}
        report |= {"kpoints": levels.kpoints.tolist(), "eigenvalues": levels.eigenvalues.tolist()}
        data = self.folder / f"{name}.json"
        picture = self.folder / f"{name}.png"
        on_root(self.comm, lambda: write_json(data, report))
        on_root(self.comm, lambda: plot(picture, self.atoms.get_chemical_formula("metal"), report))
        self.log.entry("gap", _gap_text(levels))
        self.log.entry("files", f"{data}, {picture}")


def _gap_table(levels: Levels) -> Table:
    gap = levels.gap
    return {
        "gap": gap and gap.width,
        "gap_is_searched": levels.is_searched,
        "direct_gap": gap and gap.direct,
        "valence_kpoint": gap and gap.valence_kpoint.tolist(),
        "conduction_kpoint": gap and gap.conduction_kpoint.tolist(),
        "fermi_level": levels.fermi_level,
        "reference": levels.reference,
        "ceiling": levels.ceiling,
    }


def _gap_text(levels: Levels) -> str:
    gap = levels.gap
    if gap is None and levels.crossing is None:
        return "none: this is a metal"
    if gap is None:
        return "none: the filled and the empty bands overlap, or touch within the basis's error"
    top, bottom = (
        "({:z.3f}, {:z.3f}, {:z.3f})".format(*k)
        for k in (gap.valence_kpoint, gap.conduction_kpoint)
    )
    scope = "" if levels.is_searched else " over these k-points only"
    return (
        f"{gap.width * EV_PER_HARTREE:.3f} eV{scope}, from k = {top} to {bottom}; "
        f"the direct gap is {gap.direct * EV_PER_HARTREE:.3f} eV"
    )
