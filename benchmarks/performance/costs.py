"""What moving atoms and some settings cost, against a plain run of the same case."""

from functools import partial

from benchmarks.inputs import CASES, Table, read_toml
from benchmarks.page import Page
from benchmarks.performance.track import QUICK, Track

_MOVING_CASE = "urea"
_STEPS = 3
_UNFINISHED = 3  # the exit status of a relaxation that runs out of steps
_SETTINGS = {
    "lobpcg": ('`eigensolver = "lobpcg"`', '`"auto"`', "(MgO)₃₂, at 1e-3"),
    "one-rank": ("One rank", "Two ranks", "54 atoms of LiH, at 1e-3"),
    "r2scan": ("r2SCAN", "PBE", "GaN"),
    "kpoints": ("`kpoints.accuracy = 1e-4`", "The grid that it chooses", "Cu"),
}


def _moving(track: Track, name: str) -> Table:
    case = track.dojo_case(name) | {"output": {"forces": True}}
    seconds = {"scf": track.run_warm(case)["seconds"]}
    for command, key in (("relax", "relaxation"), ("md", "dynamics")):
        result = track.run(case, (command, f"--steps={_STEPS}"), statuses=(0, _UNFINISHED))
        seconds[command] = round((result["seconds"] - seconds["scf"]) / result[key]["steps"], 2)
    return seconds


def make_moving(track: Track, page: Page) -> None:
    seconds = track.measured("moving", [_MOVING_CASE], partial(_moving, track))[_MOVING_CASE]
    rows = []
    for command in ("relax", "md"):
        share = seconds[command] / seconds["scf"]
        cells = [f"{seconds['scf']:.1f}", f"{seconds[command]:.1f}", f"{share:.2f}"]
        rows.append([f"`pufe {command}`", *cells])
    header = ["Command", "The first geometry (s)", "Each later one (s)", "Ratio"]
    page.write_table("moving", header, rows)


def _with_and_without(track: Track, setting: str) -> Table:
    if setting == "r2scan":
        plain = track.dojo_case("gan")
        changed = track.run_warm(plain | {"model": plain["model"] | {"xc": "r2scan"}})
    elif setting == "kpoints":
        plain = track.dojo_case("cu")
        changed = track.run_warm(plain | {"kpoints": {"accuracy": 1e-4}})
        plain["kpoints"] = {"grid": changed["input"]["kpoints"]["grid"]}
    elif setting == "lobpcg":
        plain = track.dojo_case("mgo-64") | QUICK
        changed = track.run_warm(plain | {"solver": {"eigensolver": "lobpcg"}})
    else:
        plain = read_toml(CASES / "lih-54.toml") | QUICK
        changed = track.run_warm(plain, ranks=1)
    return {"with": changed["seconds"], "without": track.run_warm(plain)["seconds"]}


def make_settings(track: Track, page: Page) -> None:
    rows = []
    measured = track.measured("settings", _SETTINGS, partial(_with_and_without, track))
    for name, seconds in measured.items():
        setting, plain, case = _SETTINGS[name]
        ratio = seconds["with"] / seconds["without"]
        times = {key: f"{seconds[key]:.1f}" for key in ("with", "without")}
        rows.append([case, setting, times["with"], plain, times["without"], f"{ratio:.1f}"])
    page.write_table(
        "settings", ["Case", "Setting", "Seconds", "Against", "Seconds", "Ratio"], rows
    )
