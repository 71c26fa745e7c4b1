"""The tags and values of a CIF.

Published files break the grammar in small ways that leave no doubt, such as values with spaces and
no quotes. gemmi refuses those, and ASE drops the rows of a loop that it does not expect, so neither
is used.
"""

import re
from collections.abc import Iterator

from pufe_mpi.errors import InputError

_TOKEN = re.compile(r"""^;(?s:(.*?))\n[ \t]*;|(['"])(.*?)\2(?=\s|$)|#.*|(\S+)""", re.MULTILINE)
_TERMS = r"(?:[-+*/.\d ]|m?[xyz])+"
_BARE_OPERATION = re.compile(
    rf"^(\d+ +(?=[-+\w]))?({_TERMS}(?:,{_TERMS}){{2,3}})$", re.MULTILINE | re.IGNORECASE
)
_NEEDED = re.compile(r"_atom_site_(?!aniso)|_space_group_symop|_symmetry_equiv|_cell_")
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?)(?:/([1-9]\d*)|\s*\([\d.]*\))?", re.ASCII
)


class Block(dict[str, list[str]]):
    """The values of each tag, which is in lower case and has _ for a dot."""

    def column(self, *tags: str) -> list[str]:
        """Of the first of `tags` that has any known value."""
        return next((self[tag] for tag in tags if set(self.get(tag, ())) - {"?", ".", ""}), [])

    def word(self, *tags: str) -> str:
        return "".join(self.column(*tags)[:1])

    def numbers(self, tag: str, count: int, default: float | None = None) -> list[float]:
        """Fractions and uncertainties are allowed. `default` stands for unknown values."""
        words = self.get(tag, [] if default is None else ["?"] * count)
        if len(words) != count:
            raise InputError(
                f"the CIF has {len(words)} values of {tag} and needs {count}; it may be cut short"
            )
        return [
            default if default is not None and word in ("?", ".") else _number(tag, word)
            for word in words
        ]


def _number(tag: str, word: str) -> float:
    if not (match := _NUMBER.fullmatch(word)):
        raise InputError(f"{tag} is {word[:80]!r}; give a number")
    return float(match[1].lower().replace("d", "e")) / float(match[2] or 1)


def read_blocks(text: str) -> list[Block]:
    blocks = [Block()]
    for tags, values, looped in _statements(text):
        if not tags:
            blocks.append(Block())
            continue
        if not looped:
            first = next(
                (index for index, (_, line) in enumerate(values) if line != values[0][1]),
                len(values),
            )
            values = [(" ".join(word for word, _ in values[:first]), 0)]
        elif _NEEDED.match(tags[0]):
            _check_rows(tags, values)
        for index, tag in enumerate(tags):
            column = [word for word, _ in values[index :: len(tags)]]
            if blocks[-1].setdefault(tag, column) != column and _NEEDED.match(tag):
                raise InputError(f"the CIF gives {tag} twice, with different values; keep one")
    return blocks


def _statements(text: str) -> Iterator[tuple[list[str], list[tuple[str, int]], bool]]:
    """Tags, their values with their line numbers, and whether they are a loop.

    A statement without tags starts a block.
    """
    text = re.sub(r"^[ \t]+|[ \t]+$", "", text.replace("\t", " "), flags=re.MULTILINE)
    text = _BARE_OPERATION.sub(lambda match: (match[1] or "") + _joined(match[2]), text)
    tags: list[str] = []
    values: list[tuple[str, int]] = []
    looped = False
    line = 1
    place = 0
    for match in _TOKEN.finditer(f"{text}\ndata_"):
        line = line + text.count("\n", place, match.start())
        place = match.start()
        bare = (match[4] or "").lower()
        if bare.startswith(("_", "data_", "loop_")):
            if tags and (values or not looped or bare[0] != "_"):
                yield tags, values, looped
                tags = []
                looped = False
            values = []
            if bare[0] == "_":
                tags.append(bare.replace(".", "_"))
            elif not (looped := bare[0] == "l"):
                yield [], [], False
        elif match.lastindex:
            values.append((match[match.lastindex].strip(), line))


def _joined(operation: str) -> str:
    """An operation without quotes as one word, or as two where that of the moments follows it."""
    return re.sub(r"(?<=\d)m", " m", operation.replace(" ", ""))


def _check_rows(tags: list[str], values: list[tuple[str, int]]) -> None:
    """A row may run over several lines, or share one with other whole rows."""
    width = len(tags)
    lines = [line for _, line in values]
    for start in range(width, len(lines), width):
        starts_mid_line = lines[start] == lines[start - 1]
        last = min(start + width, len(lines)) - 1
        if starts_mid_line and not lines[start - width] == lines[start] == lines[last]:
            raise InputError(
                f"a row of the CIF near line {lines[start]} does not fit its loop of {tags[0]}; "
                "correct it"
            )
    if len(lines) % width:
        raise InputError(
            f"the row of the CIF in line {lines[-1]} does not fit its loop of {tags[0]}; "
            "it may be cut short"
        )
