"""Remake the tables and figures of docs/validation.md, and the README's lines on accuracy.

Start it without mpirun. No planewave code is needed. Each run is kept in build/validation as it
ends, and is used again until its input or the product's code changes. A trial, with --only or
--set, prints its tables and leaves the docs alone.
"""

import shutil
from collections.abc import Callable
from functools import partial

from benchmarks.command import page_parser, run_sections
from benchmarks.page import Page
from benchmarks.validation import bands, builtin, dynamics, kpoints
from benchmarks.validation.dojo import report as dojo
from benchmarks.validation.lattice import report as lattice
from benchmarks.validation.paper import report as paper
from benchmarks.validation.runs import Runs, section_folder

SECTIONS: dict[str, Callable[[Runs, Page], None]] = {
    **{name: partial(dojo.make, checks) for name, checks in dojo.SETS.items()},
    "phonons": lattice.make_phonons,
    "elastic": lattice.make_elastic,
    "builtin": builtin.make,
    "bands": bands.make,
    "dynamics": dynamics.make,
    "kpoints": kpoints.make,
    "paper": paper.make,
}


def main() -> None:
    parser = page_parser("validation", __doc__, SECTIONS)
    parser.add_argument("--jobs", type=int, default=1, help="solves at a time, in the large sets")
    options = parser.parse_intermixed_args()
    page = Page("validation", trial=bool(options.only or options.set))
    folders = {name: section_folder(name) for name in SECTIONS}

    def make(name: str) -> None:
        if options.afresh:
            shutil.rmtree(folders[name], ignore_errors=True)
        runs = Runs(folders[name], options.potentials, options.set, options.only, options.jobs)
        SECTIONS[name](runs, page)

    run_sections(options.sections or list(SECTIONS), make)


if __name__ == "__main__":
    main()
