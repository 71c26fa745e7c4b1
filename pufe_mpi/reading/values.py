"""Readers of single input values. Each takes the key, for its message, and the value to check."""

import difflib
import re
import reprlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.reading.elements import ISOTOPE_MASSES, SYMBOLS
from pufe_mpi.units import EV_PER_HARTREE, KELVIN_PER_HARTREE

Reader = Callable[[str, Any], Any]

_PER_HARTREE = {
    "k": KELVIN_PER_HARTREE,
    "ev": EV_PER_HARTREE,
    "mev": 1e3 * EV_PER_HARTREE,
    "ry": 2.0,
    "ha": 1.0,
}
_LEAST_LIKENESS = 0.7  # difflib's ratio: above that of unrelated keys, and below that of a slip
_brief = reprlib.Repr()
_brief.maxstring = 100


@contextmanager
def concerning(subject: object) -> Iterator[None]:
    """Puts a file's or a key's name before the message of an InputError."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{subject}:"):
            raise
        raise InputError(f"{subject}: {error}") from None


def refusal(key: str, value: Any, cure: str) -> InputError:
    return InputError(f"{key} = {_brief.repr(value)}: {cure}")


def plain(value: Any) -> Any:
    """`value` in the types of JSON, without the entries of tables that are None."""
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, PathLike):
        return str(value)
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that `word` may be a slip for, if any."""
    matches = difflib.get_close_matches(
        word.lower()[:100], list(known), n=1, cutoff=_LEAST_LIKENESS
    )
    return matches[0] if matches else None


def suggestion(word: str, known: Collection[str]) -> str:
    """The nearest of the `known` keys. If none is near, `word` is refused with a list of them."""
    match = nearest(word, known)
    if match is None:
        raise InputError(f"unknown key {_brief.repr(word)}; the keys here are {', '.join(known)}")
    return match


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def number(low: float, high: float, unit: str = "") -> Reader:
    def read(key: str, value: Any) -> float:
        if not (is_number(value) and low <= value <= high):
            raise refusal(key, value, f"give a number from {low:g} to {high:g} {unit}".rstrip())
        return float(value)

    return read


def energy(high: float, examples: str) -> Reader:
    """A number in Ha, or text with a unit."""

    def read(key: str, value: Any) -> float:
        amount = value
        if isinstance(value, str):
            match = re.fullmatch(
                r"(\+?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*(k|ev|mev|ry|ha)", value.strip().lower()
            )
            amount = match and float(match[1]) / _PER_HARTREE[match[2]]
        if not (is_number(amount) and (amount == 0 or 1e-9 <= amount <= high)):
            raise refusal(
                key,
                value,
                f"give it in Ha, 0 or from 1e-9 to {high:g}, or with a unit, as in {examples}",
            )
        return float(amount)

    return read


def integer(low: int, high: int) -> Reader:
    def read(key: str, value: Any) -> int:
        if not (is_number(value) and low <= value <= high and value == int(value)):
            raise refusal(key, value, f"give a whole number from {low} to {high}")
        return int(value)

    return read


def flag(key: str, value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "false"):
        raise refusal(key, value, "give true or false")
    return word == "true"


def text(key: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise refusal(key, value, "give a name in quotes")
    return value.strip()


def choice(*options: str, **aliases: str) -> Reader:
    """One of `options`, in any letter case and with a space or an underscore for a hyphen."""

    def read(key: str, value: Any) -> str:
        word = re.sub(r"[\s_–]+", "-", str(value).strip().lower())
        word = aliases.get(word, word)
        if word not in options:
            raise refusal(key, value, f"give one of {', '.join(options)}")
        return word

    return read


def element(key: str, value: Any) -> str:
    symbol = str(value).strip().capitalize()
    symbol = "H" if symbol in ISOTOPE_MASSES else symbol
    if not isinstance(value, str) or symbol not in SYMBOLS or symbol in ("", "X"):
        raise refusal(key, value, 'this is no element; give a chemical symbol such as "Li"')
    return symbol


def nuclide(key: str, value: Any) -> str:
    """An element, or D or T."""
    symbol = str(value).strip().capitalize()
    return symbol if symbol in ISOTOPE_MASSES else element(key, value)


def listing(entry: Reader, most: int, least: int = 1) -> Reader:
    def read(key: str, value: Any) -> tuple[Any, ...]:
        if not isinstance(value, list) or not least <= len(value) <= most:
            count = most if least == most else f"{least} to {most}"
            raise refusal(key, value, f"give a list of {count} entries")
        return tuple(entry(f"{key}[{index}]", item) for index, item in enumerate(value))

    return read


def triple(entry: Reader) -> Reader:
    return listing(entry, 3, 3)


def array(entry: Reader, most: int, least: int = 1) -> Reader:
    def read(key: str, value: Any) -> Array:
        return np.array(listing(entry, most, least)(key, value))

    return read


def divisions(most: int, most_in_all: int) -> Reader:
    """Three counts, one for each axis, with a limit on their product."""

    def read(key: str, value: Any) -> tuple[int, int, int]:
        counts = triple(integer(1, most))(key, value)
        if counts[0] * counts[1] * counts[2] > most_in_all:
            raise refusal(
                key, value, f"the product is above the limit of {most_in_all}; give smaller numbers"
            )
        return counts

    return read


def table_of(name: Reader, entry: Reader) -> Reader:
    """A table whose keys `name` reads and whose values `entry` reads."""

    def read(key: str, value: Any) -> Any:
        if not isinstance(value, dict):
            raise refusal(key, value, "give a table, { name = value }")
        table = {
            name(f"a key of {key}", word): entry(f"{key}.{word}", item)
            for word, item in value.items()
        }
        if len(table) < len(value):
            raise refusal(key, value, "two keys mean the same; remove one")
        return table

    return read


def table_or(single: Reader, name: Reader, entry: Reader) -> Reader:
    """A value that `single` reads, or a table."""

    def read(key: str, value: Any) -> Any:
        reader = table_of(name, entry) if isinstance(value, dict) else single
        return reader(key, value)

    return read
