"""Our whole process against Quantum ESPRESSO's, with PseudoDojo's potentials."""

from functools import partial
from statistics import median

from benchmarks.inputs import Table, count_atoms, energy_error, largest_error, read_toml
from benchmarks.page import Page
from benchmarks.peers.espresso import Options
from benchmarks.peers.job import Job
from benchmarks.performance.track import FOLDER, QUICK, RANKS, Track, as_speed

ROWS = read_toml(FOLDER / "races.toml")
GROUPS = {
    "frames": "Strained and displaced, with no symmetry",
    "crystals": "Perfect crystals",
    "large": "A slab, and disordered cells at Γ",
}
_PEER_TOLERANCE = 1e-8  # Ha/atom: about where its users stop for forces and stress
_HEADER = [
    "Case",
    "Atoms",
    "QE (s)",
    "Default (s)",
    "Speed",
    "MB a rank",
    "At 1e-3 (s)",
    "Speed",
    "MB a rank",
]
_ERROR_HEADER = ["Case", "Free energy (Ha/atom)", "Forces (Ha/bohr)", "Stress (Ha/bohr³)"]
_SIDES = ("default", "quick", "peer")


def _figures(case: Table, result: Table, reference: Table | None) -> Table:
    figures = {key: result[key] for key in ("seconds", "peak_memory_mb") if key in result}
    if reference:
        errors = [abs(energy_error(case, result, reference))]
        errors += [largest_error(key, result, reference) for key in ("forces", "stress")]
        figures["errors"] = [round(error, 10) for error in errors]
    return figures


def _race(track: Track, name: str) -> Table:
    row = ROWS[name]
    case = track.dojo_case(name)
    job = Job(case, row["cutoff"], None, RANKS, tight=False)
    options = Options(tolerance=_PEER_TOLERANCE, electrons=row.get("electrons", ""))
    results = {
        "quick": track.run_warm(case | QUICK),
        "default": track.run_warm(case),
        "peer": track.peer.run(job, options),
    }
    figures = {side: _figures(case, results[side], row.get("reference")) for side in _SIDES}
    return figures | {"atoms": count_atoms(case)}


def _speed(race: Table, side: str) -> float:
    return race["peer"]["seconds"] / race[side]["seconds"]


def _names(group: str) -> list[str]:
    return [name for name, row in ROWS.items() if row["group"] == group]


def _time_row(name: str, race: Table) -> list[object]:
    row = [ROWS[name]["title"], race["atoms"], f"{race['peer']['seconds']:.1f}"]
    for side in ("default", "quick"):
        seconds = race[side]["seconds"]
        memory = race[side]["peak_memory_mb"]
        row += [f"{seconds:.1f}", as_speed(_speed(race, side)), f"{memory:.0f}"]
    return row


def _error_row(name: str, race: Table) -> list[str]:
    by_quantity = zip(*(race[side]["errors"] for side in _SIDES), strict=True)
    cells = [" / ".join(f"{error:.0e}" for error in errors) for errors in by_quantity]
    return [ROWS[name]["title"], *cells]


def _write_headline(saved: Table, page: Page) -> None:
    """With each group that has been measured whole."""
    rows = []
    for group, title in GROUPS.items():
        if not saved.get(group, {}).keys() >= set(_names(group)):
            continue
        races = {name: saved[group][name] for name in _names(group)}
        speeds = {name: _speed(race, "default") for name, race in races.items()}
        slowest_first = sorted(speeds, key=speeds.__getitem__)
        each = ", ".join(
            f"{ROWS[name]['title']} {as_speed(speeds[name])}" for name in slowest_first
        )
        quick = median(_speed(race, "quick") for race in races.values())
        rows.append([title, each, as_speed(median(speeds.values())), as_speed(quick)])
    header = ["Cells", "At the default accuracy", "Median", "Median at 1e-3"]
    page.write_table("speeds", header, rows, in_readme=True)


def make(group: str, track: Track, page: Page) -> None:
    races = track.measured(group, _names(group), partial(_race, track))
    page.write_table(group, _HEADER, [_time_row(name, race) for name, race in races.items()])
    errors = [_error_row(name, race) for name, race in races.items() if "errors" in race["peer"]]
    if errors:
        page.write_table(f"{group}-errors", _ERROR_HEADER, errors)
    if not page.trial:
        _write_headline(track.saved(), page)
