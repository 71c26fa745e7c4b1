"""Make the planewave references of a set of checks."""

import json
from collections.abc import Sequence
from math import ceil

from benchmarks.command import chosen
from benchmarks.files import write_text
from benchmarks.inputs import Table, energy_error, read_json
from benchmarks.peers.dojo import Peer
from benchmarks.peers.espresso import Options
from benchmarks.peers.job import Job
from benchmarks.validation.dojo.checks import ByRun, Checks

_EMPTY_BANDS = 4  # at first, and as many more at each retry
_MARGIN = 11  # kT from the Fermi level to the highest band, whose occupation is then 2e-5


def _reference(
    case: Table, cutoff: float, tolerance: float, peer: Peer, fewest_bands: int
) -> Table:
    temperature = case["model"].get("temperature", 0)
    charges = peer.charges(case)
    bands = ceil(sum(charges[symbol] for symbol in case["structure"]["symbols"]) / 2)
    if temperature:
        bands = max(fewest_bands, bands + _EMPTY_BANDS)
    while True:
        result = peer.run(Job(case, cutoff, bands), Options(tolerance=tolerance))
        if not temperature or result["top_band_margin"] >= _MARGIN * temperature:
            break
        bands += _EMPTY_BANDS
    settings = {"code": f"qe {result['version']}", "cutoff": cutoff, "bands": bands}
    return settings | {key: result[key] for key in ("free_energy", *case["output"])}


def _save(checks: Checks, references: ByRun) -> None:
    """As JSON with one line a run."""
    notes = read_json(checks.reference_path)
    del notes["runs"]
    head = "".join(f' "{key}": {json.dumps(note)},\n' for key, note in notes.items())
    lines = ",\n".join(f'  "{run}": {json.dumps(each)}' for run, each in references.items())
    write_text(checks.reference_path, f'{{\n{head} "runs": {{\n{lines}\n }}\n}}\n')


def remake(checks: Checks, only: Sequence[str], peer: Peer) -> None:
    references = checks.references()
    for name in chosen(checks.rows, only):
        cutoff = checks.rows[name]["cutoff"]
        for run, case in checks.cases([name]).items():
            old = references.get(run, {})
            new = _reference(case, cutoff, checks.peer_tolerance, peer, old.get("bands", 0))
            change = f"moved by {energy_error(case, new, old):+.1e} Ha/atom" if old else "new"
            print(f"{run:14} {new['free_energy']:.9f} Ha, {change}", flush=True)
            references[run] = new
            _save(checks, references)
