"""Make the planewave references of a set of checks."""

from math import ceil

from benchmarks.everyday.checks import Checks, energy_error, write_runs
from benchmarks.everyday.crystals import DATA
from benchmarks.everyday.planewaves import Peer
from benchmarks.peers.espresso import Options
from benchmarks.peers.job import Job, Table

_EMPTY_BANDS = 4  # at first, and more at each retry
_MARGIN = 11  # kT from the Fermi level to the highest band, whose occupation is then 2e-5
_ABOUT = {
    "potentials": "PseudoDojo, PBE, scalar-relativistic; copper's local potential is -Z/r beyond 9.5 bohr",
    "units": "Hartree atomic units; the density's cutoff is four times the orbitals'",
}


def _reference(
    case: Table, cutoff: float, tolerance: float, peer: Peer, fewest_bands: int
) -> Table:
    temperature = case["model"].get("temperature", 0)
    bands = max(
        fewest_bands, ceil(sum(peer.charges(case)) / 2) + (_EMPTY_BANDS if temperature else 0)
    )
    while True:
        result = peer.run(Job(case, cutoff, bands), Options(tolerance=tolerance))
        if not temperature or result["top_band_margin"] >= _MARGIN * temperature:
            break
        bands += _EMPTY_BANDS
    asked = {key: result[key] for key, wanted in case["output"].items() if wanted}
    return {
        "code": f"qe {result['version']}",
        "cutoff": cutoff,
        "bands": bands,
        "free_energy": result["free_energy"],
    } | asked


def make(checks: Checks, names: list[str], peer: Peer, afresh: bool) -> None:
    """Makes the references that these rows lack at their cutoffs. `afresh` replaces the others
    too."""
    runs = checks.references()
    for name in names:
        row, bands = checks.rows[name], {}  # by the atoms, what the row's last run needed
        for run, case in checks.cases(name, row).items():
            old, atoms = runs.get(run, {}), tuple(case["structure"]["symbols"])
            if afresh or old.get("cutoff") != row["cutoff"]:
                new = _reference(
                    case,
                    row["cutoff"],
                    checks.peer_tolerance,
                    peer,
                    old.get("bands", bands.get(atoms, 0)),
                )
                change = f"moved by {energy_error(case, new, old):+.1e} Ha/atom" if old else "new"
                print(f"{run:14} {new['free_energy']:.9f} Ha, {change}", flush=True)
                runs[run], bands[atoms] = new, new["bands"]
                write_runs(DATA / f"{checks.name}.json", _ABOUT, runs)
