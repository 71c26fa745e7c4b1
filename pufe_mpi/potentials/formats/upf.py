"""Quantum ESPRESSO's UPF, versions 1 and 2.

Files in use are often not well-formed XML (a bare &, Fortran input in the header), so no XML parser
is used.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.potentials.formats.parsing import (
    MAX_L,
    MAX_POINTS,
    MAX_PROJECTORS,
    Damaged,
    Rows,
    require_element,
    to_count,
    to_numbers,
    unsupported,
)
from pufe_mpi.potentials.formats.relativistic import (
    averaged_orbitals,
    averaged_projectors,
    with_l_dot_s,
)
from pufe_mpi.potentials.formats.tabulated import (
    OrbitalTable,
    ProjectorTables,
    Tables,
    tabulated_potential,
)
from pufe_mpi.potentials.pseudopotential import Pseudopotential
from pufe_mpi.xc.names import functional_of_label

_RYDBERG = 0.5  # Ha
_ATTRIBUTE = re.compile(r"""\b(\w+)\s*=\s*("[^"]*"|'[^']*')""")
_AVERAGED = (
    "fully relativistic; its projectors are averaged over j as in Quantum ESPRESSO, "
    "since spin_orbit is off"
)
_SCALAR_PART = (
    "fully relativistic; its L·S term is left out, since spin_orbit is off "
    "(Quantum ESPRESSO cannot average it)"
)
_KINDS = {
    "US": "an ultrasoft potential",
    "USPP": "an ultrasoft potential",
    "PAW": "a PAW dataset",
    "1/R": "a bare Coulomb potential",
}


@dataclass(frozen=True)
class _Section:
    tag: str
    attributes: dict[str, str]
    body: str

    def text(self, key: str) -> str:
        if key not in self.attributes:
            raise Damaged(f"{self.tag} has no {key}")
        return self.attributes[key]

    def number(self, key: str) -> float:
        return Rows(self.text(key)).numbers(1, key)[0]

    def flag(self, key: str) -> bool:
        return _logical(self.attributes.get(key) or "F", key)


@dataclass(frozen=True)
class _Mesh:
    """As in Quantum ESPRESSO, only the first `points` numbers of a table count.

    A table may be longer, if its size is among those `written` in the file.
    """

    points: int
    written: tuple[int, ...] = ()

    def table(self, section: _Section, shorter_size: int | None = None) -> Array:
        longer = [size for size in self.written if size > self.points]
        return _table(section, self.points, shorter_size, *longer)[: self.points]


@dataclass(frozen=True)
class _Contents:
    """What the two versions write differently, in the file's units."""

    charge: float
    functional: str
    mesh: _Mesh
    has_core: bool
    momenta: list[int]
    projectors: list[Array]  # each may stop before the grid does
    coupling: Array
    occupations: list[list[float]]  # l and electrons of each orbital
    orbitals: list[OrbitalTable]
    # of the projectors and of the orbitals, if it is fully relativistic
    j: tuple[list[float], list[float]] | None


def is_upf(text: str) -> bool:
    return any(tag in text for tag in ("<UPF", "<PP_INFO", "<PP_HEADER"))


def read_upf(text: str, symbol: str, name: str) -> Pseudopotential:
    notes, closing, rest = text.partition("</PP_INFO>")
    body = rest if closing and "<PP_MESH" not in notes else text
    body = re.sub(r"<!--.*?(?:-->|\Z)", "", body, flags=re.S)
    header = _section(body, "PP_HEADER")
    if header.attributes:
        found = _version_2(body, header, symbol)
    else:
        found = _version_1(body, header, symbol, notes)
    r = found.mesh.table(_section(body, "PP_R"))
    local = found.mesh.table(_section(body, "PP_LOCAL")) * _RYDBERG
    core = found.mesh.table(_section(body, "PP_NLCC")) if found.has_core else None
    projectors = np.zeros((len(found.momenta), len(r)))
    for row, values in zip(projectors, found.projectors, strict=True):
        row[: len(values)] = values
    electrons = [
        sum(max(count, 0) for m, count in found.occupations if m == l) for l in range(MAX_L + 1)
    ]
    given = ProjectorTables(found.momenta, projectors, found.coupling * _RYDBERG)
    tau_sections = _sections(body, "PP_TAUMOD")
    tau = found.mesh.table(tau_sections[0]) if tau_sections and found.has_core else None
    tables = Tables(
        symbol=symbol,
        charge=found.charge,
        r=r,
        local=local,
        scalar=given,
        core_density=core,
        functional=functional_of_label(found.functional),
        electrons_by_l=electrons,
        orbitals=[_normalised(r, orbital) for orbital in found.orbitals],
        core_kinetic_density=tau,
    )
    return tabulated_potential(_relativistic(tables, *found.j) if found.j else tables, name)


def _normalised(r: Array, orbital: OrbitalTable) -> OrbitalTable:
    """Over the whole grid, as Quantum ESPRESSO does. This sum suits any smooth grid."""
    weights = np.gradient(r)
    weights[2:-2] -= np.diff(weights, 2)[1:-1] / 6
    weights[[0, -1]] /= 2
    norm = weights @ orbital.values**2
    return replace(orbital, values=orbital.values / np.sqrt(norm) if norm > 1e-8 else 0 * r)


