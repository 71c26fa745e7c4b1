"""Phonons and elastic constants against Quantum ESPRESSO, with PseudoDojo's PBE potentials and the
same k-points.

    python -m benchmarks.lattice POTENTIALS [--only phonons-si ...] [--set KEY=VALUE] [--ranks N] [--afresh]
    python -m benchmarks.lattice POTENTIALS --pw PATH [--only ...]      # replaces the references

Start it without mpirun. It exits with 1 if a check fails. Run whole and without --set, it writes
its tables into docs/validation.md.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np

from benchmarks.everyday.planewaves import Peer
from benchmarks.everyday.report.tables import markdown
from benchmarks.lattice import references
from benchmarks.page import VALIDATION
from benchmarks.peers.job import ENVIRONMENT, PeerError, Table, write_json

FOLDER = Path(__file__).parent
BUILD, REFERENCES = FOLDER.parents[1] / "build" / "lattice", FOLDER / "references.json"
HEADERS = {
    "phonons": ["Crystal", "q", "Ours (cm⁻¹)", "Quantum ESPRESSO", "Result"],
    "elastic": ["Crystal", "Constant", "Ours (GPa)", "Quantum ESPRESSO", "Result"],
}
_NAMES = {"si": "Si", "mgo": "MgO", "al": "Al", "cu": "Cu", "gan": "GaN"}
_ACOUSTIC = 5.0  # cm⁻¹


def _row(label: str, ours: np.ndarray, theirs: np.ndarray, share: float) -> list[str]:
    """Each number is to be within `share` of the reference, or 2 of its units. Degenerate modes are
    shown once."""
    met = (np.abs(ours - theirs) <= np.maximum(share * np.abs(theirs), 2)).all()
    shown = np.diff(theirs, prepend=-np.inf) > 0.05
    return [
        label,
        *(", ".join(f"{x:.1f}" for x in each[shown]) for each in (ours, theirs)),
        "pass" if met else "fail",
    ]


def _phonon_rows(report: Table, reference: Table) -> list[list[str]]:
    acoustic = np.abs(report["acoustic_before_sum_rule_cm1"]).max()
    rows = [
        [
            "Γ, acoustic, with no sum rule",
            f"{acoustic:.1f}",
            "",
            "pass" if acoustic < _ACOUSTIC else "fail",
        ]
    ]
    for label, ours, theirs in zip(
        "ΓXL", report["frequencies_cm1"], reference["frequencies_cm1"], strict=True
    ):
        first = 3 if label == "Γ" else 0
        if theirs[first:]:
            rows.append(_row(label, np.array(ours[first:]), np.array(theirs[first:]), 0.01))
    return rows


def _elastic_rows(report: Table, reference: Table) -> list[list[str]]:
    return [
        _row(
            name,
            np.array([report["tensor_gpa"][int(name[1]) - 1][int(name[2]) - 1]]),
            np.array([value]),
            0.02,
        )
        for name, value in reference["constants_gpa"].items()
    ]


def _run(command: str, case: str, options: argparse.Namespace) -> Table | None:
    folder = BUILD / f"{command}-{case}"
    if options.afresh:
        shutil.rmtree(folder, ignore_errors=True)
    changes = [
        f"model.pseudopotentials={json.dumps(str(options.potentials.resolve()))}",
        *options.set,
    ]
    launcher = ["mpirun", "-n", str(options.ranks)] if options.ranks > 1 else []
    words = ["-m", "pufe_mpi", command, FOLDER / "cases" / f"{case}.toml", "--output", folder]
    words += [f"--set={change}" for change in changes]
    # os.environ lacks what starting MPI in this process has added, which mpirun would refuse.
    if subprocess.run([*launcher, sys.executable, *words], env=os.environ | ENVIRONMENT).returncode:
        return None
    return json.loads((folder / f"{command}.json").read_text(encoding="utf-8"))


def _check(known: Table, options: argparse.Namespace) -> bool:
    if missing := " ".join(name for name in options.only or known if "code" not in known[name]):
        raise SystemExit(
            f"there is no reference for {missing}; make it with --pw PATH --only {missing}"
        )
    tables: dict[str, list[list[str]]] = {}
    for name in options.only or known:
        command, case = name.split("-")
        report, judge = (
            _run(command, case, options),
            _phonon_rows if command == "phonons" else _elastic_rows,
        )
        rows = judge(report, known[name]) if report else [["", "the run failed", "", "fail"]]
        tables.setdefault(command, []).extend([_NAMES[case], *row] for row in rows)
    for command, rows in tables.items():
        print()
        if options.only or options.set:
            print(markdown(HEADERS[command], rows))
        else:
            VALIDATION.write_table(f"lattice-{command}", HEADERS[command], rows)
    return all(row[-1] == "pass" for rows in tables.values() for row in rows)


def _remake(known: Table, options: argparse.Namespace) -> None:
    peer = Peer(Path(shutil.which(options.pw) or options.pw).absolute(), options.potentials)
    for name in options.only or known:
        command, case = name.split("-")
        tables, old = (
            tomllib.loads((FOLDER / "cases" / f"{case}.toml").read_text(encoding="utf-8")),
            known[name],
        )
        if command == "phonons":
            known[name] = references.phonons(tables, old["cutoff"], peer)
        else:
            known[name] = references.elastic(
                tables, old["cutoff"], list(old["constants_gpa"]), peer
            )
        print(f"{name}\n  was {old}\n  is  {known[name]}", flush=True)
        write_json(REFERENCES, known)


def main() -> None:
    known = json.loads(REFERENCES.read_text(encoding="utf-8"))
    parser = argparse.ArgumentParser(
        "python -m benchmarks.lattice",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("potentials", type=Path, help="the folder of PseudoDojo's UPF files")
    add("--only", nargs="+", choices=known, metavar="NAME", help=f"some of {', '.join(known)}")
    add(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change a key of our inputs"
    )
    add("--ranks", type=int, default=2, help="default: 2")
    add(
        "--afresh",
        action="store_true",
        help="discard the saved runs, as after a change to the code",
    )
    add("--pw", metavar="PATH", help="of Quantum ESPRESSO's pw.x, with ph.x beside it")
    options = parser.parse_args()
    try:
        if options.pw:
            _remake(known, options)
        elif not _check(known, options):
            raise SystemExit(1)
    except PeerError as error:
        raise SystemExit(str(error)) from error


if __name__ == "__main__":
    main()
