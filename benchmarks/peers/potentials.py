"""The built-in potentials in the peers' formats.

The parameters come from Debian's abinit-data and cp2k-data and not from the product, so that a
reference also checks the product's tables.
"""

import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from math import erf, exp, gamma, pi, sqrt
from pathlib import Path

from ase.data import atomic_numbers

from benchmarks.inputs import Table
from benchmarks.peers.job import RunError, words

HGH_FOLDER = Path("/usr/share/abinit/psp")
GTH_TABLE = Path("/usr/share/cp2k/GTH_POTENTIALS")
# h12/h22, h13/h33 and h23/h33 for l = 0..3: Hartwigsen, Goedecker and Hutter, PRB 58, 3641.
OFF_DIAGONAL = [
    (-sqrt(3 / 5) / 2, sqrt(5 / 21) / 2, -sqrt(100 / 63) / 2),
    (-sqrt(5 / 7) / 2, sqrt(35 / 11) / 6, -14 / 6 / sqrt(11)),
    (-sqrt(7 / 9) / 2, sqrt(63 / 143) / 2, -9 / sqrt(143)),
    (0, 0, 0),
]
# out to 10 bohr, where Quantum ESPRESSO ends its radial integrals
UPF_STEP = 0.01
UPF_POINTS = 1001
PROJECTOR_REACH = 8.0  # in units of r_l: the Gaussian has fallen to 1e-14
GUESS_RADIUS = 1.5  # bohr, of the Gaussian starting density


@dataclass(frozen=True)
class Gth:
    """A dual-space Gaussian potential; channels[l] is (r_l, rows of the upper triangle of h)."""

    symbol: str
    charge: int
    r_loc: float
    local: list[float]
    channels: list[tuple[float, list[list[float]]]]


def read_hgh_lda(symbol: str, charge: int) -> Gth:
    """From the LDA table of Hartwigsen, Goedecker and Hutter (1998)."""
    path = HGH_FOLDER / f"{atomic_numbers[symbol]}{symbol.lower()}.{charge}.hgh"
    lines = [line.split() for line in path.read_text().splitlines()]
    r_loc, *local = map(float, lines[3][:5])
    channels = []
    for l in range(int(lines[2][2]) + 1):
        r, h11, h22, h33 = map(float, lines[4 if l == 0 else 3 + 2 * l][:4])
        f12, f13, f23 = OFF_DIAGONAL[l]
        n = 3 if h33 else 2 if h22 else 1 if h11 else 0
        rows = [[h11, f12 * h22, f13 * h33], [h22, f23 * h33], [h33]]
        channels.append((r, [row[: n - i] for i, row in enumerate(rows[:n])]))
    return Gth(symbol, charge, r_loc, local, channels if any(h for _, h in channels) else [])


def read_gth_pbe(symbol: str, charge: int) -> Gth:
    """From the PBE table of Krack (2005)."""
    entry = re.search(rf"^{symbol} GTH-PBE-q{charge}\b.*\n.*\n([^#]*)", GTH_TABLE.read_text(), re.M)
    if not entry:
        raise RunError(f"{GTH_TABLE} has no {symbol} GTH-PBE-q{charge}")
    numbers = iter(entry[1].split())

    def take(count: float) -> list[float]:
        return [float(next(numbers)) for _ in range(int(count))]

    r_loc, n = take(2)
    local, channels = take(n), []
    for _ in range(int(next(numbers))):
        r, n = take(2)
        channels.append((r, [take(n - i) for i in range(int(n))]))
    return Gth(symbol, charge, r_loc, local, channels)


def abinit_text(gth: Gth) -> str:
    """ABINIT's format 10, with no spin-orbit part."""
    channels = gth.channels or [(0.5, [])]
    lines = [
        gth.symbol,
        f"{atomic_numbers[gth.symbol]} {gth.charge} 0",
        f"10 1 {len(channels) - 1} 0 2001 0",
    ]
    lines += [words([gth.r_loc, len(gth.local), gth.local]), str(len(channels))]
    for l, (r, h) in enumerate(channels):
        lines += [words([r, len(h), h[:1]]), *map(words, h[1:])]
        lines += [words([0.0] * len(row)) for row in h if l > 0]
    return "\n".join(lines) + "\n"


