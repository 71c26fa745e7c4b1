"""Structure files as other programs write them, whole and damaged."""

import gzip
import warnings

import ase.io
import numpy as np
import pytest
from ase.build import bulk, fcc100
from ase.spacegroup import crystal as ase_crystal
from hypothesis import given, settings
from hypothesis import strategies as st
from structure_samples import ORDINARY

from pufe_mpi.errors import InputError
from pufe_mpi.inputs.input import EXAMPLE, read_input, resolved_tables
from pufe_mpi.model.grid_ladder import repeating_axes
from pufe_mpi.model.lattice import neighbour_pairs, reduction
from pufe_mpi.model.settings import BasisSettings
from pufe_mpi.model.symmetry import find_symmetry
from pufe_mpi.structures.atoms import contents_of, fewest_components, to_atoms
from pufe_mpi.units import ANGSTROM_PER_BOHR

POSCAR = """left-handed LiH, Å
-27.0
1 0 0
0 0 1
0 1 0
LI h_s/1f2e
1 1
selective dynamics
direct
0 0 0 F f .FALSE.
0.5 0.4 3D-1 T F T ! H
"""
XYZ = "3\nwater\nO 0 0 0.119\nh 0 0.763 -0.477\nH 0 -0.763 -0.477\n"
# Wurtzite, P6₃mc, with its thirds rounded
CIF = """# Müller
data_ZnO
_chemical_formula_sum 'O Zn'
_cell_length_a 3.2495(2)
_cell_length_b 3.2495(2)
_cell_length_c 5.2069(3)
_cell_angle_alpha 90
_cell_angle_beta 90.
_cell_angle_gamma 120
loop_
_symmetry_equiv_pos_as_xyz
x,y,z
-y,x-y,z
-x+y,-x,z
-y,-x,z
-x+y,y,z
x,x-y,z
'-X, -Y, 1/2+Z'
y,-x+y,z+0.5
x-y,x,z+1/2
y,x,z+1/2
x-y,-y,z+1/2
-x,-x+y,z+1/2
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
ZN1 0.333 0.667 0 1.0
O1 0.3333 0.6667 0.3821(4) .
"""


