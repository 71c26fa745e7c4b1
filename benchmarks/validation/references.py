"""Make the planewave references of a section of docs/validation.md anew.

The cutoffs are those that the stored references or the section's table of cases name. The sections
bands and paper need Debian's ABINIT and Quantum ESPRESSO, and the others --potentials. A reference
of the section builtin comes from python -m benchmarks.peers.
"""

import argparse

from benchmarks.command import chosen, dojo_folder, plain_parser, pw_program
from benchmarks.files import write_json
from benchmarks.peers.dojo import Peer
from benchmarks.peers.job import RunError
from benchmarks.validation import bands
from benchmarks.validation.dojo import references as dojo
from benchmarks.validation.dojo.report import SETS
from benchmarks.validation.lattice import references as lattice
from benchmarks.validation.paper import planewaves as paper


def _remake(options: argparse.Namespace) -> None:
    if options.section == "bands":
        for name in chosen(bands.TITLES, options.only):
            write_json(bands.reference_path(name), bands.remade_reference(name))
    elif options.section == "paper":
        for name in chosen(paper.NAMES, options.only):
            paper.remake(name)
    elif not options.potentials:
        raise SystemExit(f"{options.section} needs --potentials, with PseudoDojo's UPF files")
    elif options.section in SETS:
        dojo.remake(SETS[options.section], options.only, Peer(options.pw, options.potentials))
    else:
        lattice.remake(options.section, options.only, Peer(options.pw, options.potentials))


def main() -> None:
    parser = plain_parser("validation.references", __doc__)
    add = parser.add_argument
    add("section", choices=[*SETS, "phonons", "elastic", "bands", "paper"])
    add("--only", nargs="+", default=[], metavar="CASE")
    add("--potentials", type=dojo_folder, help="the UPF files of PseudoDojo's PBE table")
    add("--pw", type=pw_program, default="pw.x", help="the path of pw.x, with ph.x beside it")
    try:
        _remake(parser.parse_args())
    except RunError as error:
        raise SystemExit(str(error)) from error


if __name__ == "__main__":
    main()
