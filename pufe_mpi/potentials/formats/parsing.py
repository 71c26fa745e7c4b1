"""What all readers share: Fortran numbers, rows of them, and the ways to refuse a file."""

import re
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.reading.elements import atomic_number

T = TypeVar("T")

MAX_L = 3
MAX_PROJECTORS = 40
MAX_POINTS = 100_000
_LARGEST_NUMBER = 1e30  # products of a few such numbers stay finite
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[-+]\d{3}(?:\s|$))")  # Fortran writes 1e-100 as 1.0-100


class Damaged(ValueError):
    """The file is of a known format, and breaks its rules."""


class Unsuitable(ValueError):
    """The file may be sound, but is of no use for this element. The message has the cure."""


def unsupported(kind: str) -> Unsuitable:
    return Unsuitable(
        f"{kind} is not supported; use a norm-conserving potential as psp8, UPF or HGH/GTH, "
        "or a built-in one"
    )


def preferring(candidates: list[T], suits: Callable[[T], bool]) -> list[T]:
    """The candidates that suit, or all if none does."""
    return list(filter(suits, candidates)) or candidates


def require_element(found: str, symbol: str) -> None:
    if found.strip().lower() != symbol.lower():
        raise Unsuitable(
            f"this is a potential for {found.strip()[:20]}, not for {symbol}; name one for {symbol}"
        )


def check_charge(symbol: str, charge: float) -> None:
    # passivating pseudo-hydrogens have up to 1.75
    if not 0.01 <= charge < atomic_number(symbol) + 1:
        raise Damaged(f"a valence charge of {charge:g} is impossible for {symbol}")


def to_numbers(text: str, what: str) -> Array:
    """All the words of `text`, which must be finite numbers."""
    words = text.upper().replace("D", "E").replace(",", " ")
    try:
        values = np.array(words.split(), dtype=float)
    except ValueError:
        try:
            values = np.array(_BARE_EXPONENT.sub("E", words).split(), dtype=float)
        except ValueError:
            raise Damaged(f"{what} has a word that is not a number") from None
    if not np.all(np.abs(values) < _LARGEST_NUMBER):
        raise Damaged(f"{what} has NaN or an infinite value")
    return values


def to_count(value: float, what: str, largest: int, smallest: int = 0) -> int:
    if value != int(value) or not smallest <= value <= largest:
        raise Damaged(f"{what} is {value:g}, not a whole number from {smallest} to {largest}")
    return int(value)


class Rows:
    """Reads a text's non-blank lines as Fortran does: only the first words of each count."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._rows = [
            words for line in text.replace(",", " ").split("\n") if (words := line.split())
        ]
        self._next = 0

    def peek(self) -> list[str]:
        """The words of the next row, none at the end."""
        return self._rows[self._next] if self._next < len(self._rows) else []

    def words(self, what: str) -> list[str]:
        words = self.peek()
        if not words:
            raise Damaged(f"it is cut short at {what}")
        self._next += 1
        return words

    def numbers(self, count: int, what: str) -> list[float]:
        return self.table(1, count, what)[0].tolist()

    def count(self, what: str, largest: int) -> int:
        return to_count(self.numbers(1, what)[0], what, largest)

    def counted(self, what: str, largest: int) -> tuple[float, list[float]]:
        """A row "x n c_1 ... c_n", as x and the c."""
        stated = self._leading([self.peek()], 2, what)[0, 1]
        size = to_count(stated, f"the number of terms in {what}", largest)
        first, _, *values = self.numbers(2 + size, what)
        return first, values

    def table(self, length: int, columns: int, what: str) -> Array:
        """The next rows, (length, columns)."""
        return self._leading([self.words(what) for _ in range(length)], columns, what)

    def check_last_number(self) -> None:
        """Refuse a text that ends in a number with fewer decimals than the one before it."""
        if self.peek() or self._text[-1].isspace():
            return
        *earlier, last = self._text[-400:].split()
        previous = next((word for word in reversed(earlier) if "." in word), "")
        is_shorter = len(last.partition(".")[2]) < len(previous.partition(".")[2])
        if is_shorter and re.fullmatch(r"[-+.\dDdEe]+", last):
            raise Damaged(
                f"it seems cut short in its last number, {last} (if that is whole, end the line)"
            )

    @staticmethod
    def _leading(rows: list[list[str]], columns: int, what: str) -> Array:
        if any(len(row) < columns for row in rows):
            raise Damaged(f"it is cut short at {what}")
        text = " ".join(" ".join(row[:columns]) for row in rows)
        return to_numbers(text, what).reshape(len(rows), columns)
