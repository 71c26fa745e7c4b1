"""Run an input file with a planewave code and print the result as JSON, in Hartree atomic units.

    python -m benchmarks.peer CASE.toml --cutoff HARTREE [--code abinit|qe] [--bands N] [--ranks N] [--tight]

Needs Debian's abinit, abinit-data, cp2k-data and quantum-espresso. --tight converges the SCF far
enough for a reference and adds forces and stress; without it the SCF stops at 1e-7 Ha/atom, which
is how the peers are timed.
"""

import argparse
import json
import tempfile
from pathlib import Path

from benchmarks.peers import abinit, espresso
from benchmarks.peers.job import Job, PeerError, Table, read_case

CODES = {"abinit": abinit.run, "qe": espresso.run}


def run_job(job: Job, code: str) -> Table:
    """Run in a scratch folder."""
    with tempfile.TemporaryDirectory() as folder:
        return CODES[code](job, Path(folder))


def run_peer(
    case_path: Path, code: str, cutoff: float, bands: int, ranks: int = 1, tight: bool = False
) -> Table:
    """Keys as in result.json, and `seconds`; with smearing, `top_band_margin` is (highest band -
    Fermi level)."""
    return run_job(Job(read_case(Path(case_path)), cutoff, bands, ranks, tight), code)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("case", type=Path)
    parser.add_argument("--cutoff", type=float, required=True, help="Ha")
    parser.add_argument("--code", choices=CODES, default="abinit")
    parser.add_argument("--bands", type=int, help="default: as in the .json beside the case")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--tight", action="store_true")
    options = parser.parse_args()
    try:
        bands = (
            options.bands
            or json.loads(options.case.with_suffix(".json").read_text())["planewave"]["bands"]
        )
        print(
            json.dumps(
                run_peer(
                    options.case, options.code, options.cutoff, bands, options.ranks, options.tight
                )
            )
        )
    except (PeerError, FileNotFoundError) as error:
        raise SystemExit(str(error)) from error


if __name__ == "__main__":
    main()
