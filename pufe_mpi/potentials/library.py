"""Finding the potential that an input names: built in, in a file, or in a folder."""

import os
import re
import warnings
from functools import cache
from pathlib import Path

from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.potentials.gth import (
    GthParameters,
    coupling_from_diagonal,
    coupling_from_triangle,
    gth_potential,
)
from pufe_mpi.potentials.pseudopotential import Pseudopotential, averaging_shift
from pufe_mpi.reading.elements import SYMBOLS, atomic_number
from pufe_mpi.xc.names import functional_of_input

FAMILIES = {"hgh-lda": "lda", "gth-pbe": "pbe"}  # with the functional that each was made for
_POOR_AVERAGE = 0.01  # Ha; sound averages move levels by a few 1e-3
_BUILTIN_NAME = re.compile(rf"({'|'.join(FAMILIES)})(-q\d*)?")


def load_potential(
    symbol: str, name: str | None, xc: str, folder: Path, spin_orbit: bool = False
) -> Pseudopotential:
    """An element's potential `name`: a built-in name, or a file or folder relative to `folder`.

    With no name, the default of the built-in family that suits `xc`. Only with `spin_orbit` do its
    channels have spin-orbit terms, and a potential that lacks them is then refused.
    """
    symbol = SYMBOLS[atomic_number(symbol)]
    functional = functional_of_input(xc)
    if name is None:
        name = "hgh-lda" if functional == "lda" else "gth-pbe"
    if builtin := _BUILTIN_NAME.fullmatch(name.strip().lower()):
        potential = _builtin(symbol, builtin[1], builtin[0])
    else:
        potential = _from_path(symbol, name, functional, folder, spin_orbit)
    if spin_orbit:
        if potential.relativistic is None:
            raise InputError(
                f"model.spin_orbit: the {symbol} potential {potential.name} has no spin-orbit "
                "terms; name a fully relativistic UPF or psp8 file in model.pseudopotentials, "
                'or use the built-in "hgh-lda" with an LDA'
            )
        potential = potential.relativistic
    elif potential.tabulated and (shift := averaging_shift(potential)) > _POOR_AVERAGE:
        message = (
            f"averaging the fully relativistic {symbol} potential {potential.name} as Quantum "
            f"ESPRESSO does moves a level by {shift:.2g} Ha; "
            "use a scalar-relativistic file, or set model.spin_orbit"
        )
        warnings.warn(message, PufeWarning, stacklevel=2)
    if potential.functional not in (None, functional):
        message = (
            f"the {symbol} potential {potential.name} was made for {potential.functional}, "
            f"but xc is {xc!r}; use a potential made for that functional unless this is intended"
        )
        warnings.warn(message, PufeWarning, stacklevel=2)
    return potential


def builtin_names() -> list[tuple[str, str]]:
    """(symbol, name) of every built-in potential."""
    return [
        (symbol, name)
        for family in FAMILIES
        for symbol, rows in _table(family).items()
        for name in rows
    ]


@cache
def _table(family: str) -> dict[str, dict[str, str]]:
    """The unparsed rows of a data file by symbol and name, each element's default first."""
    table: dict[str, dict[str, str]] = {}
    path = Path(__file__).parent / "data" / f"{family}.txt"
    for line in path.read_text(encoding="utf-8").splitlines():
        if not line.startswith("#"):
            symbol, valence, row = line.split(maxsplit=2)
            table.setdefault(symbol, {})[f"{family}-{valence}"] = row
    return table


def _builtin_choices(symbol: str) -> str:
    names = [name for element, name in builtin_names() if element == symbol]
    return f"one of {', '.join(names)}, or a potential file" if names else "a potential file"


def _builtin(symbol: str, family: str, name: str) -> Pseudopotential:
    rows = _table(family).get(symbol, {})
    if name == family:
        name = next(iter(rows), name)
    if name not in rows:
        raise InputError(
            f"pseudopotentials: there is no {name!r} for {symbol}; use {_builtin_choices(symbol)}"
        )
    scalar, _, relativistic = rows[name].partition("||")
    electrons, local, *nonlocal_ = _numbers(scalar)
    if family == "hgh-lda":
        channels = [
            (width, coupling_from_diagonal(l, h)) for l, (width, *h) in enumerate(nonlocal_)
        ]
        terms = _numbers(relativistic) if relativistic else []
        spin_orbit = {
            l: (width, coupling_from_diagonal(l, k)) for l, (width, *k) in enumerate(terms, 1)
        }
    else:
        channels = [(width, coupling_from_triangle(h)) for width, *h in nonlocal_]
        spin_orbit = None
    parameters = GthParameters(
        symbol=symbol,
        charge=sum(electrons),
        local_width=local[0],
        local_coefficients=local[1:],
        channels=channels,
        functional=FAMILIES[family],
        electrons_by_l=electrons,
        spin_orbit=spin_orbit,
    )
    return gth_potential(parameters, name)


def _numbers(row: str) -> list[list[float]]:
    return [[float(word) for word in part.split()] for part in row.split("|")]


def _from_path(
    symbol: str, name: str, functional: str, folder: Path, spin_orbit: bool
) -> Pseudopotential:
    # built-in potentials need none of it
    from pufe_mpi.potentials.formats.files import find_in_folder, read_potential

    path = folder / os.path.expanduser(name)
    file, _, entry = path.name.rpartition(":")
    if file and not os.path.exists(path) and os.path.isfile(path.parent / file):
        return read_potential((path.parent / file).resolve(), symbol, functional, entry)
    if not name.strip() or not os.path.exists(path):
        raise InputError(
            f"pseudopotentials: {name!r} for {symbol} is not a built-in name, "
            f"and there is no file or folder {path}; use {_builtin_choices(symbol)}"
        )
    if path.is_dir():
        return find_in_folder(path.resolve(), symbol, functional, spin_orbit)
    return read_potential(path.resolve(), symbol, functional)