@pytest.fixture
def read(tmp_path):
    def read(name, text, encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_input(tmp_path / name)

    return read


def distances(cell, scaled_positions):
    return np.sort(np.linalg.norm(neighbour_pairs(cell, scaled_positions, 5.77)[2], axis=1))


def assert_same_crystal(crystal, atoms):
    assert sorted(crystal.symbols) == sorted(atoms.symbols)
    np.testing.assert_allclose(
        distances(crystal.cell * ANGSTROM_PER_BOHR, crystal.scaled_positions),
        distances(atoms.cell.array, atoms.get_scaled_positions()),
        atol=1e-6,
    )


def named_cif(group, cell, site):
    tags = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
    lines = [f"_cell_{tag} {value}" for tag, value in zip(tags, cell, strict=True)]
    loop = [
        "loop_",
        "_atom_site_type_symbol",
        *(f"_atom_site_fract_{axis}" for axis in "xyz"),
        f"Si4+ {site}",
    ]
    return "\n".join(["data_x", group, *lines, *loop, ""])


def test_a_poscar_keeps_its_frame_and_its_held_directions(read):
    calculation = read("CONTCAR", POSCAR)
    crystal = calculation.model.crystal
    np.testing.assert_allclose(crystal.positions[1] * ANGSTROM_PER_BOHR, [1.5, 0.9, 1.2])
    assert crystal.symbols == ("Li", "H")
    assert calculation.fixed.tolist() == [[True, True, True], [False, True, False]]


def test_an_old_cartesian_poscar_with_three_scales(read):
    crystal = read(
        "old", "Li H\n2 3 4\n2 0 0\n0 1 0\n0 0 1\n1 1\nCartesian\n0 0 0\n1 0.5 0.5\n"
    ).model.crystal
    np.testing.assert_allclose(crystal.cell * ANGSTROM_PER_BOHR, np.diag([4, 3, 4]))
    np.testing.assert_allclose(crystal.scaled_positions[1], 0.5)


def test_atoms_carry_constraints_and_moments(read):
    calculation = read("POSCAR", POSCAR)
    atoms = to_atoms(calculation.model.crystal, calculation.fixed)
    before = atoms.get_positions()
    atoms.set_positions(before + 0.1)
    np.testing.assert_allclose(atoms.positions - before, [[0, 0, 0], [0.1, 0.1, 0]], atol=1e-12)
    assert contents_of(atoms).structure["fixed"].tolist() == calculation.fixed.tolist()
    assert "magmoms" not in contents_of(atoms).structure

    def moments(spin_orbit):
        return np.array(
            fewest_components(contents_of(atoms).structure, spin_orbit)["magmoms"]
        ).tolist()

    atoms.set_initial_magnetic_moments([[0, 0, -1], [0, 0, 0.5]])
    assert (moments(False), moments(True)) == ([-1, 0.5], [[0, 0, -1], [0, 0, 0.5]])
    atoms.arrays["initial_magmoms"][1, 0] = 1
    assert moments(False) == [[0, 0, -1], [1, 0, 0.5]]


def test_rounded_special_positions_of_a_cif_become_exact(read):
    model = read("ZnO.cif", CIF).model
    sites = [(1 / 3, 2 / 3, 0), (1 / 3, 2 / 3, 0.3821)]
    assert_same_crystal(
        model.crystal,
        ase_crystal("ZnO", sites, spacegroup=186, cellpar=[3.2495, 3.2495, 5.2069, 90, 90, 120]),
    )
    assert len(find_symmetry(model.crystal, reduction(model.crystal.cell))) == 12


@pytest.mark.parametrize(
    ("name", "number", "setting", "cell", "site"),
    [
        ("F d -3 m :1", 227, 1, [5.43] * 3 + [90] * 3, "0 0 0"),
        ("F d -3 m Z", 227, 2, [5.43] * 3 + [90] * 3, "0.125 0.125 0.125"),
        ("Fm3m", 225, 1, [4] * 3 + [90] * 3, "0 0 0"),
        ("R -3 m", 166, 1, [4, 4, 11, 90, 90, 120], "0 0 0.23"),
        ("R -3 m", 166, 2, [4.7] * 3 + [57] * 3, "0.23 0.23 0.23"),
        ("P 21/c", 14, 1, [4, 5, 6, 90, 100, 90], "0.1 0.2 0.3"),
        ("C m c a", 64, 1, [4, 9, 5, 90, 90, 90], "0 0.1 0.08"),
    ],
)
@pytest.mark.filterwarnings("error::pufe_mpi.errors.PufeWarning")
def test_a_cif_that_only_names_its_space_group(read, name, number, setting, cell, site):
    crystal = read(
        "a.cif", named_cif(f"_symmetry_space_group_name_H-M '{name}'", cell, site)
    ).model.crystal
    assert_same_crystal(
        crystal,
        ase_crystal(
            "Si", [np.array(site.split(), float)], spacegroup=number, cellpar=cell, setting=setting
        ),
    )


def test_a_cif_whose_sites_miss_its_formula_is_refused(read):
    with pytest.raises(InputError, match="sites give Zn2, but its formula is O1 Zn1"):
        read("a.cif", CIF[: CIF.index("O1 0.3")])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize(
    ("name", "text"), [("a.cif", CIF), ("POSCAR", POSCAR), ("a.xyz", XYZ)], ids=range(3)
)
def test_encodings_line_ends_and_names(read, name, text, encoding):
    expected = resolved_tables(read(name, text))
    assert (
        resolved_tables(read("mön fichier@2.txt", text.replace("\n", " \r\n"), encoding))
        == expected
    )


@pytest.mark.parametrize(
    "name", ["a.cif", "a.vasp", "a.extxyz", "a.traj", "a.json", "a.xsf", "a.cif.gz", "a.gen"]
)
def test_what_ase_writes(tmp_path, name):
    atoms = bulk("ZnO", "wurtzite", 3.25, c=5.2, u=0.38)
    ase.io.write(tmp_path / name, atoms, parallel=False)
    model = read_input(tmp_path / name).model
    assert_same_crystal(model.crystal, atoms)
    assert (model.kpoints.accuracy, model.spins) == (BasisSettings.accuracy, 1)


def test_a_molecule_gets_a_box_and_one_k_point(read):
    model = read("water.xyz", XYZ).model
    assert model.kpoints.grid == (1, 1, 1) and model.coulomb == "isolated"
    np.testing.assert_allclose(np.diag(model.crystal.cell), [16, 18.88, 17.13], atol=0.01)
    np.testing.assert_allclose(
        model.crystal.positions[1] * ANGSTROM_PER_BOHR, [0, 0.763, -0.477], atol=1e-12
    )


def test_a_magnetic_slab_with_no_third_vector(tmp_path):
    slab = fcc100("Ni", (1, 1, 2), a=3.52)
    slab.set_initial_magnetic_moments([0.6, 0.7])
    ase.io.write(tmp_path / "slab.xyz", slab, parallel=False)
    model = read_input(tmp_path / "slab.xyz").model
    assert (repeating_axes(model.crystal).tolist(), model.crystal.magmoms.tolist()) == (
        [True, True, False],
        [0.6, 0.7],
    )
    np.testing.assert_allclose(np.abs(model.crystal.cell[2]), [0, 0, 16 + 1.76 / ANGSTROM_PER_BOHR])


REFUSED = [
    ("a.cif", CIF.replace("0 1.0", "0 0.5"), "ZN1 has the partial occupancy 0.5"),
    ("a.cif", CIF.replace("0.3821(4)", "0"), "coincide"),
    ("a.cif", CIF.replace("0.3821(4)", "nan"), "_atom_site_fract_z"),
    ("a.cif", CIF.replace("0 1.0", "0 1.0 1"), "does not fit its loop"),
    ("a.cif", CIF.replace("y,x,z+1/2\n", ""), "not a group"),
    ("a.cif", CIF.replace("gamma 120", "gamma 90"), "do not fit its cell"),
    ("a.cif", CIF.replace("gamma 120", "gamma 180"), "flat"),
    ("a.cif", CIF.replace("ZN1", "Q1"), "names no element"),
    ("a.cif", CIF[:200], "cut short"),
    (
        "a.cif",
        named_cif("_space_group_IT_number 227", [5.43] * 3 + [90] * 3, "0 0 0"),
        "two origins",
    ),
    ("POSCAR", POSCAR[: POSCAR.index("0.5")], "cut short"),
    ("POSCAR", POSCAR + "0.1 0.1 0.1 T T T\n", "more positions"),
    ("POSCAR", POSCAR.replace("1 1\n", "1 99999999999\n"), "limit"),
    ("POSCAR", POSCAR.replace("LI h_s/1f2e\n", ""), "names no elements"),
    ("POSCAR", POSCAR.replace("0.4", "NaN"), "line 11"),
    ("POSCAR", POSCAR.replace("T F T", ""), "flags"),
    ("a.xyz", XYZ.replace("3\n", "4\n", 1), "cut short"),
    ("a.xyz", XYZ.replace("3\n", "2\n", 1), "correct the count"),
    ("a.xyz", XYZ.replace("3\n", "99999999999\n", 1), "limit"),
    ("a.xyz", XYZ.replace("0.119", "nan"), "nan"),
    ("a.txt", "a shopping list", "cannot be read as a structure"),
    ("a.cif", "", "empty"),
]


@pytest.mark.parametrize(("name", "text", "message"), REFUSED, ids=[case[2] for case in REFUSED])
def test_refusals_name_the_file_and_the_cause(read, name, text, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read(name, text)


def test_a_file_that_unpacks_beyond_the_limit_is_refused(tmp_path):
    (tmp_path / "a.cif.gz").write_bytes(gzip.compress(b" " * 2**20) * 65)
    with pytest.raises(InputError, match="limit of 64 MB"):
        read_input(tmp_path / "a.cif.gz")


WORDS = [
    "nan",
    "inf",
    "-",
    "0",
    "1e308",
    "1e-320",
    "9" * 400,
    "[",
    "]",
    "{}",
    '"',
    "\n",
    " ",
    "\0",
    "true",
    "?",
    "²",
]
EDITS = st.tuples(
    st.integers(0, 1000),
    st.sampled_from([0, 1, 3, 20, 1000]),
    st.sampled_from(WORDS).map(str.encode) | st.binary(max_size=3),
)


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.toml", EXAMPLE.read_text()), ("a.cif", CIF), ("POSCAR", POSCAR), ("a.xyz", XYZ)]
    + [
        (name, ORDINARY[name]) for name in ("ibrav.pwi", "repeat-count.abi", "placeholder-cell.pdb")
    ],
    ids=range(7),
)
def test_a_damaged_file_loads_or_is_refused(tmp_path, name, text):
    @settings(max_examples=120, derandomize=True, deadline=None, database=None)
    @given(st.lists(EDITS, min_size=1, max_size=3))
    def check(edits):
        data = text.encode()
        for place, removed, inserted in edits:
            place %= len(data) + 1
            data = data[:place] + inserted + data[place + removed :]
        (tmp_path / name).write_bytes(data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                crystal = read_input(tmp_path / name).model.crystal
            except InputError as error:
                assert name in str(error)
                return
        assert 0 < crystal.volume < np.inf and np.isfinite(crystal.positions).all()
        assert len(crystal.symbols) == len(crystal.positions)
        assert not len(neighbour_pairs(crystal.cell, crystal.scaled_positions, 0.09)[0])

    check()
