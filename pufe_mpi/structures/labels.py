"""The elements that labels such as Fe1, FE3+ or OW2 stand for."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from pufe_mpi.errors import InputError
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.lattice import atoms_near
from pufe_mpi.reading.elements import SYMBOLS
from pufe_mpi.structures.contents import warn
from pufe_mpi.units import ANGSTROM_PER_BOHR

# beyond lawrencium, NH1 and OG are nitrogen and oxygen
_ELEMENTS = frozenset(SYMBOLS[1:104]) | {"D"}
# water as one site, ghosts, dummies and vacancies
_NO_ATOMS = ("Wat", "Bq", "Du", "Dum", "Va", "Vac")
_ORGANIC = "HCNO"  # whose labels often go on in capitals
_SHORTEST_BOND = 0.7  # of the sum of the covalent radii
_NOBLE_RADIUS = 1.5  # Å: helium and neon bind to nothing


def readings(label: str) -> list[str]:
    """The elements that a label may name, the likelier first. D and a bare T are isotopes of H."""
    if label.upper() == "T":
        return ["T"]
    word = _letters(label).capitalize()
    if word in _NO_ATOMS:
        return []
    return [name for name in dict.fromkeys((word[:2], word[:1])) if name in _ELEMENTS]


def _letters(label: str) -> str:
    return re.split("[^A-Za-z]", label.strip(), maxsplit=1)[0]


def elements(
    labels: Sequence[str], known: Collection[str] = ()
) -> tuple[list[str], dict[str, str]]:
    """The element of each label, and the labels of those that are a guess.

    `known` are elements that the file names.
    """
    found: dict[str, str] = {}
    guessed: dict[str, str] = {}
    for label in dict.fromkeys(labels):
        possible = [name for name in readings(label) if name in known] or readings(label)
        if not possible:
            raise InputError(f"the site {label[:80]!r} names no element; give its chemical symbol")
        found[label] = possible[0]
        if len(possible) > 1 and not label[:2].istitle():
            guessed.setdefault(possible[0], label)
    unsure = [
        label
        for label, name in found.items()
        if name not in known and len(_letters(label)) > len(name)
    ]
    if unsure:
        taken = ", ".join(f"{label} as {found[label]}" for label in unsure[:5])
        if len(unsure) > 5:
            taken += ", ..."
        warn(
            f"the labels leave the elements in doubt, and are read thus: {taken}; "
            "give chemical symbols to be sure"
        )
    return [found[label] for label in labels], guessed


def check_guesses(crystal: Crystal, guessed: Mapping[str, str]) -> None:
    """Refuses a guess, such as holmium for HO1, for which the atom's neighbours leave no room."""
    from ase.data import atomic_numbers, covalent_radii

    symbols = np.array(crystal.symbols)
    positions = crystal.scaled_positions
    radii = np.where(
        np.isin(symbols, ("He", "Ne")),
        _NOBLE_RADIUS,
        covalent_radii[[*map(atomic_numbers.get, symbols)]],
    )
    reach = _SHORTEST_BOND * radii / ANGSTROM_PER_BOHR
    for symbol, label in guessed.items():
        suspects = np.flatnonzero(symbols == symbol)
        centres, neighbours, vectors = atoms_near(
            crystal.cell, positions[suspects], positions, 2 * reach.max()
        )
        centres = suspects[centres]
        too_close = np.linalg.norm(vectors, axis=1) < reach[centres] + reach[neighbours]
        if (too_close & (centres != neighbours)).any():
            raise InputError(
                f"the label {label!r} may mean {symbol} or {symbol[0]}, "
                f"and its neighbours are too close for {symbol}; give each site's chemical symbol"
            )
        if symbol[0] in _ORGANIC and label != symbol.upper():
            warn(
                f"the label {label!r} is read as {symbol}, not {symbol[0]}; "
                "give chemical symbols to be sure"
            )
