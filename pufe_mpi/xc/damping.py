"""The libraries of the dispersion corrections, and their damping parameters for a functional."""

from typing import Any

from pufe_mpi.errors import InputError
from pufe_mpi.requirements import require
from pufe_mpi.xc.names import SHORT_NAMES, functional_of_input

_PACKAGES = {"d3-bj": ("dftd3", "1.7"), "d4": ("dftd4", "4.3")}


def library(method: str) -> Any:
    package, version = _PACKAGES[method]
    requirement = f"{package}>={version}"
    cure = f'for model.dispersion = "{method}", run scripts/setup, or pip install "{requirement}"'
    interface = require(f"{package}.interface", cure)
    if not hasattr(interface.DispersionModel, "set_work_partition"):
        raise InputError(f"this {package} is too old: {cure}")
    return interface


def damping(method: str, xc: str, three_body: bool = False) -> Any:
    """The library's own parameters for the functional whose `Functional.name` is `xc`."""
    parameters = _load(method, functional_of_input(xc), three_body)
    if parameters is None:
        known = [name for name in SHORT_NAMES if _load(method, name, three_body) is not None]
        raise InputError(
            f'model.dispersion = "{method}" has no parameters for model.xc = "{xc}"; '
            f"leave it out, or use {', '.join(known)}"
        )
    return parameters


def _load(method: str, name: str, three_body: bool) -> Any:
    interface = library(method)
    kind = interface.DampingParam if method == "d4" else interface.RationalDampingParam
    try:
        return kind(method=name.replace("-", "").replace("+", ":"), atm=three_body)
    except RuntimeError:
        return None
