"""Quantum ESPRESSO on a case, with a folder of UPF files."""

import re
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.peers import espresso
from benchmarks.peers.job import Job, PeerError, Table

# bohr: there PseudoDojo's local potential is noise, which pw.x would integrate
_NOISE_BEYOND = {"Cu": 9.5}


def _valence(text: str) -> float:
    return float("".join(re.findall(r'z_valence="([^"]+)"|(\S+) +Z valence', text)[0]))


def _with_coulomb_tail(text: str, radius: float) -> str:
    """The UPF 2 file with -Z/r, in Rydberg, for its local potential beyond `radius`."""
    radii, local = (
        re.findall(rf"(?s)<{tag}\b[^>]*>(.*?)</{tag}>", text)[0] for tag in ("PP_R", "PP_LOCAL")
    )
    r, values = np.array(radii.split(), float), np.array(local.split(), float)
    values[r > radius] = -2 * _valence(text) / r[r > radius]
    return text.replace(local, "\n" + "".join(f"{value:.10E}\n" for value in values))


@dataclass(frozen=True)
class Peer:
    """`potentials` has a file for each element, whose name starts with the symbol. `dojo`: they are
    PseudoDojo's."""

    program: Path
    potentials: Path
    dojo: bool = True

    def potential(self, symbol: str) -> str:
        for path in sorted(self.potentials.iterdir()):
            if re.fullmatch(rf"(?i){symbol}([._-].*)?\.upf", path.name):
                text = path.read_text(encoding="latin-1")
                noisy = self.dojo and symbol in _NOISE_BEYOND
                return _with_coulomb_tail(text, _NOISE_BEYOND[symbol]) if noisy else text
        raise PeerError(f"{self.potentials} has no UPF file for {symbol}")

    def charges(self, case: Table) -> list[float]:
        """Each atom's valence charge."""
        symbols = case["structure"]["symbols"]
        by_element = {symbol: _valence(self.potential(symbol)) for symbol in set(symbols)}
        return [by_element[symbol] for symbol in symbols]

    def run(self, job: Job, options: espresso.Options, folder: Path | None = None) -> Table:
        """Starts from the case's own moments. Works in `folder`, or else in a temporary one."""
        structure, options = job.case["structure"], replace(options, program=self.program)
        if "magmoms" in structure:
            moment, charge = max(
                zip(map(abs, structure["magmoms"]), self.charges(job.case), strict=True)
            )
            options = replace(options, polarization=moment / charge)
        with tempfile.TemporaryDirectory() as temporary:
            folder = folder or Path(temporary)
            files = {symbol: folder / f"source-{symbol}.upf" for symbol in structure["symbols"]}
            for symbol, path in files.items():
                path.write_text(self.potential(symbol), encoding="latin-1")
            case = job.case | {"model": job.case["model"] | {"pseudopotentials": files}}
            result = espresso.run(replace(job, case=case), folder, options)
        if not result["converged"]:
            raise PeerError(f"{self.program} did not converge")
        return result
