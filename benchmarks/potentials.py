"""Try the readers on every potential of Debian's abinit-data, quantum-espresso-data and cp2k-data.

Usage: python benchmarks/potentials.py [--list] [FOLDER ...]
Prints counts by outcome. Exits 1 if a file loads into something unsound.
"""

import argparse
import gzip
import re
import sys
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.potentials.configurations import valence_shells
from pufe_mpi.potentials.formats.cp2k import cp2k_entries
from pufe_mpi.potentials.formats.files import read_potential
from pufe_mpi.potentials.pseudopotential import Pseudopotential
from pufe_mpi.reading.elements import SYMBOLS
from pufe_mpi.reading.text import read_text

DEBIAN_FILES = (
    ("/usr/share/abinit/psp", "**/*"),
    ("/usr/share/espresso/pseudo", "*"),
    ("/usr/share/doc/quantum-espresso/examples", "**/*.[Uu][Pp][Ff].gz"),
    ("/usr/share/doc/quantum-espresso/examples", "**/*.RRKJ3.gz"),
    ("/usr/share/cp2k", "*POTENTIAL*"),
)


def is_sound(potential: Pseudopotential) -> bool:
    """Finite everywhere, and with shells that hold its charge."""
    functions = [
        potential.local,
        *(p for channel in potential.channels for p in channel.projectors),
    ]
    if potential.core_density:
        functions.append(potential.core_density)
    finite = all(np.isfinite(function(np.linspace(0, 12, 500))).all() for function in functions)
    electrons = sum(shell[2] for shell in valence_shells(potential))
    return finite and abs(electrons - potential.charge) < 1e-9


def outcome(path: Path, symbol: str = "H", entry: str | None = None) -> str:
    """What becomes of a file, read for the element that it says it is for."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PufeWarning)
            potential = read_potential(path, symbol, "lda", entry)
    except InputError as error:
        reason = str(error).removeprefix(f"{path}: ").split(";")[0]
        other = re.match(r"this is a potential for (\w+),", reason)
        if other and other[1].capitalize() in SYMBOLS:
            return outcome(path, other[1].capitalize())
        return f"refused: {reason}"
    if not is_sound(potential):
        return "FAILED: unsound"
    return "loaded, with a warning" if caught else "loaded"


def outcomes(path: Path, scratch: Path) -> Iterator[tuple[str, str]]:
    """(label, outcome) of a file, or of each of its entries."""
    if path.suffix == ".gz":
        scratch.write_bytes(gzip.decompress(path.read_bytes()))
        yield str(path), outcome(scratch)
    elif "POTENTIAL" in path.name and (entries := cp2k_entries(read_text(path))):
        for entry in entries:
            scratch.write_text(f"{entry.symbol} {' '.join(entry.names)}\n{entry.body}")
            yield f"{path}: {entry.symbol} {entry.names[0]}", outcome(scratch, entry.symbol)
    else:
        yield str(path), outcome(path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", help="folders to try in place of Debian's")
    parser.add_argument(
        "--list", action="store_true", help="name the files that did not simply load"
    )
    arguments = parser.parse_args()
    failed = False
    for folder, pattern in [(folder, "**/*") for folder in arguments.folders] or DEBIAN_FILES:
        labels = defaultdict(list)
        with tempfile.TemporaryDirectory() as scratch:
            for path in sorted(path for path in Path(folder).glob(pattern) if path.is_file()):
                for label, result in outcomes(path, Path(scratch) / "potential"):
                    labels[result].append(label)
        print(f"{folder}/{pattern}")
        for result, found in sorted(labels.items()):
            print(f"{len(found):6d}  {result}")
            failed |= result.startswith("FAILED")
            if result.startswith("FAILED") or (arguments.list and result != "loaded"):
                print("".join(f"          {label}\n" for label in found), end="")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