def _relativistic(tables: Tables, projector_j: list[float], orbital_j: list[float]) -> Tables:
    """From tables whose projectors and orbitals are those of each j."""
    relativistic = with_l_dot_s(tables.scalar, projector_j)
    averaged = averaged_projectors(tables.scalar, projector_j)
    return replace(
        tables,
        scalar=averaged or replace(relativistic, spin_orbit=None),
        relativistic=relativistic,
        orbitals=averaged_orbitals(tables.orbitals, orbital_j),
        scalar_notes=(_AVERAGED if averaged else _SCALAR_PART,),
    )


def _version_2(text: str, header: _Section, symbol: str) -> _Contents:
    require_element(header.text("element"), symbol)
    flags = {"is_paw": "PAW", "is_ultrasoft": "US", "is_coulomb": "1/r"}
    flagged = (kind for key, kind in flags.items() if header.flag(key))
    _check_kind(next(flagged, header.text("pseudo_type")))
    if "</UPF>" not in text:
        raise Damaged("it is cut short before </UPF>")
    mesh = _version_2_mesh(text, header)
    points = mesh.points
    count = to_count(header.number("number_of_proj"), "number_of_proj", MAX_PROJECTORS)
    if not count and len(_sections(text, r"PP_VNL\.\d+")) > 1:
        raise unsupported("a semilocal potential without its separable form")
    betas = [_section(text, f"PP_BETA.{i + 1}") for i in range(count)]
    # As in Quantum ESPRESSO, the largest cut-off index holds for all projectors.
    key = "cutoff_radius_index"
    ends = [
        to_count(beta.number(key), key, MAX_POINTS) if key in beta.attributes else 0
        for beta in betas
    ]
    end = min(max((end or points for end in ends), default=points), points)
    coupling = _table(_section(text, "PP_DIJ"), count**2) if count else np.zeros(0)
    chis = [
        chi
        for chi in _sections(text, r"PP_CHI\.\d+")
        if {"l", "occupation"} <= chi.attributes.keys()
    ]
    orbitals = [
        OrbitalTable(
            chi.attributes.get("label", ""),
            to_count(chi.number("l"), "l", 9),
            chi.number("occupation"),
            mesh.table(chi),
        )
        for chi in chis
    ]
    j = None
    if header.flag("has_so"):
        j = (
            [_section(text, beta.tag.replace("BETA", "RELBETA")).number("jjj") for beta in betas],
            [_section(text, chi.tag.replace("CHI", "RELWFC")).number("jchi") for chi in chis],
        )
    return _Contents(
        charge=header.number("z_valence"),
        functional=header.attributes.get("functional", ""),
        mesh=mesh,
        has_core=_logical(header.text("core_correction"), "core_correction"),
        momenta=[
            to_count(beta.number("angular_momentum"), "angular_momentum", 9) for beta in betas
        ],
        projectors=[mesh.table(beta, end)[:end] for beta in betas],
        coupling=coupling.reshape(count, count),
        occupations=[[orbital.l, orbital.occupation] for orbital in orbitals],
        orbitals=orbitals,
        j=j,
    )


def _version_2_mesh(text: str, header: _Section) -> _Mesh:
    """PP_MESH's own count, if it has one, overrules the header's."""
    stated = to_count(header.number("mesh_size"), "mesh_size", MAX_POINTS)
    sections = [section for section in _sections(text, "PP_MESH") if "mesh" in section.attributes]
    overruling = sections[0].number("mesh") if sections else 0
    points = to_count(overruling or stated, "the size of the mesh", MAX_POINTS, smallest=2)
    return _Mesh(points, (stated, len(_section(text, "PP_R").body.split())))


def _version_1(text: str, header: _Section, symbol: str, notes: str) -> _Contents:
    rows = Rows(header.body)
    rows.words("the version")
    require_element(rows.words("the element")[0], symbol)
    _check_kind(rows.words("the type")[0])
    has_core = _logical(rows.words("the core flag")[0], "the core flag")
    functional = re.split("exchange", " ".join(rows.words("the functional")[:4]), flags=re.I)[0]
    charge = rows.numbers(1, "the valence charge")[0]
    for what in ("the total energy", "the suggested cut-offs", "the largest l"):
        rows.words(what)
    points = to_count(rows.numbers(1, "the mesh size")[0], "the mesh size", MAX_POINTS, smallest=2)
    orbitals, count = (
        to_count(n, "a count in PP_HEADER", MAX_PROJECTORS) for n in rows.numbers(2, "PP_HEADER")
    )
    if orbitals:
        rows.words("the heading of the orbitals")
    occupations = [
        Rows(" ".join(rows.words("the orbitals")[1:])).numbers(2, "the orbitals")
        for _ in range(orbitals)
    ]
    _section(text, "PP_RHOATOM")  # the last section, so the file is whole
    betas = (
        [_version_1_projector(beta, points) for beta in _sections(text, "PP_BETA")] if count else []
    )
    if len(betas) != count:
        raise Damaged(f"it has {len(betas)} PP_BETA sections, and its header says {count}")
    coupling = _version_1_coupling(_section(text, "PP_DIJ"), count) if count else np.zeros((0, 0))
    tables = [
        table
        for part in _sections(text, "PP_PSWFC")
        for table in _version_1_orbitals(part, orbitals, points)
    ]
    j = _version_1_j(text, notes, count, orbitals)
    if j:
        projector_j, orbital_j = j
        j = projector_j, orbital_j[: len(tables)]
    return _Contents(
        charge=charge,
        functional=functional,
        mesh=_Mesh(points),
        has_core=has_core,
        momenta=[l for l, _ in betas],
        projectors=[values for _, values in betas],
        coupling=coupling,
        occupations=occupations,
        orbitals=tables,
        j=j,
    )


