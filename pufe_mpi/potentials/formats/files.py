"""Telling a file's format by its content, and finding an element's file in a folder."""

import re
from pathlib import Path

from pufe_mpi.errors import InputError
from pufe_mpi.potentials.formats.abinit import is_abinit, read_abinit
from pufe_mpi.potentials.formats.cp2k import choose_entry, cp2k_entries, read_entry
from pufe_mpi.potentials.formats.parsing import Damaged, Unsuitable, preferring, unsupported
from pufe_mpi.potentials.formats.upf import is_upf, read_upf
from pufe_mpi.potentials.pseudopotential import Pseudopotential
from pufe_mpi.reading.text import read_text

_OTHER_FORMATS = {  # by a pattern near the start of the file
    r"<paw_(setup|dataset)": "a PAW dataset (PAW-XML)",
    r"<psml": "the PSML format",
    r"<qe_pp:pseudo": "the XML-schema variant of UPF",
    r"<fpmd:species": "the Qbox XML format",
    r"\A\s*PAW|parameters from PSCTR": "a VASP POTCAR (PAW or ultrasoft)",
    r"START COMMENT": "a CASTEP potential",
    r"\A(\s+\d+){6} *\n[a-zA-Z]": "an ultrasoft potential in Vanderbilt's format",
    r"\A.*\n *\d *\n *[TF] +[TF] *\n": "the RRKJ3 format",
    r"\A *'.*\n *'[A-Za-z ]{1,2}' *,": "Quantum ESPRESSO's old norm-conserving format",
    r"(?m)^\w+ nelec \d": "a semilocal effective core potential",
}


class _DamagedFile(InputError):
    """A search of a folder must not pass over this file to another."""


def read_potential(
    path: Path, symbol: str, functional: str, entry: str | None = None
) -> Pseudopotential:
    """The element's potential in a file. In CP2K's, `entry` or else `functional` picks one."""
    text = read_text(path)
    try:
        return _parse(text, symbol, functional, entry, f"{path}:{entry}" if entry else str(path))
    except Damaged as problem:
        raise _DamagedFile(
            f"{path}: damaged potential for {symbol}: {problem}; get a fresh copy"
        ) from None
    except Unsuitable as problem:
        raise InputError(f"{path}: {problem}") from None


def find_in_folder(
    folder: Path, symbol: str, functional: str, spin_orbit: bool = False
) -> Pseudopotential:
    """The element's one potential among the files named after it, or else among the others."""
    try:
        files = sorted(
            path for path in folder.iterdir() if path.is_file() and not path.name.startswith(".")
        )
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be listed ({error.strerror}); check its permissions"
        ) from None
    named = [path for path in files if re.match(rf"[\d_.-]*{symbol}(?![a-z])", path.name, re.I)]
    found, refusals = _read_all(named, symbol, functional)
    if not found:
        found, _ = _read_all([path for path in files if path not in named], symbol, functional)
    if not found:
        reason = f" ({refusals[0]})" if refusals else ""
        raise InputError(
            f"{folder}: no usable potential for {symbol}{reason}; "
            f"add one, or name a file for {symbol}"
        )
    found = preferring(found, lambda potential: potential.functional in (functional, None))
    found = preferring(found, lambda potential: potential.has_spin_orbit == spin_orbit)
    if len({potential.fingerprint for potential in found}) > 1:
        names = ", ".join(Path(potential.name).name for potential in found)
        raise InputError(
            f"{folder}: several potentials for {symbol} ({names}); "
            "name one of them in pseudopotentials"
        )
    return found[0]


def _read_all(
    paths: list[Path], symbol: str, functional: str
) -> tuple[list[Pseudopotential], list[InputError]]:
    found = []
    refusals = []
    for path in paths:
        try:
            found.append(read_potential(path, symbol, functional))
        except _DamagedFile:
            raise
        except InputError as refusal:
            refusals.append(refusal)
    return found, refusals


def _parse(
    text: str, symbol: str, functional: str, entry: str | None, name: str
) -> Pseudopotential:
    read = read_upf if is_upf(text) else read_abinit if is_abinit(text) else None
    if read and entry:
        raise Unsuitable(f"only CP2K files have entries; remove ':{entry}'")
    if read:
        return read(text, symbol, name)
    if entries := cp2k_entries(text):
        return read_entry(choose_entry(entries, symbol, functional, entry), name)
    for pattern, kind in _OTHER_FORMATS.items():
        if re.search(pattern, text[:8000]):
            raise unsupported(kind)
    raise Unsuitable(
        "not a potential in a known format, or cut short in its header; use psp8, UPF or HGH/GTH"
    )
