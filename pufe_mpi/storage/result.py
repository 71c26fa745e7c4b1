"""result.json."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pufe_mpi import __version__
from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.ground_state.solution import Solution
from pufe_mpi.inputs.calculation import resolved_tables
from pufe_mpi.memory_limits import peak_bytes
from pufe_mpi.parallel import Comm
from pufe_mpi.projections.occupation_matrices import Site, electrons_in, spin_matrices
from pufe_mpi.storage.choices import choices_table
from pufe_mpi.storage.folder import write_atomically

FORMAT_VERSION = 1


def result_table(solution: Solution, comm: Comm) -> dict[str, Any]:
    """The contents of result.json, in the types of JSON. Collective."""
    plan = solution.plan
    filling = solution.filling
    error = solution.error
    by_atom = solution.populations
    error_terms = None
    if error is not None:
        error_terms = {name: float(value) for name, value in asdict(error).items()}
    is_accurate = error is not None and error.total <= solution.calculation.basis.accuracy
    when_present = {
        "kpoint_error_estimate": solution.kpoint_error,
        "magnetization": solution.magnetization,
        "spin_fermi_levels": filling.spin_fermi_levels,
        "magnetization_vector": solution.magnetization_vector,
        "absolute_magnetization": by_atom.absolute_magnetization,
        "atomic_charges": by_atom.charges,
        "atomic_moments": by_atom.moments,
        **asdict(solution.electrostatics),
        "hubbard_occupations": by_atom.hubbard_occupations or None,
        "forces": solution.forces,
        "stress": solution.stress,
    }
    present = {
        key: np.asarray(value).tolist() for key, value in when_present.items() if value is not None
    }
    if by_atom.shells:
        present["hubbard_shells"] = [_shell_table(*shell) for shell in by_atom.shells]
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "converged": bool(solution.converged),
        "iterations": solution.iterations,
        "energy": float(solution.energy),
        "free_energy": float(solution.free_energy),
        "energy_terms": {name: float(value) for name, value in solution.terms.items()},
        "error_estimate": None if error is None else float(error.total),
        "error_terms": error_terms,
        "accuracy_reached": bool(is_accurate),
        "warnings": list(solution.warnings),
        "fermi_level": float(filling.fermi_level),
        "gap": None if filling.gap is None else float(filling.gap),
        **present,
        "dofs": int(plan.space.size),
        "quadrature_points": int(plan.layout.points),
        "ranks": comm.size,
        "kpoint_groups": int(plan.strategy.groups),
        "eigensolver": solution.eigensolver,
        "eigensolver_iterations": int(solution.eigensolver_iterations),
        "timings": solution.timings | {"total": sum(solution.timings.values())},
        "peak_memory_mb": round(max(comm.allgather(peak_bytes())) / 2**20, 1),
        "input": resolved_tables(solution.calculation),
        "choices": choices_table(solution.choices),
        "kpoints": plan.problem.sampling.points.tolist(),
        "weights": plan.problem.sampling.weights.tolist(),
        "eigenvalues": solution.eigenvalues.tolist(),
        "occupations": filling.occupations.tolist(),
    }


def _shell_table(site: Site, components: Array) -> dict[str, Any]:
    matrices = spin_matrices(components)
    table = {
        "atom": site.atom,
        "shell": site.shell,
        "u": site.u,
        "electrons": electrons_in(components),
    }
    table["eigenvalues"] = np.linalg.eigvalsh(matrices).tolist()
    imaginary = {"matrix_imaginary": matrices.imag.tolist()} if np.iscomplexobj(matrices) else {}
    return table | {"matrix": matrices.real.tolist()} | imaginary


def write_json(path: Path, table: Mapping[str, Any], keep_previous: bool = False) -> None:
    """Replace `path` atomically, from one rank. NumPy's arrays and numbers are welcome."""
    write_atomically(path, _laid_out(table, "") + "\n", keep_previous)


def _laid_out(value: Any, margin: str) -> str:
    """JSON with a line for each key and for each innermost list."""
    value = value.tolist() if hasattr(value, "tolist") else value
    inner = margin + "  "
    if isinstance(value, Mapping) and value:
        brackets = "{}"
        lines = [f"{json.dumps(str(key))}: {_laid_out(item, inner)}" for key, item in value.items()]
    elif isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple | Mapping):
        brackets = "[]"
        lines = [_laid_out(item, inner) for item in value]
    else:
        return json.dumps(value, default=lambda item: item.tolist())
    return f"{brackets[0]}\n{inner}" + f",\n{inner}".join(lines) + f"\n{margin}{brackets[1]}"


def read_result(path: Path) -> dict[str, Any]:
    try:
        table = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}); give the result.json of a run"
        ) from None
    except ValueError as error:
        raise InputError(f"{path}: this is not valid JSON ({error}); it may be cut short") from None
    version = table.get("format_version") if isinstance(table, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path}: it has no format_version; give the result.json of a run")
    check_format(path, version, FORMAT_VERSION)
    return table


def check_format(path: Path, version: int, newest: int) -> None:
    if version > newest:
        raise InputError(
            f"{path}: it has format {version}, and this release reads up to {newest}; upgrade "
            "pufe-mpi"
        )
