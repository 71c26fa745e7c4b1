"""Make the planewave curves of the paper's figures: data/planewaves-lih.json and data/planewaves-ceal.json.

    python -m benchmarks.paper.planewaves [lih] [ceal]

Cutoffs that a file already has are kept: delete it to make it again.
"""

import argparse
import json
from pathlib import Path

from benchmarks.peer import run_job
from benchmarks.peers.job import Job, PeerError, count_planewaves, read_case, write_json

DATA = Path(__file__).parent / "data"
CASES = Path(__file__).parents[1] / "cases"
CURVES = {  # code, and cutoffs in Ha for errors from 1e-1 to 1e-5 Ha/atom
    "lih": ("abinit", [10, 20, 30, 45, 65, 85, 110, 140, 180, 230]),
    "ceal": ("qe", [20, 30, 40, 50, 60, 70, 85, 100, 120]),
}


def make_curve(name: str) -> None:
    code, cutoffs = CURVES[name]
    case, reference = read_case(CASES / f"{name}.toml"), json.loads((CASES / f"{name}.json").read_text())
    bands, path = reference["planewave"]["bands"], DATA / f"planewaves-{name}.json"
    points = json.loads(path.read_text())["points"] if path.exists() else []
    for cutoff in sorted(set(cutoffs) - {point["cutoff"] for point in points}):
        result = run_job(Job(case, cutoff, bands), code)
        if not result["converged"]:
            raise PeerError(f"{name}: the SCF did not converge at {cutoff} Ha")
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help="default: both")
    for name in parser.parse_args().names or CURVES:
        make_curve(name)


if __name__ == "__main__":
    main()
