"""Make the survey's planewave references: cases/NAME.json beside each cases/NAME.toml.

    python -m benchmarks.survey.references [NAME ...] [--ladder]

Cases that have a reference are skipped: delete it to make it again. The cutoff rises until a step
changes the free energy by less than TOLERANCE. --ladder then also steps down, to find the cutoffs
that give 1e-3 and 1e-4 Ha/atom.
"""

import argparse
import json
import tomllib
from pathlib import Path

import numpy as np

from benchmarks.peer import run_job
from benchmarks.peers.job import Job, PeerError, Table, count_planewaves, read_case, write_json

FOLDER = Path(__file__).parent
TOLERANCE = 2e-5  # Ha/atom, of the last step; what remains after it is several times less
STEP_UP, STEP_DOWN = 1.25, 0.7  # ratios of cutoffs
# kT from the Fermi level to the highest band, at the least; hot matter is given more bands
EMPTY_MARGIN = 12
ACCURACIES = ("1e-3", "1e-4")
RESULT_KEYS = ("energy", "free_energy", "magnetization", "forces", "stress")


def solve(case: Table, code: str, cutoff: int, bands: int, tight: bool) -> Table:
    result = run_job(Job(case, cutoff, bands, tight=tight), code)
    if not result["converged"]:
        raise PeerError(f"the SCF did not converge at {cutoff} Ha")
    print(
        f"  {cutoff} Ha, {bands} bands: {result['free_energy']:.8f} in {result['seconds']} s",
        flush=True,
    )
    return result


def converge(case: Table, code: str, cutoff: int, bands: int) -> Table:
    """Add bands until the highest is empty, and then raise the cutoff."""
    atoms, temperature = len(case["structure"]["symbols"]), case["model"].get("temperature")
    lower = round(cutoff / STEP_UP)
    result = solve(case, code, lower, bands, tight=False)
    while temperature and result["top_band_margin"] < EMPTY_MARGIN * temperature:
        bands += max(3, bands // 4)
        result = solve(case, code, lower, bands, tight=False)
    ladder = [[lower, result["free_energy"]]]
    while True:
        result = solve(case, code, cutoff, bands, tight=True)
        ladder.append([cutoff, result["free_energy"]])
        change = abs(ladder[-1][1] - ladder[-2][1]) / atoms
        if change < TOLERANCE:
            break
        cutoff = round(cutoff * STEP_UP)
    planewave = {"code": code, "version": result["version"], "cutoff": cutoff, "bands": bands}
    planewave |= {"change_per_atom": float(f"{change:.1e}"), "free_energy_by_cutoff": ladder}
    if temperature:
        planewave["top_band_occupation"] = float(
            f"{1 / (1 + np.exp(result['top_band_margin'] / temperature)):.1e}"
        )
    return {key: result[key] for key in RESULT_KEYS if key in result} | {"planewave": planewave}


def extend_ladder(case: Table, reference: Table) -> None:
    """Add the cutoff and basis size for each accuracy, interpolating log(error) between the rungs
    around it."""
    planewave, atoms = reference["planewave"], len(case["structure"]["symbols"])
    ladder = planewave["free_energy_by_cutoff"]

    def error(free_energy: float) -> float:
        return max(abs(free_energy - reference["free_energy"]) / atoms, 1e-7)

    while error(ladder[0][1]) < max(map(float, ACCURACIES)):
        cutoff = round(ladder[0][0] * STEP_DOWN)
        ladder.insert(
            0,
            [
                cutoff,
                solve(case, planewave["code"], cutoff, planewave["bands"], False)["free_energy"],
            ],
        )
    for accuracy in ACCURACIES:
        last = max(
            i for i, (_, free_energy) in enumerate(ladder) if error(free_energy) >= float(accuracy)
        )
        (low, above), (high, below) = ladder[last : last + 2]
        cutoff = round(
            np.interp(np.log(float(accuracy)), np.log([error(below), error(above)]), [high, low]), 1
        )
        planewave[f"cutoff_for_{accuracy}"] = cutoff
        planewave[f"planewaves_for_{accuracy}"] = count_planewaves(case, cutoff)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="default: all")
    parser.add_argument("--ladder", action="store_true")
    options = parser.parse_args()
    starts = tomllib.loads((FOLDER / "planewaves.toml").read_text())
    for name in options.names or starts:
        print(name, flush=True)
        path = FOLDER / "cases" / f"{name}.json"
        case = read_case(path.with_suffix(".toml"))
        if not path.exists():
            write_json(path, converge(case, **starts[name]))
        if options.ladder:
            reference = json.loads(path.read_text())
            extend_ladder(case, reference)
            write_json(path, reference)


if __name__ == "__main__":
    main()
