"""ABINIT's formats: GTH (pspcod 2), HGH (3 and 10) and psp8 (8)."""

import re

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.potentials.formats.analytic import MAX_TERMS, checked_potential, read_channels
from pufe_mpi.potentials.formats.parsing import (
    MAX_L,
    MAX_POINTS,
    MAX_PROJECTORS,
    Damaged,
    Rows,
    require_element,
    to_count,
    unsupported,
)
from pufe_mpi.potentials.formats.tabulated import ProjectorTables, Tables, tabulated_potential
from pufe_mpi.potentials.gth import GthParameters, coupling_from_diagonal
from pufe_mpi.potentials.pseudopotential import Pseudopotential
from pufe_mpi.reading.elements import SYMBOLS
from pufe_mpi.xc.names import functional_of_abinit

# A title, "zatom zion ..." and "pspcod pspxc lmax lloc mmax ..."
_HEADER = re.compile(
    r"[^\n]*\n[ \t]*\d\S*[ \t,]+[\d.]\S*[^\n]*\n[ \t]*(\d{1,2})(?:[ \t,]+-?\d+){4}"
)
_OTHER_FORMATS = {
    1: "the Troullier-Martins table format",
    4: "Teter's extended norm-conserving format",
    5: "the Phoney format",
    6: "the FHI format",
    7: "a PAW dataset",
    12: "the HGH format with a core charge",
}


def is_abinit(text: str) -> bool:
    header = _HEADER.match(text)
    return header is not None and 1 <= int(header[1]) <= 17


def read_abinit(text: str, symbol: str, name: str) -> Pseudopotential:
    rows = Rows(text.partition("\n")[2])
    nucleus, charge = rows.numbers(2, "zatom and zion")
    code, ixc, lmax, lloc, points = map(int, rows.numbers(5, "the pspcod line"))
    element = to_count(max(round(nucleus), 1), "zatom", len(SYMBOLS) - 1)
    require_element(SYMBOLS[element], symbol)
    if code not in (2, 3, 8, 10):
        raise unsupported(f"{_OTHER_FORMATS.get(code, 'this format')} (ABINIT's pspcod {code})")
    functional = functional_of_abinit(ixc)
    if code != 8:
        parameters = _gth_parameters(rows, code, lmax, symbol, charge, functional)
        return checked_potential(parameters, name)
    points = to_count(points, "mmax", MAX_POINTS, smallest=2)
    lmax = to_count(lmax, "lmax", 5)
    lloc = to_count(lloc, "lloc", 99)
    r, local, scalar, relativistic, core = _psp8_tables(rows, lmax, lloc, points)
    tables = Tables(
        symbol, charge, r, local, scalar, core, functional, _oncv_electrons(text), relativistic
    )
    return tabulated_potential(tables, name)


def _gth_parameters(
    rows: Rows, code: int, lmax: int, symbol: str, charge: float, functional: str | None
) -> GthParameters:
    channels: list[tuple[float, Array]] = []
    terms = None
    if code == 10:
        local_width, coefficients = rows.counted("the local part", MAX_TERMS)
        channels, terms = read_channels(rows, rows.count("nnonloc", MAX_TERMS), spin_orbit=True)
    else:
        local_width, *coefficients = rows.numbers(5, "the local part")
    if code == 2:
        for l, size in enumerate((2, 1)):
            width, *diagonal = rows.numbers(1 + size, f"the projectors of l = {l}")
            channels.append((width, np.diag(diagonal)))
    if code == 3:
        terms = {}
        for l in range(to_count(lmax, "lmax", MAX_L) + 1):
            width, *diagonal = rows.numbers(4, f"the projectors of l = {l}")
            channels.append((width, coupling_from_diagonal(l, diagonal)))
            if l > 0:
                diagonal = rows.numbers(3, f"the spin-orbit terms of l = {l}")
                terms[l] = (width, coupling_from_diagonal(l, diagonal))
    if channels and channels[-1][1].any():
        rows.check_last_number()
    return GthParameters(
        symbol, charge, local_width, coefficients, channels, functional, spin_orbit=terms
    )


def _psp8_tables(
    rows: Rows, lmax: int, lloc: int, points: int
) -> tuple[Array, Array, ProjectorTables, ProjectorTables | None, Array | None]:
    """r, the local potential, the scalar and the relativistic projectors, and the core density."""
    core_radius, has_core = rows.numbers(2, "rchrg and fchrg")
    counts = [to_count(n, "nproj", MAX_PROJECTORS) for n in rows.numbers(lmax + 1, "nproj")]
    extension = rows.count("extension_switch", 3)
    spin_orbit_counts = rows.numbers(lmax, "nprojso") if extension >= 2 and lmax else []
    grids = []

    def block(columns: int, what: str) -> Array:
        table = rows.table(points, 2 + columns, what)
        grids.append(table[:, 1])
        numbered = np.array_equal(table[:, 0], np.arange(1, points + 1))
        if not (numbered and np.allclose(grids[-1], grids[0])):
            raise Damaged(f"{what} has rows that are missing, out of order or on another grid")
        return table[:, 2:].T

    def heading(l: int, count: int, what: str) -> list[float]:
        label, *energies = rows.numbers(1 + count, what)
        if label != l:
            raise Damaged(f"{what} should start with {l}, not {label:g}")
        return energies

    momenta = []
    energies = []
    projectors = []
    for l in sorted({*range(lmax + 1), lloc}):
        if l == lloc:
            heading(l, 0, "the local potential")
            local = block(1, "the local potential")[0]
        elif counts[l]:
            momenta += [l] * counts[l]
            energies += heading(l, counts[l], f"the block of l = {l}")
            projectors += list(block(counts[l], f"the block of l = {l}"))
    scalar = ProjectorTables(
        momenta.copy(), np.reshape(projectors, (-1, points)), np.diag(energies)
    )
    # what came before is the whole scalar-relativistic part
    for l, number in enumerate(spin_orbit_counts, 1):
        if count := to_count(number, "nprojso", MAX_PROJECTORS):
            momenta += [l] * count
            energies += heading(l, count, f"the spin-orbit block of l = {l}")
            projectors += list(block(count, f"the spin-orbit block of l = {l}"))
    k = np.diag(energies) * (np.arange(len(energies)) >= len(scalar.momenta))
    both = ProjectorTables(momenta, np.reshape(projectors, (-1, points)), np.diag(energies) - k, k)
    r = grids[0]
    core = None
    if has_core > 0:
        core = block(2, "the core charge")[0] * (r <= core_radius + 1e-8) / (4 * np.pi)
    if extension in (1, 3):
        block(1, "the valence density")
    rows.check_last_number()
    return r, local, scalar, both if extension >= 2 else None, core


def _oncv_electrons(text: str) -> list[float]:
    """Valence electrons by l, from the input that ONCVPSP appends; none if it cannot be read."""
    rows = Rows(re.sub(r"#.*", "", text.partition("<INPUT>")[2]))
    electrons = [0.0] * (MAX_L + 1)
    try:
        _, core, valence = Rows(" ".join(rows.words("atsym")[1:])).numbers(3, "z, nc and nv")
        rows.table(to_count(core, "nc", 30), 3, "the core")
        for _, l, occupation in rows.table(to_count(valence, "nv", 30), 3, "the valence"):
            electrons[to_count(l, "l", MAX_L)] += occupation
    except Damaged:
        return []
    return electrons
