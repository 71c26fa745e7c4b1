"""Decoding of the text files that users supply."""

import codecs
import stat
from pathlib import Path

from pufe_mpi.errors import InputError

MAX_FILE_BYTES = 64 * 2**20  # the largest potentials and structures in use have a few MB
_MARKS = (  # UTF-32 first: its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | Path) -> str:
    """The text of a file in UTF-8, -16, -32 or a Western code page.

    Its lines end in "\\n", and it has no byte-order mark.
    """
    data = _read_bytes(Path(path))
    encoding = _wide_encoding(data)
    try:
        text = (
            data.decode(encoding)
            if encoding
            else _decode_narrow(data.removeprefix(codecs.BOM_UTF8))
        )
    except UnicodeDecodeError:
        raise InputError(
            f"{path}: damaged {encoding} text, or not a text file; save it as UTF-8"
        ) from None
    if "\0" in text:
        raise InputError(f"{path}: not a text file; if it is compressed, unpack it first")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(path: Path) -> bytes:
    too_large = InputError(
        f"{path}: larger than the limit of {MAX_FILE_BYTES >> 20} MB; "
        "check that it is the file meant"
    )
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: is a folder; name a file")
        if status.st_size > MAX_FILE_BYTES:
            raise too_large
        with path.open("rb") as stream:
            data = stream.read(status.st_size or MAX_FILE_BYTES + 1)  # a pipe has no size
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}); check the path and its permissions"
        ) from None
    if len(data) > MAX_FILE_BYTES:
        raise too_large
    return data


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or -32, told by its mark or else by where mostly ASCII text has its zero bytes."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    lanes = [data[i:4096:4] for i in range(4)]
    zeros = "".join("0" if 2 * lane.count(0) > len(lane) else "x" for lane in lanes)
    encodings = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
    return encodings.get(zeros)


def _decode_narrow(data: bytes) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
