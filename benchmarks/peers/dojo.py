"""Quantum ESPRESSO with PseudoDojo's potentials."""

import re
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.inputs import Table
from benchmarks.peers import espresso
from benchmarks.peers.job import Job, RunError

# bohr: there PseudoDojo's local potential is noise, which pw.x would integrate
_NOISE_BEYOND = {"Cu": 9.5}


def _valence(text: str) -> float:
    return float(re.findall(r'z_valence="([^"]+)"', text)[0])


def _section(tag: str, text: str) -> str:
    return re.findall(rf"(?s)<{tag}\b[^>]*>(.*?)</{tag}>", text)[0]


def _with_coulomb_tail(text: str, radius: float) -> str:
    """The UPF 2 file with -Z/r, in Rydberg, for its local potential beyond `radius`."""
    local = _section("PP_LOCAL", text)
    r = np.array(_section("PP_R", text).split(), float)
    values = np.array(local.split(), float)
    values[r > radius] = -2 * _valence(text) / r[r > radius]
    return text.replace(local, "\n" + "".join(f"{value:.10E}\n" for value in values))


@dataclass(frozen=True)
class Peer:
    """`potentials` has a UPF file for each element, whose name starts with the symbol."""

    program: Path
    potentials: Path

    def potential(self, symbol: str) -> str:
        for path in sorted(self.potentials.iterdir()):
            if re.fullmatch(rf"(?i){symbol}([._-].*)?\.upf", path.name):
                text = path.read_text(encoding="latin-1")
                if symbol in _NOISE_BEYOND:
                    return _with_coulomb_tail(text, _NOISE_BEYOND[symbol])
                return text
        raise RunError(f"{self.potentials} has no UPF file for {symbol}")

    def charges(self, case: Table) -> dict[str, float]:
        """Each element's valence charge."""
        elements = set(case["structure"]["symbols"])
        return {symbol: _valence(self.potential(symbol)) for symbol in elements}

    def run(self, job: Job, options: espresso.Options, folder: Path | None = None) -> Table:
        """Starts from the case's own moments. Works in `folder`, or else in a temporary one."""
        charges = self.charges(job.case)
        options = replace(options, program=self.program, charges=charges)
        with tempfile.TemporaryDirectory() as temporary:
            folder = folder or Path(temporary)
            files = {symbol: folder / f"source-{symbol}.upf" for symbol in charges}
            for symbol, path in files.items():
                path.write_text(self.potential(symbol), encoding="latin-1")
            case = job.case | {"model": job.case["model"] | {"pseudopotentials": files}}
            return espresso.run(replace(job, case=case), folder, options)
