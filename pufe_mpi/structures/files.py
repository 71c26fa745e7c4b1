"""Structure files, told apart by their content where that is possible."""

import importlib
import os
from pathlib import Path

from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.reading.text import MAX_FILE_BYTES, read_text
from pufe_mpi.structures.contents import Contents

_COMPRESSION = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
# What web pages and word processors make of spaces, minus signs and quotes; and invisible marks.
_PLAIN = str.maketrans(
    dict.fromkeys("\xa0\u2002\u2003\u2007\u2009\u202f\u3000\f", " ")
    | dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("“”", '"')
    | dict.fromkeys("\u200b\ufeff\x1a", "")
)


def text_if_any(path: Path) -> str | None:
    """The text of a file, or None if it is binary."""
    try:
        return read_text(path)
    except InputError:
        if (
            os.path.isfile(path)
            and os.access(path, os.R_OK)
            and 0 < path.stat().st_size <= MAX_FILE_BYTES
        ):
            return None
        raise


def read_structure_file(path: Path) -> Contents:
    """What the file says of its structure, or of its last one if it holds several."""
    try:
        if path.suffix.lower() in _COMPRESSION:
            return _read_compressed(path)
        text = text_if_any(path)
        if text is not None and not text.strip():
            raise InputError("the file is empty; write the structure again")
        return _read(path, text and text.translate(_PLAIN))
    except (InputError, PufeWarning):
        raise
    except Exception as error:  # readers raise whatever a damaged file happens to cause
        detail = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":")[:200]
        raise InputError(
            f"this cannot be read as a structure ({detail}); "
            "check that it is a whole CIF, POSCAR, XYZ or other file that ASE reads, "
            "with that format's suffix"
        ) from None


def _read(path: Path, text: str | None) -> Contents:
    from pufe_mpi.structures.formats import abinit, by_ase, cif, espresso, pdb, poscar, xyz

    name = path.name.lower()
    readers = {  # by ASE's names
        "cif": (cif.is_cif, cif.read_cif),
        "espresso-in": (espresso.is_espresso, espresso.read_espresso),
        "vasp": (
            poscar.is_poscar,
            lambda text: poscar.read_poscar(text, trajectory="xdatcar" in name),
        ),
        "extxyz": (xyz.is_xyz, xyz.read_xyz),
        "proteindatabank": (pdb.is_pdb, pdb.read_pdb),
        "abinit-in": (abinit.is_abinit, abinit.read_abinit),
    }
    form = next((form for form, (fits, _) in readers.items() if text and fits(text)), None)
    if name.endswith((".vasp", "poscar", "contcar")) or ("xdatcar" in name and not path.suffix):
        form = form or "vasp"
    form = form or by_ase.format_of(path)
    if text and form in readers:
        _, read = readers[form]
        return read(text)
    return by_ase.read_with_ase(path, text, form)


def _read_compressed(path: Path) -> Contents:
    import tempfile

    with importlib.import_module(_COMPRESSION[path.suffix.lower()]).open(path) as stream:
        content = stream.read(MAX_FILE_BYTES + 1)
    if len(content) > MAX_FILE_BYTES:
        raise InputError(
            f"it unpacks to more than the limit of {MAX_FILE_BYTES >> 20} MB; keep one structure"
        )
    with tempfile.TemporaryDirectory() as folder:
        unpacked = Path(folder) / path.stem
        unpacked.write_bytes(content)
        return read_structure_file(unpacked)
