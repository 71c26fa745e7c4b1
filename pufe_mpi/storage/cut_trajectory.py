"""The whole frames of an ASE trajectory whose end is missing.

In ASE's ULM format a frame is its arrays, and then its JSON after that text's length. The header
has the number of frames and the place of a table of their JSON's places. A table that is full is
followed by a larger one at the end of the file, so a cut can take the table too.
"""

import json
import os
import re
import struct
from pathlib import Path
from typing import BinaryIO

_MAGIC = b"- of Ulm"
_INTEGER = struct.Struct("<q")
_COUNT_AND_TABLE = slice(32, 48)
_HEADER_BYTES = 56
_TABLE_GROWTH = 42
_JSON_START = re.compile(rb'\0{4}\{"')  # the high half of the length, and the first key


def mended(path: Path) -> bytes | None:
    """The file up to its last whole frame; None if it needs no mending, or is no trajectory.

    It is empty if the only frame was cut.
    """
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if not _MAGIC.startswith(header[: len(_MAGIC)]):
            return None
        if len(header) < _HEADER_BYTES:
            return b""
        count, table = struct.unpack("<2q", header[_COUNT_AND_TABLE])
        places = _listed_places(file, count, table)
        has_table = table + _INTEGER.size * _capacity(count) <= os.fstat(file.fileno()).st_size
        if places and has_table and _end_of_frame(file, places[-1]):
            return None
        file.seek(0)
        content = file.read()
        places = places or [match.start() - 4 for match in _JSON_START.finditer(content)]
        ends = {place: end for place in places if (end := _end_of_frame(file, place))}
    if not ends:
        return b"" if count <= 1 else None
    return _with_table(content[: max(ends.values())], list(ends))


def _capacity(count: int) -> int:
    """Of the table that ASE expects for so many frames."""
    capacity = 1
    while capacity < count:
        capacity *= _TABLE_GROWTH
    return capacity


def _listed_places(file: BinaryIO, count: int, table: int) -> list[int]:
    """None of them if the table is cut."""
    size = _INTEGER.size * count
    if not 0 < table < table + size <= os.fstat(file.fileno()).st_size:
        return []
    file.seek(table)
    return list(struct.unpack(f"<{count}q", file.read(size)))


def _end_of_frame(file: BinaryIO, place: int) -> int | None:
    """None unless a whole frame's JSON stands at `place`."""
    room = os.fstat(file.fileno()).st_size - place - _INTEGER.size
    if place < _HEADER_BYTES or room <= 0:
        return None
    file.seek(place)
    (length,) = _INTEGER.unpack(file.read(_INTEGER.size))
    if not 0 < length <= room:
        return None
    try:
        json.loads(file.read(length))
    except ValueError:
        return None
    return file.tell()


def _with_table(frames: bytes, places: list[int]) -> bytes:
    content = bytearray(frames + b"#" * (-len(frames) % _INTEGER.size))
    content[_COUNT_AND_TABLE] = struct.pack("<2q", len(places), len(content))
    capacity = _capacity(len(places))
    content += struct.pack(f"<{capacity}q", *places, *[0] * (capacity - len(places)))
    return bytes(content)
