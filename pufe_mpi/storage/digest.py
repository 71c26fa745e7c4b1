"""Which keys can change a result, and a name for a calculation that depends on just those."""

import hashlib
import json

from pufe_mpi import __version__
from pufe_mpi.inputs.calculation import resolved_tables
from pufe_mpi.inputs.schema import SETTINGS, Table
from pufe_mpi.model.grid_ladder import repeating_axes
from pufe_mpi.model.settings import Calculation, Model
from pufe_mpi.reading.keys import defaults
from pufe_mpi.reading.values import plain

# Every other key counts, and so does one that is added later.
WITHOUT_EFFECT = {
    "structure.masses",
    "solver.kpoint_groups",
    "solver.max_iterations",
    "output.checkpoint_seconds",
    "output.orbitals",
    "phonons.displacement",  # the moved structures have their own digests
    "phonons.qpoints",
    "phonons.supercell",
}
# Saved points have these in their digests even at their defaults. Any other key enters only once
# it departs from its default, so that adding a key leaves those points their names.
_SPELT_OUT = {
    "model": "xc smearing temperature hubbard hubbard_projectors spin_orbit charge coulomb",
    "basis": "accuracy refine",
    "solver": "eigensolver max_iterations shortcuts",
    "output": "forces stress",
}


def digest(calculation: Calculation) -> str:
    text = json.dumps([__version__, _decisive_tables(calculation)], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _decisive_tables(calculation: Calculation) -> Table:
    model = calculation.model
    tables = resolved_tables(calculation)
    tables["structure"].pop("masses", None)
    for section, kind in (SETTINGS | {"model": Model}).items():
        table = tables[section]
        for key, default in defaults(kind).items():
            if f"{section}.{key}" in WITHOUT_EFFECT:
                table[key] = plain(default)
            is_spelt_out = key in _SPELT_OUT.get(section, "").split()
            if table.get(key) == plain(default) and not is_spelt_out:
                table.pop(key, None)
    tables["model"]["pseudopotentials"] = {
        symbol: potential.fingerprint for symbol, potential in model.potentials.items()
    }
    # Eigensolvers agree with each other, but naming one turns a shortcut off.
    solver = calculation.solver
    is_named = solver.shortcuts and solver.eigensolver != "auto"
    tables["solver"]["eigensolver"] = "named" if is_named else "auto"
    # Points that were saved before this key lack it, and had no such test.
    tables["solver"].pop("break_symmetry", None)
    is_isolated = not repeating_axes(model.crystal).any()
    if solver.break_symmetry and (model.hubbard or is_isolated):
        tables["solver"]["break_symmetry"] = True
    return {section: table for section, table in tables.items() if table}
