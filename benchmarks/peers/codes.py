"""Either planewave code, by its name."""

import tempfile
from pathlib import Path

from benchmarks.inputs import Table
from benchmarks.peers import abinit, espresso
from benchmarks.peers.job import Job

CODES = {"abinit": abinit.run, "qe": espresso.run}


def run_job(job: Job, code: str) -> Table:
    """Keys as in result.json, and `seconds`.

    With smearing, `top_band_margin` is the least height of the top band above the Fermi level.
    """
    with tempfile.TemporaryDirectory() as folder:
        return CODES[code](job, Path(folder))
