"""Make the planewave reference of an input, and print it as JSON in Hartree atomic units.

It needs Debian's abinit, abinit-data, cp2k-data and quantum-espresso.
"""

import json
from pathlib import Path

from benchmarks.command import plain_parser
from benchmarks.peers.codes import CODES, run_job
from benchmarks.peers.job import Job, RunError, read_case


def main() -> None:
    parser = plain_parser("peers", __doc__)
    parser.add_argument("case", type=Path, help="an input such as those in benchmarks/cases")
    parser.add_argument("--cutoff", type=float, required=True, help="in Ha")
    parser.add_argument("--bands", type=int, required=True)
    parser.add_argument("--code", choices=CODES, default="abinit")
    parser.add_argument("--ranks", type=int, default=2)
    options = parser.parse_args()
    try:
        job = Job(read_case(options.case), options.cutoff, options.bands, options.ranks)
        print(json.dumps(run_job(job, options.code)))
    except (RunError, FileNotFoundError) as error:
        raise SystemExit(str(error)) from error


if __name__ == "__main__":
    main()
