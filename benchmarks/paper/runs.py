"""Runs of the product, each saved as it ends."""

import hashlib
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.peers.job import Table
from benchmarks.running import FOLDER, WORLD, say
from pufe_mpi import __version__
from pufe_mpi.cli.options import shared_folder
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.inputs.input import read_input
from pufe_mpi.model.settings import Calculation
from pufe_mpi.parallel import on_root
from pufe_mpi.schrodinger.input import read_model_problem
from pufe_mpi.schrodinger.solver import find_levels
from pufe_mpi.storage.result import write_json
from pufe_mpi.workflows.points import Points

# What the paper's bases leave open is fixed too, so that their errors are the basis's whatever the
# defaults are.
_CLASSICAL = {"order": 3, "enrichment": "none", "quadrature_tolerance": 1e-5, "poisson_order": 5}
_ENRICHED = {
    "order": 3,
    "enrichment": "lattice-sum",
    "quadrature_tolerance": 1e-7,
    "poisson_order": 12,
}


def classical(mesh: int) -> Table:
    """The [basis] of cubic finite elements."""
    return _CLASSICAL | {"mesh": [mesh] * 3}


def enriched(mesh: int, support_radius: float, cutoff_radius: float) -> Table:
    """The paper's [basis]: cubic elements, and trilinear hats times lattice sums of orbitals."""
    return _ENRICHED | {
        "mesh": [mesh] * 3,
        "support_radius": support_radius,
        "cutoff_radius": cutoff_radius,
    }


def overrides(basis: Table) -> list[str]:
    return [f"basis.{key}={value}" for key, value in basis.items()]


def case_path(name: str) -> Path:
    return FOLDER / "cases" / f"{name}.toml"


def read_case(name: str, basis: Table, *changes: str) -> Calculation:
    return read_input(case_path(name), [*overrides(basis), *changes])


class Runs:
    def __init__(self, folder: Path) -> None:
        self._root = folder

    def folder(self, basis: Table) -> Path:
        """Where runs in this basis are kept."""
        return shared_folder(self._root / ("fixed" if "mesh" in basis else "default"), WORLD)

    def ground_state(self, name: str, basis: Table) -> Table:
        """result.json of a case of benchmarks/cases."""
        points = Points(self.folder(basis), GroundStateSolver(WORLD), _report)
        with warnings.catch_warnings():
            if "mesh" in basis:
                warnings.filterwarnings("ignore", ".*the accuracy")
            return points.result(_label(name, basis), read_case(name, basis))

    def levels(self, path: Path, basis: Table) -> Table:
        """`dofs`, and the `levels` at the first k-point, of an input of pufe schrodinger."""

        def solve() -> Table:
            found = find_levels(
                read_model_problem(path, [*overrides(basis), "solver.estimate=false"]), WORLD
            )
            return {"dofs": found.dofs, "levels": found.eigenvalues[0].tolist()}

        return self.kept(_label(path.stem, basis), [path.read_text(), basis], solve)

    def kept(self, label: str, inputs: Any, compute: Callable[[], Table]) -> Table:
        """What the collective `compute` gives for these `inputs`, in a basis that does not follow
        the defaults."""
        digest = hashlib.sha256(
            json.dumps([__version__, label, inputs], sort_keys=True).encode()
        ).hexdigest()
        path = shared_folder(self._root / "fixed", WORLD) / f"{digest[:16]}.json"
        result = on_root(WORLD, lambda: json.loads(path.read_text()) if path.exists() else None)
        saved = result is not None
        if result is None:
            result = compute()
            on_root(WORLD, lambda: write_json(path, result))
        _report(label, result, saved)
        return result


def _label(name: str, basis: Table) -> str:
    shown = ("accuracy", "enrichment", "order", "mesh", "support_radius")
    return ", ".join([name, *(f"{key} {basis[key]}" for key in shown if key in basis)])


def _report(label: str, result: Table, saved: bool) -> None:
    say(f"  {label}: {result['dofs']} functions{' (saved)' if saved else ''}")
