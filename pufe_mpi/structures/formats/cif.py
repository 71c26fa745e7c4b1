"""CIF files, ordinary and magnetic. What they state twice is checked."""

import re
from collections import Counter
from typing import Any

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.model.limits import MAX_ATOMS
from pufe_mpi.reading.elements import ISOTOPE_MASSES, SYMBOLS
from pufe_mpi.structures.contents import Contents, check_occupancy, warn
from pufe_mpi.structures.formats import space_groups
from pufe_mpi.structures.formats.bravais import cell_of, from_spherical, turn_to_frame
from pufe_mpi.structures.formats.cif_syntax import Block, read_blocks
from pufe_mpi.structures.formats.space_groups import Group
from pufe_mpi.structures.labels import elements, readings

_LENGTH_TAGS = [f"_cell_length_{axis}" for axis in "abc"]
_ANGLE_TAGS = [f"_cell_angle_{name}" for name in ("alpha", "beta", "gamma")]
# An entry of the matrix between lattice and Cartesian coordinates, and one of its vector, as the
# core dictionary, its later form and mmCIF spell them.
_FRAME_TAGS = (
    ("tran_matrix_{}{}", "tran_vector_{}"),
    ("transform_mat_{}{}", "transform_vec_{}"),
    ("transf_matrix[{}][{}]", "transf_vector[{}]"),
)
_MAGNETIC_OPERATIONS = (
    "_space_group_symop_magn_operation_xyz",
    "_magnetic_space_group_symop_operation_xyz",
)
_MODULATION = re.compile(
    r"_cell_wave_vector|_space_group_symop_(magn_)?ssg|_atom_site_\w*(fourier|special_func)"
)
_NAMES = {
    "hall": ("_space_group_name_hall", "_symmetry_space_group_name_hall"),
    "name": (
        "_space_group_name_h-m_alt",
        "_symmetry_space_group_name_h-m",
        "_space_group_name_h-m_full",
    ),
    "number": ("_space_group_it_number", "_symmetry_int_tables_number"),
}
_SAME_MOMENT = 0.05  # Bohr magnetons


def is_cif(text: str) -> bool:
    return (
        re.search(r"^[ \t]*_(atom_site[_.]|cell[_.]length)", text, re.MULTILINE | re.IGNORECASE)
        is not None
    )


def read_cif(text: str) -> Contents:
    """The file's last structure."""
    frames, block = _last_structure(text)
    labels = block.column("_atom_site_label", "_atom_site_type_symbol")
    if not 0 < len(labels) <= MAX_ATOMS:
        raise InputError(
            f"the CIF names {len(labels)} sites; give from 1 to the limit of {MAX_ATOMS}"
        )
    _check_sites(block, labels)
    symbols, guessed = _elements(block, labels)
    kind = "fract" if "_atom_site_fract_x" in block else "cartn"
    sites = np.array([block.numbers(f"_atom_site_{kind}_{axis}", len(labels)) for axis in "xyz"]).T
    cell = _cell(block, needed=kind == "fract")
    table: dict[str, Any] = {"units": "angstrom"}
    if cell is None:
        origins = np.arange(len(labels))
        moments = _site_moments(block, labels, np.eye(3))
        table["positions"] = sites
    else:
        group = _group(block, cell)
        turn = np.eye(3)
        if kind == "cartn":
            turn, origin = _frame(block, cell)
            sites = (sites - origin) @ np.linalg.inv(cell @ turn)
        origins, positions, operations = space_groups.expand(symbols, sites, cell, group)
        table |= {"cell": cell @ turn, "scaled_positions": positions}
        moments = _site_moments(block, labels, cell)
        if moments.any():
            moments = (
                _moments(block, moments, labels, sites, cell, group)[origins, operations] @ turn
            )
        _check_multiplicities(block, labels, origins, len(group.rotations))
        _check_names(block, group, cell, [symbols[site] for site in origins], positions)
    contents = Contents(
        table | {"symbols": [symbols[site] for site in origins]}, guessed=guessed, frames=frames
    )
    _check_formula(block, contents.structure["symbols"])
    contents.set_moments(moments)
    charges = block.numbers("_atom_site_pdbx_formal_charge", len(labels), 0)
    contents.set_charge(np.array(charges)[origins].sum(), "the atoms' charges")
    return contents


