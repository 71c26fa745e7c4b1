"""Make the planewave references: cases/NAME.json beside each cases/NAME.toml.

Cases that have a reference are skipped: delete it to make it again. The cutoff rises until a step
changes the free energy by less than TOLERANCE.
"""

from pathlib import Path

import numpy as np

from benchmarks.command import chosen, plain_parser
from benchmarks.files import write_json
from benchmarks.inputs import Table, count_atoms, read_toml
from benchmarks.peers.codes import run_job
from benchmarks.peers.job import Job, read_case

FOLDER = Path(__file__).parent
TOLERANCE = 2e-5  # Ha/atom, of the last step; what remains after it is several times less
STEP_UP = 1.25  # the ratio of two cutoffs
# kT from the Fermi level to the highest band, at the least; hot matter is given more bands
EMPTY_MARGIN = 12
RESULT_KEYS = ("energy", "free_energy", "magnetization", "forces", "stress")


def solve(case: Table, code: str, cutoff: int, bands: int, tight: bool) -> Table:
    result = run_job(Job(case, cutoff, bands, tight=tight), code)
    print(f"  {cutoff} Ha, {bands} bands: {result['free_energy']:.8f}", flush=True)
    return result


def converge(case: Table, code: str, cutoff: int, bands: int) -> Table:
    """Add bands until the highest is empty, and then raise the cutoff."""
    temperature = case["model"].get("temperature")
    lower = round(cutoff / STEP_UP)
    result = solve(case, code, lower, bands, tight=False)
    while temperature and result["top_band_margin"] < EMPTY_MARGIN * temperature:
        bands += max(3, bands // 4)
        result = solve(case, code, lower, bands, tight=False)
    ladder = [[lower, result["free_energy"]]]
    while True:
        result = solve(case, code, cutoff, bands, tight=True)
        ladder.append([cutoff, result["free_energy"]])
        change = abs(ladder[-1][1] - ladder[-2][1]) / count_atoms(case)
        if change < TOLERANCE:
            break
        cutoff = round(cutoff * STEP_UP)
    planewave = {"code": code, "version": result["version"], "cutoff": cutoff, "bands": bands}
    planewave |= {"change_per_atom": float(f"{change:.1e}"), "free_energy_by_cutoff": ladder}
    if temperature:
        occupation = 1 / (1 + np.exp(result["top_band_margin"] / temperature))
        planewave["top_band_occupation"] = float(f"{occupation:.1e}")
    return {key: result[key] for key in RESULT_KEYS if key in result} | {"planewave": planewave}


def main() -> None:
    parser = plain_parser("fitting.references", __doc__)
    parser.add_argument("names", nargs="*", help="default: all")
    starts = read_toml(FOLDER / "planewaves.toml")
    for name in chosen(starts, parser.parse_args().names):
        path = FOLDER / "cases" / f"{name}.json"
        if not path.exists():
            print(name, flush=True)
            write_json(path, converge(read_case(path.with_suffix(".toml")), **starts[name]))


if __name__ == "__main__":
    main()
