"""What the two commands that remake a page share: their arguments, and the loop over sections."""

import argparse
import hashlib
import shutil
import sys
import time
import traceback
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import pufe_mpi
from benchmarks.peers.job import RunError


def source_digest() -> str:
    """Changes with the product's code."""
    digest = hashlib.sha256()
    for path in sorted(Path(pufe_mpi.__file__).parent.rglob("*")):
        if path.suffix in (".py", ".c", ".h"):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def dojo_folder(text: str) -> Path:
    if not any(path.suffix.lower() == ".upf" for path in Path(text).glob("*")):
        raise argparse.ArgumentTypeError(f"{text} is not a folder of UPF files")
    return Path(text).resolve()


def pw_program(text: str) -> Path:
    if not (found := shutil.which(text)):
        raise argparse.ArgumentTypeError(f"{text} is not a program; give the path of pw.x")
    return Path(found).absolute()


def plain_parser(module: str, description: str) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(
        f"python -m benchmarks.{module}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )


def page_parser(page: str, description: str, sections: Collection[str]) -> argparse.ArgumentParser:
    def section(text: str) -> str:
        if text not in sections:
            raise argparse.ArgumentTypeError(f"{text} is not one of {', '.join(sections)}")
        return text

    parser = plain_parser(page, description)
    add = parser.add_argument
    add("potentials", type=dojo_folder, help="the UPF files of PseudoDojo's PBE table")
    add("sections", nargs="*", type=section, help=f"default: {' '.join(sections)}")
    add("--afresh", action="store_true", help="do again what is kept of these sections")
    add("--only", nargs="+", default=[], metavar="CASE", help="a trial of some of a section")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a trial of a setting")
    return parser


def chosen(names: Collection[str], only: Sequence[str]) -> list[str]:
    """The cases that --only leaves."""
    for name in only:
        if name not in names:
            raise SystemExit(f"this section has no case {name}; choose from {' '.join(names)}")
    return list(only or names)


def run_sections(names: Sequence[str], make: Callable[[str], None]) -> None:
    """A section that fails does not stop the others, but the exit status is then 1."""
    failed = []
    for number, name in enumerate(names, 1):
        print(f"[{number}/{len(names)}] {name}", flush=True)
        start = time.monotonic()
        try:
            make(name)
        except KeyboardInterrupt:
            sys.exit("interrupted; the same command, without --afresh, goes on from here")
        except RunError as error:
            print(error, file=sys.stderr)
            failed.append(name)
        except Exception:
            traceback.print_exc()
            failed.append(name)
        print(f"{name} took {time.monotonic() - start:.0f} s\n", flush=True)
    if failed:
        sys.exit(f"these sections failed, and the page is not up to date: {' '.join(failed)}")
