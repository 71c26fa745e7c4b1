"""Make the planewave curves of the paper's figures: data/planewaves-NAME.json.

    python -m benchmarks.paper.planewaves [lih] [ceal] [lih-eos]

Cutoffs that a file already has are kept: delete it to make it again.
"""

import argparse
import json
from pathlib import Path

import numpy as np

from benchmarks.peer import run_job
from benchmarks.peers.job import Job, PeerError, Table, count_planewaves, read_case, write_json

DATA = Path(__file__).parent / "data"
CASES = Path(__file__).parents[1] / "cases"
CURVES = {  # code, and cutoffs in Ha for errors from 1e-1 to 1e-5 Ha/atom
    "lih": ("abinit", [10, 20, 30, 45, 65, 85, 110, 140, 180, 230]),
    "ceal": ("qe", [20, 30, 40, 50, 60, 70, 85, 100, 120]),
}
EOS_LENGTHS, EOS_CUTOFFS = np.linspace(4.0, 4.8, 9), (200, 85)  # bohr and Ha: the paper's


def converged(job: Job, code: str) -> Table:
    result = run_job(job, code)
    if not result["converged"]:
        raise PeerError(f"{code}: the SCF did not converge at {job.cutoff} Ha")
    return result


def make_curve(name: str) -> None:
    code, cutoffs = CURVES[name]
    case, reference = (
        read_case(CASES / f"{name}.toml"),
        json.loads((CASES / f"{name}.json").read_text()),
    )
    bands, path = reference["planewave"]["bands"], DATA / f"planewaves-{name}.json"
    points = json.loads(path.read_text())["points"] if path.exists() else []
    for cutoff in sorted(set(cutoffs) - {point["cutoff"] for point in points}):
        result = converged(Job(case, cutoff, bands), code)
        point = {"cutoff": cutoff, "planewaves": count_planewaves(case, cutoff)}
        points.append(point | {key: result[key] for key in ("energy", "free_energy")})
        print(name, points[-1], flush=True)
        curve = {
            "case": f"benchmarks/cases/{name}.toml",
            "code": code,
            "version": result["version"],
            "bands": bands,
            "note": "Ha for the cell; planewaves is the weighted mean over k; the case's .json has the limit",
            "points": sorted(points, key=lambda point: point["cutoff"]),
        }
        write_json(path, curve)


def make_eos() -> None:
    case, path, bands = read_case(CASES / "lih-eos.toml"), DATA / "planewaves-lih-eos.json", 2
    curves = json.loads(path.read_text())["curves"] if path.exists() else []
    for cutoff in sorted(set(EOS_CUTOFFS) - {curve["cutoff"] for curve in curves}):
        curve: Table = {"cutoff": cutoff, "planewaves": [], "free_energies": []}
        for length in EOS_LENGTHS:
            case["structure"]["cell"] = (length * np.eye(3)).tolist()
            result = converged(Job(case, cutoff, bands), "abinit")
            curve["planewaves"].append(count_planewaves(case, cutoff))
            curve["free_energies"].append(result["free_energy"])
            print("lih-eos", cutoff, f"{length:g}", result["free_energy"], flush=True)
        curves = sorted([*curves, curve], key=lambda each: -each["cutoff"])
        source = {
            "case": "benchmarks/cases/lih-eos.toml",
            "code": "abinit",
            "version": result["version"],
        }
        write_json(
            path,
            source | {"bands": bands, "lengths": EOS_LENGTHS.round(10).tolist(), "curves": curves},
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="default: all")
    for name in parser.parse_args().names or [*CURVES, "lih-eos"]:
        if name == "lih-eos":
            make_eos()
        else:
            make_curve(name)


if __name__ == "__main__":
    main()
