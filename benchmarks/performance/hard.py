"""Races with the built-in GTH potentials, with both codes within 1e-3 Ha/atom."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks.inputs import CASES, Table, energy_error, read_json
from benchmarks.page import Page
from benchmarks.peers import espresso
from benchmarks.peers.job import Job, read_case
from benchmarks.performance.track import QUICK, RANKS, Track, as_speed

_TITLES = {"mgo-pbe": "MgO", "ceal-kmesh": "CeAl", "si": "soft Si"}
_HEADER = [
    "Case",
    "QE's cutoff (Ha)",
    "QE (s)",
    "Its error (Ha/atom)",
    "Ours (s)",
    "Our error (Ha/atom)",
    "Speed",
]


def _race(track: Track, name: str) -> Table:
    case = read_case(CASES / f"{name}.toml")
    reference = read_json(CASES / f"{name}.json")
    settings = reference["planewave"]
    bands = settings.get("bands_for_1e-3", settings["bands"])
    job = Job(case, settings["cutoff_for_1e-3"], bands, RANKS, tight=False)
    ours = track.run_warm(case | QUICK)
    with tempfile.TemporaryDirectory() as folder:
        peer = espresso.run(job, Path(folder), espresso.Options(program=track.peer.program))
    race = {"cutoff": job.cutoff}
    for side, result in (("peer", peer), ("ours", ours)):
        error = energy_error(case, result, reference)
        race[side] = {"seconds": result["seconds"], "error": round(error, 8)}
    return race


def make(track: Track, page: Page) -> None:
    rows = []
    speeds = []
    for name, race in track.measured("hard", _TITLES, partial(_race, track)).items():
        row = [_TITLES[name], race["cutoff"]]
        for side in ("peer", "ours"):
            row += [f"{race[side]['seconds']:.1f}", f"{race[side]['error']:+.1e}"]
        speed = as_speed(race["peer"]["seconds"] / race["ours"]["seconds"])
        rows.append([*row, speed])
        speeds.append(f"{_TITLES[name]} {speed}")
    page.write_table("hard", _HEADER, rows)
    page.write_words("hard", ", ".join(speeds), in_readme=True)