def _version_1_orbitals(section: _Section, count: int, points: int) -> Iterator[OrbitalTable]:
    """Each is a row "label l electrons Wavefunction", whose label may be blank, and a table."""
    rows = Rows(section.body)
    for _ in range(count):
        words = [word for word in rows.words("PP_PSWFC") if not word.lower().startswith("wave")]
        heading = words[:3]
        l, occupation = Rows(" ".join(heading[-2:])).numbers(2, "PP_PSWFC")
        yield OrbitalTable(
            heading[0], to_count(l, "l in PP_PSWFC", 9), occupation, _run(rows, points, "PP_PSWFC")
        )


def _version_1_projector(beta: _Section, points: int) -> tuple[int, Array]:
    rows = Rows(beta.body)
    l = to_count(rows.numbers(2, "PP_BETA")[1], "l in PP_BETA", 9)
    return l, _run(rows, rows.count("the size of PP_BETA", points), "PP_BETA")


def _run(rows: Rows, size: int, what: str) -> Array:
    """The next `size` numbers, over as many rows as they take."""
    words: list[str] = []
    while len(words) < size:
        words += rows.words(what)
    return to_numbers(" ".join(words[:size]), what)


def _version_1_coupling(section: _Section, count: int) -> Array:
    rows = Rows(section.body)
    coupling = np.zeros((count, count))
    for *indices, value in rows.table(rows.count("the size of PP_DIJ", count**2), 3, "PP_DIJ"):
        i, j = (to_count(index, "an index in PP_DIJ", count, smallest=1) - 1 for index in indices)
        coupling[i, j] = coupling[j, i] = value
    return coupling


def _version_1_j(
    text: str, notes: str, projectors: int, orbitals: int
) -> tuple[list[float], list[float]] | None:
    """The j of the projectors and of the orbitals; None for a scalar file, whose j is 0.

    PP_ADDINFO has "label n l j electrons" of each orbital, and then "l j" of each projector.
    """
    if "<PP_ADDINFO" not in text and "fully-relativistic" not in notes.lower():
        return None
    rows = Rows(_section(text, "PP_ADDINFO").body)
    orbital_rows = [" ".join(rows.words("PP_ADDINFO")[-2:]) for _ in range(orbitals)]
    if len(rows.peek()) != 2 or to_numbers(rows.peek()[1], "PP_ADDINFO")[0] <= 0:
        return None
    orbital_j = [Rows(row).numbers(2, "PP_ADDINFO")[0] for row in orbital_rows]
    return rows.table(projectors, 2, "PP_ADDINFO")[:, 1].tolist(), orbital_j


def _check_kind(kind: str) -> None:
    if kind.upper() not in ("NC", "SL"):  # a semilocal file has the separable form as well
        raise unsupported(_KINDS.get(kind.upper(), f"a UPF potential of type {kind[:20]!r}"))


def _logical(word: str, what: str) -> bool:
    value = word.strip(".").upper()
    if value not in ("T", "TRUE", "F", "FALSE"):
        raise Damaged(f"{what} is {word[:20]!r}, neither true nor false")
    return value.startswith("T")


def _sections(text: str, tag: str) -> list[_Section]:
    """Every section whose tag matches the pattern."""
    sections = []
    for opening in re.finditer(rf"""<({tag})(?=[\s>/])((?:"[^"]*"|'[^']*'|[^<>"'])*+)>""", text):
        name, inside = opening.groups()
        start = opening.end()
        end = start if inside.endswith("/") else text.find(f"</{name}", start)
        if end < 0:
            raise Damaged(f"it is cut short in {name}")
        attributes = {key.lower(): value[1:-1].strip() for key, value in _ATTRIBUTE.findall(inside)}
        sections.append(_Section(name, attributes, text[start:end]))
    return sections


def _section(text: str, tag: str) -> _Section:
    sections = _sections(text, re.escape(tag))
    if not sections:
        raise Damaged(f"it is cut short or has no {tag}")
    return sections[0]


def _table(section: _Section, size: int, *other_sizes: int | None) -> Array:
    values = to_numbers(section.body, section.tag)
    if len(values) not in (size, *other_sizes):
        raise Damaged(f"{section.tag} has {len(values)} numbers where {size} are needed")
    return values