def upf_text(gth: Gth) -> str:
    """Tabulated as UPF 2, in Rydberg: Quantum ESPRESSO 6.7 misreads f projectors in GTH files."""
    grid = [UPF_STEP * i for i in range(UPF_POINTS)]
    channels = gth.channels

    def table(tag: str, values: list[float], attributes: str = "") -> list[str]:
        rows = [words(f"{v:.12e}" for v in values[i : i + 4]) for i in range(0, len(values), 4)]
        return [
            f'<{tag} type="real" size="{len(values)}" columns="4" {attributes}>',
            *rows,
            f"</{tag}>",
        ]

    def v_local(r: float) -> float:
        x = (r / gth.r_loc) ** 2
        polynomial = sum(c * x**i for i, c in enumerate(gth.local))
        return -gth.charge * erf(sqrt(x / 2)) / r + exp(-x / 2) * polynomial

    def r_times_projector(l: int, i: int, r: float) -> float:
        r_l = channels[l][0]
        power = l + 2 * i + 1.5
        norm = sqrt(2 / gamma(power)) / r_l**power
        return norm * r ** (l + 2 * i + 1) * exp(-((r / r_l) ** 2) / 2)

    betas = [(l, i) for l, (_, h) in enumerate(channels) for i in range(len(h))]
    lines = [
        '<UPF version="2.0.1">\n<PP_INFO>\n</PP_INFO>',
        f'<PP_HEADER element="{gth.symbol}" pseudo_type="NC" relativistic="scalar"',
        'is_ultrasoft="F" is_paw="F" is_coulomb="F" has_so="F" has_wfc="F" has_gipaw="F"',
        'core_correction="F" functional="PZ"',
        f'z_valence="{gth.charge}" l_max="{max(len(channels) - 1, 0)}" l_local="-1"',
        f'mesh_size="{UPF_POINTS}" number_of_wfc="0" number_of_proj="{len(betas)}"/>',
        "<PP_MESH>",
        *table("PP_R", grid),
        *table("PP_RAB", [UPF_STEP] * UPF_POINTS),
        "</PP_MESH>",
        *table("PP_LOCAL", [2 * v_local(max(r, 1e-9)) for r in grid]),
        "<PP_NONLOCAL>",
    ]
    for n, (l, i) in enumerate(betas, 1):
        # odd, for Simpson
        end = min(2 * round(PROJECTOR_REACH * channels[l][0] / UPF_STEP / 2) + 1, UPF_POINTS)
        attributes = f'index="{n}" angular_momentum="{l}" cutoff_radius_index="{end}"'
        lines += table(f"PP_BETA.{n}", [r_times_projector(l, i, r) for r in grid], attributes)
    if betas:
        h = [
            2 * channels[l][1][min(i, j)][abs(i - j)] if l == m else 0
            for l, i in betas
            for m, j in betas
        ]
        lines += table("PP_DIJ", h)
    guess = [
        4 * gth.charge * r * r * exp(-((r / GUESS_RADIUS) ** 2)) / sqrt(pi) / GUESS_RADIUS**3
        for r in grid
    ]
    lines += ["</PP_NONLOCAL>\n<PP_PSWFC>\n</PP_PSWFC>", *table("PP_RHOATOM", guess), "</UPF>"]
    return "\n".join(lines) + "\n"


def write_potentials(
    case: Table, folder: Path, as_text: Callable[[Gth], str], suffix: str
) -> dict[str, str]:
    """Put the case's potentials into the folder; return their file names by element."""
    names = {}
    for symbol, source in case["model"]["pseudopotentials"].items():
        if isinstance(source, Path):
            names[symbol] = symbol + source.suffix
            shutil.copyfile(source, folder / names[symbol])
        elif match := re.fullmatch(r"(hgh-lda|gth-pbe)-q(\d+)", source):
            read = read_hgh_lda if match[1] == "hgh-lda" else read_gth_pbe
            names[symbol] = symbol + suffix
            (folder / names[symbol]).write_text(as_text(read(symbol, int(match[2]))))
        else:
            raise RunError(f"{source} is neither a built-in potential nor a file")
    return names
