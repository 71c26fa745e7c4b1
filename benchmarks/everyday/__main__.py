"""Check and race the product against Quantum ESPRESSO, with PseudoDojo's PBE potentials.

    python -m benchmarks.everyday displacements|elements|eos|differences POTENTIALS [--only NAME ...] [--save]
    python -m benchmarks.everyday races POTENTIALS --pw PATH [--sssp FOLDER]
    python -m benchmarks.everyday figures
    python -m benchmarks.everyday references SET POTENTIALS --pw PATH

POTENTIALS is a folder of UPF files. Start it without mpirun. A set exits with 1 if a check fails.
Its finished runs are kept in build/everyday, and reused until the input or the product's code
changes.
"""

import argparse
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import numpy as np

from benchmarks.everyday import (
    differences,
    displacements,
    elements,
    eos,
    races,
    references,
    validate,
)
from benchmarks.everyday.checks import Checks
from benchmarks.everyday.planewaves import Peer
from benchmarks.everyday.report import races as race_report
from benchmarks.everyday.report import tables, validation
from benchmarks.everyday.solves import Solver
from benchmarks.peers.job import PeerError

SETS = {
    checks.name: checks
    for checks in (displacements.CHECKS, elements.CHECKS, eos.CHECKS, differences.CHECKS)
}


def _folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder")
    return Path(text)


def _program(text: str) -> Path:
    if not (found := shutil.which(text)):
        raise argparse.ArgumentTypeError(f"{text} is not a program; give the path of pw.x")
    return Path(found).absolute()


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a count of 1 or more")
    return int(text)


def _request(text: str) -> str:
    """In one spelling, which names the saved file."""
    if text == "default":
        return text
    with suppress(ValueError):
        if 0 < float(text) < 1:
            return np.format_float_scientific(float(text), trim="-", exp_digits=1)
    raise argparse.ArgumentTypeError(f"{text} is neither default nor an accuracy such as 1e-4")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.everyday",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    steps = parser.add_subparsers(dest="step", required=True)
    sets = [
        steps.add_parser(name, help=checks.requirement.replace("%", "%%"))
        for name, checks in SETS.items()
    ]
    remake = steps.add_parser("references", help="make the planewave references that a set lacks")
    race = steps.add_parser(
        "races", help="time both codes on an idle machine, and update docs/performance.md"
    )
    steps.add_parser("figures", help="redo the docs' tables and figures from the saved results")
    remake.add_argument("checks", choices=SETS)
    remake.add_argument("--afresh", action="store_true", help="replace those that it has too")
    for step in (*sets, remake, race):
        step.add_argument("potentials", type=_folder, help="PseudoDojo's UPF files")
        step.add_argument(
            "--only",
            nargs="+",
            default=[],
            metavar="NAME",
            help="some cases; of elements, also fit or judge",
        )
    for step in (*sets, race):
        step.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="change a key of our inputs",
        )
    for step in (remake, race):
        step.add_argument(
            "--pw", type=_program, default="pw.x", metavar="PATH", help="of Quantum ESPRESSO's pw.x"
        )
    for step in sets:
        step.add_argument(
            "--accuracy",
            nargs="+",
            type=_request,
            default=["default"],
            help="in Ha/atom, or default",
        )
        step.add_argument("--jobs", type=_count, default=2, help="solves at a time; default: 2")
        step.add_argument("--afresh", action="store_true", help="solve again what is kept")
        step.add_argument(
            "--save", action="store_true", help="save the results, and update docs/validation.md"
        )
    race.add_argument(
        "--sssp", type=_folder, metavar="FOLDER", help="also race against SSSP efficiency 1.1.2"
    )
    race.add_argument(
        "--repeats", type=_count, default=1, help="runs to take the median of; default: 1"
    )
    return parser


def _chosen(only: list[str], known: Collection[str], groups: dict[str, list[str]]) -> list[str]:
    names = [
        name for word in ",".join(only).split(",") if word for name in groups.get(word, [word])
    ]
    if unknown := [name for name in names if name not in known]:
        raise SystemExit(
            f"there is no case {unknown[0]!r}; choose from {' '.join([*groups, *known])}"
        )
    return list(dict.fromkeys(names))


def _rows(checks: Checks, only: list[str]) -> list[str]:
    return _chosen(only, checks.rows, checks.halves) or list(checks.rows)


def _check(checks: Checks, options: argparse.Namespace) -> bool:
    """Whether all pass."""
    if options.save and options.set:
        raise SystemExit("the docs show the product's own settings; leave out --save or --set")
    names, verdicts = _rows(checks, options.only), {}
    for request in options.accuracy:
        print(
            f"Request: {request}. Errors are in Ha/atom, Ha/bohr and Ha/bohr³; seconds are the CPU's.",
            flush=True,
        )
        changes = [f"basis.accuracy={request}"] * (request != "default") + options.set
        results = validate.run(
            checks, names, Solver(options.potentials, tuple(changes)), options.jobs, options.afresh
        )
        verdicts[request] = checks.verdicts(results)
        if options.save:
            validate.save(checks, request, results)
    print(f"\nRequired: {checks.requirement}.\n")
    if options.save:
        validation.make(checks)
    else:
        print(tables.markdown(*tables.summary(checks, verdicts)))
    passed = [
        not verdict.shortfalls for by_name in verdicts.values() for verdict in by_name.values()
    ]
    print(f"\n{'PASS' if all(passed) else 'FAIL'}: {sum(passed)} of {len(passed)} pass")
    return all(passed)


def _race(options: argparse.Namespace) -> None:
    small = [name for name, row in races.ROWS.items() if not row.get("large")]
    groups = {
        "small": small,
        "large": [name for name in races.ROWS if name not in small],
        "pairs": list(races.PAIRS),
    }
    names = _chosen(options.only or ["small", "pairs"], [*races.ROWS, *races.PAIRS], groups)
    sssp = Peer(options.pw, options.sssp, dojo=False) if options.sssp else None
    races.measure(
        names,
        races.Track(
            Peer(options.pw, options.potentials), sssp, tuple(options.set), options.repeats
        ),
    )
    if not options.set:
        race_report.make()


def main() -> None:
    options = _parser().parse_args()
    try:
        if options.step == "figures":
            for checks in SETS.values():
                validation.make(checks)
            race_report.make()
        elif options.step == "races":
            _race(options)
        elif options.step == "references":
            checks = SETS[options.checks]
            references.make(
                checks,
                _rows(checks, options.only),
                Peer(options.pw, options.potentials),
                options.afresh,
            )
        elif not _check(SETS[options.step], options):
            raise SystemExit(1)
    except PeerError as error:
        raise SystemExit(str(error)) from error


if __name__ == "__main__":
    main()
