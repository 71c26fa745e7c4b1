"""Checked values for the workflows' options, and folders that several runs may write at once."""

import argparse
import math
import tempfile
from collections.abc import Callable
from pathlib import Path

from pufe_mpi.parallel import Comm, on_root
from pufe_mpi.storage.folder import writing


def between(low: float, high: float, kind: type = float) -> Callable[[str], float]:
    """An argparse type for numbers of `kind` from `low` to `high`."""

    def read(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            noun = "whole number" if kind is int else "number"
            raise argparse.ArgumentTypeError(f"{text!r} is not a {noun} from {low:g} to {high:g}")
        return value

    return read


def shared_folder(folder: Path, comm: Comm) -> Path:
    """Make `folder`, and check that it can be written before any long work."""

    def make() -> None:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()

    on_root(comm, make)
    return folder


def add_output_and_set(parser: argparse.ArgumentParser, example: str) -> None:
    """The help shows `example` as an override."""
    parser.add_argument(
        "--output",
        type=Path,
        metavar="DIR",
        help="the folder to write (default: named after the input)",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help=f"override a key, as in {example}",
    )
