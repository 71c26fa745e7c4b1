"""Kohn-Sham density-functional theory in partition-of-unity finite elements."""

from importlib import import_module

__version__ = "0.1.0"
__all__ = [
    "PUFE",
    "ConvergenceError",
    "InputError",
    "PufeWarning",
    "Well",
    "read_input",
    "solve",
    "solve_schrodinger",
]

# Names are imported on first use: the commands must set their thread limits before NumPy loads.
_MODULES = {
    "PUFE": "calculator",
    "ConvergenceError": "errors",
    "InputError": "errors",
    "PufeWarning": "errors",
    "Well": "schrodinger.solver",
    "read_input": "inputs.input",
    "solve": "workflows.library",
    "solve_schrodinger": "schrodinger.solver",
}

TYPE_CHECKING = False  # true for type checkers, without the cost of importing typing
if TYPE_CHECKING:
    from pufe_mpi.calculator import PUFE
    from pufe_mpi.errors import ConvergenceError, InputError, PufeWarning
    from pufe_mpi.inputs.input import read_input
    from pufe_mpi.schrodinger.solver import Well, solve_schrodinger
    from pufe_mpi.workflows.library import solve


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
