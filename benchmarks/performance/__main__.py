"""Remake the tables of docs/performance.md, and the README's table of speeds.

Start it without mpirun, on an idle machine. Each measurement is saved in measured.json, beside this
file, as it ends. It is used again until the product's code, the processor or pw.x changes. A trial,
with --only or --set, prints its tables and saves nothing.
"""

from collections.abc import Callable
from functools import partial

from benchmarks.command import page_parser, pw_program, run_sections
from benchmarks.page import Page
from benchmarks.peers.dojo import Peer
from benchmarks.peers.job import RunError
from benchmarks.performance import costs, hard, races, ranks
from benchmarks.performance.track import Track

SECTIONS: dict[str, Callable[[Track, Page], None]] = {
    **{group: partial(races.make, group) for group in races.GROUPS},
    "hard": hard.make,
    "moving": costs.make_moving,
    "settings": costs.make_settings,
    "kernels": ranks.make_kernels,
    "ranks": ranks.make_work,
}


def main() -> None:
    parser = page_parser("performance", __doc__, SECTIONS)
    parser.add_argument("--pw", type=pw_program, default="pw.x", help="Quantum ESPRESSO's pw.x")
    options = parser.parse_intermixed_args()
    page = Page("performance", trial=bool(options.only or options.set))
    peer = Peer(options.pw, options.potentials)
    track = Track(peer, options.set, options.only, options.afresh)
    try:
        page.write_words("machine", track.machine)
    except RunError as error:
        raise SystemExit(str(error)) from error
    run_sections(options.sections or list(SECTIONS), lambda name: SECTIONS[name](track, page))


if __name__ == "__main__":
    main()