def _last_structure(text: str) -> tuple[int, Block]:
    """Its number, and its block."""
    blocks = [
        block
        for block in read_blocks(text)
        if block.keys() & {"_atom_site_fract_x", "_atom_site_cartn_x"}
    ]
    if not blocks:
        raise InputError(
            "the CIF has no positions of atoms (_atom_site_fract_x); it may be cut short"
        )
    for tag in filter(_MODULATION.match, blocks[-1]):
        if blocks[-1].column(tag):
            raise InputError(
                f"{tag} makes this a modulated structure; give a commensurate supercell"
            )
    if len(set(blocks[-1].column("_atom_site_pdbx_pdb_model_num"))) > 1:
        raise InputError("the CIF holds several models in one list of atoms; keep one")
    return len(blocks), blocks[-1]


def _check_sites(block: Block, labels: list[str]) -> None:
    occupancies = block.numbers("_atom_site_occupancy", len(labels), 1)
    hydrogens = block.numbers("_atom_site_attached_hydrogens", len(labels), 0)
    for label, occupancy, attached in zip(labels, occupancies, hydrogens, strict=True):
        check_occupancy(label, occupancy)
        if attached:
            raise InputError(
                f"site {label} has attached hydrogens with no positions; "
                "give each a site of its own"
            )
    for label, flag in zip(labels, block.column("_atom_site_calc_flag"), strict=False):
        if flag.lower() == "dum":
            raise InputError(
                f"site {label} is a dummy, whose coordinates mean nothing; give its true position"
            )


def _elements(block: Block, labels: list[str]) -> tuple[list[str], dict[str, str]]:
    """By a site's type, or else its label. The formula and the types say if HO1 is Ho or H."""
    types = block.column("_atom_site_type_symbol") or ["?"] * len(labels)
    names = [
        label if kind in ("?", ".") else kind.capitalize()
        for label, kind in zip(labels, types, strict=True)
    ]
    listed = [
        name for kind in block.column("_atom_type_symbol") + types for name in readings(kind)[:1]
    ]
    symbols, guessed = elements(names, {*_formula(block), *listed})
    for site, label in enumerate(labels):
        if symbols[site] == "H" and readings(label) == ["D"]:
            symbols[site] = "D"
    return symbols, guessed


def _cell(block: Block, needed: bool) -> Array | None:
    if not needed and not block.column(*_LENGTH_TAGS, *_ANGLE_TAGS):
        return None
    lengths = [block.numbers(tag, 1)[0] for tag in _LENGTH_TAGS]
    if not needed and lengths == [1, 1, 1]:  # the Protein Data Bank's word for no cell
        return None
    # The dictionary's default is a right angle. It does not stand for one that is unknown, "?".
    angles = [
        90.0 if block.get(tag, ["."]) == ["."] else block.numbers(tag, 1)[0] for tag in _ANGLE_TAGS
    ]
    cell = cell_of(lengths, angles)
    stated = block.numbers("_cell_volume", 1, 0)[0]
    if stated and abs(np.linalg.det(cell) / stated - 1) > 0.01:
        warn(
            f"the CIF's _cell_volume is {stated:g}, but its lengths and angles give "
            f"{np.linalg.det(cell):.6g} Å³"
        )
    return cell


def _frame(block: Block, cell: Array) -> tuple[Array, Array]:
    """The turn that takes `cell` into the frame of the Cartesian sites, and its origin there."""
    for target in ("cartn", "fract"):
        for spelling in _FRAME_TAGS:
            matrix_tag, vector_tag = (f"_atom_sites_{target}_{tag}" for tag in spelling)
            tags = [matrix_tag.format(row, column) for row in "123" for column in "123"]
            if not block.column(*tags):
                continue
            matrix = np.reshape([block.numbers(tag, 1) for tag in tags], (3, 3))
            shift = np.ravel([block.numbers(vector_tag.format(row), 1, 0) for row in "123"])
            if np.array_equal(matrix, np.eye(3)):  # a placeholder
                continue
            name = f"the matrix of {tags[0]}"
            if target == "cartn":
                return turn_to_frame(cell, matrix, name), shift
            turn = turn_to_frame(cell, np.linalg.pinv(matrix), name)
            return turn, -shift @ cell @ turn
    oblique = np.count_nonzero(cell) > 3
    if oblique or block.column("_atom_sites_cartn_transform_axes"):
        warn(
            "the CIF has Cartesian sites and no matrix for their frame, so a is taken along x and "
            "b in the xy plane; give _atom_sites_Cartn_tran_matrix or fractional sites to be sure"
        )
    return np.eye(3), np.zeros(3)


