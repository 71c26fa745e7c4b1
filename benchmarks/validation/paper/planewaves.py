"""Make the planewave curves of the paper's figures, which are data/planewaves-NAME.json."""

import numpy as np

from benchmarks.files import write_json
from benchmarks.inputs import CASES, Table, read_json
from benchmarks.peers.codes import run_job
from benchmarks.peers.job import Job, count_planewaves, read_case
from benchmarks.validation.paper.bases import DATA

_CURVES = {  # the code, and cutoffs in Ha for errors from 1e-1 to 1e-5 Ha/atom
    "lih": ("abinit", [10, 20, 30, 45, 65, 85, 110, 140, 180, 230]),
    "ceal": ("qe", [20, 30, 40, 50, 60, 70, 85, 100, 120]),
}
NAMES = [*_CURVES, "lih-eos"]
EOS_LENGTHS = np.linspace(4.0, 4.8, 9)  # bohr
_EOS_CUTOFFS = (200, 85)  # Ha: the paper's
_NOTE = "Ha for the cell; planewaves is the weighted mean over k; the case's .json has the limit"


def remake(name: str) -> None:
    case = read_case(CASES / f"{name}.toml")
    data = _cutoff_curve(name, case) if name in _CURVES else _eos_curves(case)
    write_json(DATA / f"planewaves-{name}.json", {"case": f"benchmarks/cases/{name}.toml"} | data)


def _cutoff_curve(name: str, case: Table) -> Table:
    code, cutoffs = _CURVES[name]
    bands = read_json(CASES / f"{name}.json")["planewave"]["bands"]
    points = []
    for cutoff in cutoffs:
        result = run_job(Job(case, cutoff, bands), code)
        point = {"cutoff": cutoff, "planewaves": count_planewaves(case, cutoff)}
        points.append(point | {key: result[key] for key in ("energy", "free_energy")})
        print(name, points[-1], flush=True)
    source = {"code": code, "version": result["version"], "bands": bands}
    return source | {"note": _NOTE, "points": points}


def _eos_curves(case: Table) -> Table:
    bands = 2
    curves = []
    for cutoff in _EOS_CUTOFFS:
        curve: Table = {"cutoff": cutoff, "planewaves": [], "free_energies": []}
        for length in EOS_LENGTHS:
            case["structure"]["cell"] = (length * np.eye(3)).tolist()
            result = run_job(Job(case, cutoff, bands), "abinit")
            curve["planewaves"].append(count_planewaves(case, cutoff))
            curve["free_energies"].append(result["free_energy"])
            print("lih-eos", cutoff, f"{length:g}", result["free_energy"], flush=True)
        curves.append(curve)
    source = {"code": "abinit", "version": result["version"], "bands": bands}
    return source | {"lengths": EOS_LENGTHS.round(10).tolist(), "curves": curves}
