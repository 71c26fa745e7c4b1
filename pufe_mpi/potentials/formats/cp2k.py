"""CP2K's files of GTH parameters, with one entry or many."""

import re
from dataclasses import dataclass

from pufe_mpi.potentials.formats.analytic import MAX_TERMS, checked_potential, read_channels
from pufe_mpi.potentials.formats.parsing import (
    Damaged,
    Rows,
    Unsuitable,
    preferring,
    require_element,
    to_count,
    to_numbers,
    unsupported,
)
from pufe_mpi.potentials.gth import GthParameters
from pufe_mpi.potentials.pseudopotential import Pseudopotential
from pufe_mpi.reading.elements import SYMBOLS
from pufe_mpi.xc.names import functional_of_label

# "Symbol name aliases", then the electrons by l, then a row that starts with r_loc
_HEADING = re.compile(
    rf"^[ \t]*({'|'.join(SYMBOLS[1:])})[ \t]+([a-z]\S[^\n]*)\n"
    r"(?=\s*\d[\d \t]*\n\s*\d*\.\d+\S*[ \t]+\d)",
    re.M | re.I,
)
_VALENCE_SUFFIX = re.compile(r"-q(\d+)$", re.I)


@dataclass(frozen=True)
class Entry:
    symbol: str
    names: list[str]  # the name and its aliases; CP2K's default for an element has one without -qN
    body: str

    @property
    def functional(self) -> str | None:
        label = re.fullmatch(r"gth-(?:nlcc\d*-)?(?!q\d)(\w+)(?:-q\w+)?", self.names[0].lower())
        return functional_of_label(label[1]) if label else None

    @property
    def is_default(self) -> bool:
        return not all(map(_VALENCE_SUFFIX.search, self.names))

    @property
    def is_all_electron(self) -> bool:
        return self.names[0].upper() in ("ALL", "ALLELECTRON")


def cp2k_entries(text: str) -> list[Entry]:
    """The entries of a file, none if it is of another format."""
    _, *parts = _HEADING.split(re.sub(r"[#!].*", "", text))
    triples = zip(parts[::3], parts[1::3], parts[2::3], strict=True)
    return [Entry(symbol.capitalize(), names.split(), body) for symbol, names, body in triples]


def choose_entry(entries: list[Entry], symbol: str, functional: str, wanted: str | None) -> Entry:
    """The entry called `wanted`, or else the one that the functional and CP2K's default leave."""
    of_element = [entry for entry in entries if entry.symbol == symbol]
    if not of_element:
        elements = {entry.symbol for entry in entries}
        others = entries[0].symbol if len(elements) == 1 else f"{len(elements)} others"
        require_element(others, symbol)
    if wanted:
        found = [entry for entry in of_element if wanted.lower() in map(str.lower, entry.names)][:1]
    else:
        found = [entry for entry in of_element if not entry.is_all_electron] or of_element[:1]
        found = preferring(found, lambda entry: entry.functional == functional)
        found = preferring(found, lambda entry: entry.is_default)
    if len(found) != 1:
        problem = f"no entry {wanted}" if wanted else "several entries"
        names = ", ".join(entry.names[0] for entry in found or of_element)
        raise Unsuitable(f"it has {problem} for {symbol}; write FILE:ENTRY with one of {names}")
    return found[0]


def read_entry(entry: Entry, name: str) -> Pseudopotential:
    if entry.is_all_electron:
        raise unsupported("an all-electron potential")
    rows = Rows(entry.body)
    counts = to_numbers(" ".join(rows.words("the electrons")), "the electrons")
    electrons = [to_count(count, "an electron count", 60) for count in counts]
    stated = _VALENCE_SUFFIX.search(entry.names[0])
    if stated and float(stated[1]) != sum(electrons):
        raise Damaged(f"the electrons of {entry.names[0]} add up to {sum(electrons)}")
    width, coefficients = rows.counted("the local part", MAX_TERMS)
    core = []
    while rows.peek() and rows.peek()[0].upper() in ("NLCC", "LPOT", "LSD"):
        keyword, *rest = rows.words("an extension")
        if keyword.upper() != "NLCC":
            raise unsupported(f"CP2K's {keyword} extension")
        for _ in range(Rows(" ".join(rest)).count("the number of NLCC terms", MAX_TERMS)):
            core.append(rows.counted("the core charge", MAX_TERMS))
    spin_orbit = "SOC" in map(str.upper, rows.peek())
    count = rows.count("the number of channels", MAX_TERMS)
    channels, terms = read_channels(rows, count, spin_orbit)
    if rows.peek() and not rows.peek()[0][0].isalpha():
        raise Damaged(
            f"{entry.symbol} {entry.names[0]} has more rows than its {count} channels need"
        )
    if channels and channels[-1][1].size:
        rows.check_last_number()
    parameters = GthParameters(
        symbol=entry.symbol,
        charge=sum(electrons),
        local_width=width,
        local_coefficients=coefficients,
        channels=channels,
        functional=entry.functional,
        electrons_by_l=electrons,
        core=core,
        spin_orbit=terms,
    )
    return checked_potential(parameters, name)
