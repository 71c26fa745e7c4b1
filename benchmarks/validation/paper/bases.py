"""The paper's bases, as [basis] tables, and runs in them."""

from pathlib import Path

from benchmarks.inputs import CASES, Table, read_json, read_toml
from benchmarks.validation.runs import Runs

DATA = Path(__file__).parent / "data"
LIH_CUTOFF_RADIUS = 9.26  # bohr: twice the lattice parameter

# What the paper leaves open is fixed too, so that the errors are the basis's whatever the defaults.
_CLASSICAL = {"order": 3, "enrichment": "none", "quadrature_tolerance": 1e-5, "poisson_order": 5}
_ENRICHED = {
    "order": 3,
    "enrichment": "lattice-sum",
    "quadrature_tolerance": 1e-7,
    "poisson_order": 12,
}


def classical(mesh: int) -> Table:
    """Cubic finite elements."""
    return _CLASSICAL | {"mesh": [mesh] * 3}


def enriched(mesh: int, support_radius: float, cutoff_radius: float) -> Table:
    """Cubic elements, and trilinear hats times lattice sums of orbitals."""
    radii = {"support_radius": support_radius, "cutoff_radius": cutoff_radius}
    return _ENRICHED | {"mesh": [mesh] * 3} | radii


def case_in(name: str, basis: Table) -> Table:
    return read_toml(CASES / f"{name}.toml") | {"basis": basis}


def label(name: str, basis: Table) -> str:
    shown = ("accuracy", "enrichment", "order", "mesh", "support_radius")
    return ", ".join([name, *(f"{key} {basis[key]}" for key in shown if key in basis)])


def ground_state(runs: Runs, name: str, basis: Table) -> Table:
    return runs.solve(label(name, basis), case_in(name, basis))


def levels(runs: Runs, path: Path, basis: Table) -> Table:
    """`dofs`, and the `levels` at the first k-point, of an input of pufe schrodinger."""

    def read(folder: Path) -> Table:
        found = read_json(folder / "levels.json")
        return {"dofs": found["dofs"], "levels": found["eigenvalues"][0]}

    case = read_toml(path) | {"basis": basis}
    arguments = ["--set", "solver.estimate=false"]
    return runs.command(label(path.stem, basis), "schrodinger", case, read, arguments)