def _group(block: Block, cell: Array) -> Group:
    if magnetic := block.column(*_MAGNETIC_OPERATIONS):
        times = block.column("_magnetic_space_group_symop_operation_timereversal")
        if times:
            magnetic = [",".join(parts) for parts in zip(magnetic, times, strict=True)]
        return space_groups.listed_group(
            cell, magnetic, block.column("_space_group_symop_magn_centering_xyz")
        )
    named = any(
        block.column(tag)
        for tag in block
        if tag.startswith(("_space_group_magn", "_space_group_symop_magn"))
    )
    if named and block.word("_space_group_magn_name_bns").replace(" ", "") != "P1":
        raise InputError(
            "the CIF names a magnetic space group; list its _space_group_symop_magn_operation.xyz"
        )
    listed = block.column("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
    names = {key: block.word(*tags) for key, tags in _NAMES.items()}
    if listed or not any(names.values()):
        return space_groups.listed_group(cell, listed or ["x,y,z"])
    origin = block.word("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")
    return space_groups.named_group(cell, **names, origin=origin)


def _site_moments(block: Block, labels: list[str], cell: Array) -> Array:
    """(sites, 3), Cartesian, in Bohr magnetons."""
    moments = np.zeros((len(labels), 3))
    owners = block.column("_atom_site_moment_label")
    if not any(block.column(tag) for tag in block if tag.startswith("_atom_site_moment")):
        return moments

    def columns(*names: str) -> Array | None:
        tags = [f"_atom_site_moment_{name}" for name in names]
        if not block.column(*tags):
            return None
        return np.array([block.numbers(tag, len(owners), 0) for tag in tags]).T

    if not owners or set(owners) - set(labels) or any(labels.count(owner) > 1 for owner in owners):
        raise InputError(
            "each moment needs an _atom_site_moment.label that is the label of one site; "
            "correct them"
        )
    along_axes = columns("crystalaxis_x", "crystalaxis_y", "crystalaxis_z")
    spherical = columns("spherical_modulus", "spherical_polar", "spherical_azimuthal")
    if along_axes is not None:
        vectors = along_axes @ (cell / np.linalg.norm(cell, axis=1)[:, None])
    elif spherical is not None:
        vectors = from_spherical(*spherical.T)
    elif (vectors := columns("cartn_x", "cartn_y", "cartn_z")) is None:
        raise InputError(
            "the CIF's moments have no components; give _atom_site_moment.crystalaxis_x, y and z"
        )
    moments[[labels.index(owner) for owner in owners]] = vectors
    return moments


def _moments(
    block: Block, moments: Array, labels: list[str], sites: Array, cell: Array, group: Group
) -> Array:
    """(sites, operations, 3): a moment is an axial vector, and is reversed with time."""
    if not block.column(*_MAGNETIC_OPERATIONS):
        if len(group.rotations) > 1:
            warn(
                "the CIF has moments but no magnetic space group, "
                "so all atoms of a site get the same moment"
            )
        return np.repeat(moments[:, None], len(group.rotations), axis=1)
    turns = cell.T @ group.rotations @ np.linalg.inv(cell.T)
    turns *= (group.signs * np.linalg.det(group.rotations))[:, None, None]
    exact = []
    for label, site, moment in zip(labels, sites, moments, strict=True):
        _, keeps_site = space_groups.separations(group.images(site), site, cell)
        exact.append((turns[keeps_site] @ moment).mean(axis=0))
        if np.abs(exact[-1] - moment).max() > _SAME_MOMENT:
            raise InputError(
                f"the magnetic space group forbids the moment of site {label}; correct one of them"
            )
    return np.round(np.einsum("gij,sj->sgi", turns, exact), 12)


def _check_multiplicities(block: Block, labels: list[str], origins: Array, order: int) -> None:
    """SHELXL-97 puts the order of the site's symmetry under this tag, and some programs 1."""
    tags = ("_atom_site_symmetry_multiplicity", "_atom_site_site_symmetry_multiplicity")
    tag = next((tag for tag in tags if block.column(tag)), tags[0])
    stated = np.array(block.numbers(tag, len(labels), 0))
    found = np.bincount(origins, minlength=len(labels))
    letters = block.column("_atom_site_wyckoff_symbol", "_atom_site_wyckoff_label")
    if letters and not stated.any():
        stated = np.array([int(re.split(r"\D", letter)[0] or 0) for letter in letters])
    known = (stated > 0) & (found > 0)
    all_ones = (stated[known] == 1).all()
    site_orders = (stated * found == order)[known].all()
    wrong = known & (stated != found)
    if wrong.any() and not (all_ones or site_orders):
        site = wrong.argmax()
        raise InputError(
            f"site {labels[site]} has the multiplicity {stated[site]:g}, "
            f"but the space group gives it {found[site]} atoms; "
            "check the group, its origin and the coordinates"
        )


def _check_names(
    block: Block, group: Group, cell: Array, symbols: list[str], positions: Array
) -> None:
    """Each name is that of the operations; or, if all atoms are listed, of their symmetry."""
    if block.column(*_MAGNETIC_OPERATIONS):
        return
    for key, tags in _NAMES.items():
        name = block.word(*tags)
        if not name or (len(group.rotations) == 1 and name.replace(" ", "").upper() in ("1", "P1")):
            continue
        named = {entry.number for entry in space_groups.settings_named(**{key: name})}
        if not named or space_groups.number_of_group(group, cell) in (*named, None):
            continue
        if not named & space_groups.numbers_of_crystal(cell, symbols, positions):
            raise InputError(
                f"the CIF names the space group {name!r}, which is neither that of its "
                f"{len(group.rotations)} operations nor that of its atoms; "
                "list all of the group's operations or none, or correct the name"
            )


def _formula(block: Block) -> Counter[str]:
    """The amounts in _chemical_formula_sum, or nothing if it is absent or in another form."""
    formula: Any = Counter()
    text = block.word("_chemical_formula_sum")
    term = r"([A-Z][a-z]?)(\d+\.?\d*|\.\d+)?"
    if not re.sub(term, "", text).strip():
        for symbol, amount in re.findall(term, text):
            formula["H" if symbol in ISOTOPE_MASSES else symbol] += float(amount or 1)
    return +formula if formula.keys() <= set(SYMBOLS) else Counter()


def _check_formula(block: Block, symbols: list[str]) -> None:
    """Catches a wrong origin, missing hydrogen, and a list of sites that is cut short."""
    formula = _formula(block)
    found = Counter("H" if symbol in ISOTOPE_MASSES else symbol for symbol in symbols)
    if not formula:
        return
    cell, stated = (
        " ".join(f"{s}{n:g}" for s, n in amounts.items()) for amounts in (found, formula)
    )
    if any(
        abs(found[s] / found.total() - formula[s] / formula.total()) > 1e-3 for s in found | formula
    ):
        raise InputError(
            f"the CIF's sites give {cell}, but its formula is {stated}; "
            "add the missing atoms, or correct _chemical_formula_sum"
        )
    units = found.total() / formula.total()
    z = block.numbers("_cell_formula_units_z", 1, 0)[0]
    if not z or block.column(*_MAGNETIC_OPERATIONS):
        return
    # pymatgen gives the formula of the whole cell
    whole_cell = abs(units - 1) < 0.01 and not any(amount % z for amount in formula.values())
    if abs(units / z - 1) > 0.01 and not whole_cell:
        raise InputError(
            f"the CIF's sites give {cell}, but Z = {z:g} times its formula {stated} is "
            f"{z * formula.total():g} atoms; check the space group and its origin, "
            "or correct _cell_formula_units_Z"
        )
