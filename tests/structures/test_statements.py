"""What a file says that changes the physics is honoured, or refused by name."""

import re

import ase.io
import numpy as np
import pytest
from ase.build import bulk, fcc111, molecule
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixBondLength, FixCartesian, FixedLine, FixedPlane
from structure_checks import check
from structure_samples import (
    IDENTITY,
    ORDINARY,
    ROCK_SALT,
    TWO_SPECIES,
    UNTYPED,
    VASP,
    abi,
    cif,
    formula,
    loop,
    magnetic,
    pdb,
    pwi,
    xyz,
)

from pufe_mpi.inputs.input import resolved_tables
from pufe_mpi.units import ANGSTROM_PER_BOHR

T, F = True, False
H2, BOX = "H 0 0 0\nH 0 0 0.74", 'Lattice="6 0 0 0 6 0 0 0 6"'
HEXAGONAL = [5, 5, 4, 90, 90, 120]
NICKEL = {"species": "Ni1 58.7 Ni.upf\nNi2 58.7 ni_pbe.upf", "atoms": "Ni1 0 0 0\nNi2 .5 .5 .5"}
TALL = "CELL_PARAMETERS bohr\n5 0 0\n0 5 0\n0 0 20"
MOLFILE = (
    "ion\n\n\n  2  1  0  0  0  0  0  0  0  0999 V2000\n"
    "    0.0000    0.0000    0.0000 O   0  {}  0  0  0  0\n"
    "    0.0000    0.0000    0.9700 H   0  0  0  0  0  0\n  1  2  1  0\n{}M  END\n$$$$\n"
)
GAUSSIAN = "#P PBE/STO-3G\n\ntitle\n\n{}\nO 0.0 0.0 0.0\nH{} 0.0 0.0 0.97\n\n"


VACUUM = 16 * ANGSTROM_PER_BOHR
RIGHT = {
    "two-species.pwi": {"moments": [1, -1]},
    "charged.pwi": {"charge": 1},
    "charged.xyz": {"charge": 1},
    "ibrav.pwi": {"sides": [7.7 * ANGSTROM_PER_BOHR / 2**0.5] * 3, "last": [0.5] * 3},
    "repeat-count.abi": {"symbols": "LiH", "cell": np.diag([2.5] * 3).tolist(), "last": [0.5] * 3},
    "identity-only.cif": "names the space group 'F m -3 m'",
    "wrong-origin.cif": "multiplicity 8.* 16",
    "unquoted-operation.cif": {"symbols": "LiLi", "last": [0.9, 0.8, 0.7]},
    "ambiguous-label.cif": "'HO1' may mean Ho or H",
    "attached-hydrogens.cif": "attached hydrogens",
    "no-break-spaces.cif": {"symbols": "MgMgMgMgOOOO", "sides": [4.211] * 3},
    "placeholder-cell.pdb": {"sides": [VACUUM, VACUUM, VACUUM + 0.6], "coulomb": "isolated"},
    "no-vacuum.xyz": {
        "sides": [2.8, 2.8, VACUUM],
        "coulomb": "slab",
        "warned": "too little vacuum",
    },
    "XDATCAR": {"last": [0.4, 0.5, 0.5]},
    "title-conflict.vasp": {"symbols": "LiHH", "warned": "title"},
    "magmoms.xyz": {"moments": [1, 1]},
    "deuterium.xyz": {"symbols": "HH", "masses": [2.014, 2.014]},
    "labels.xyz": {"symbols": "LiH"},
    "numbers.xyz": {"symbols": "LiH"},
    "lower-case-keys.xyz": {"sides": [2.5] * 3, "pbc": (T, T, T)},
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_files(load, name):
    check(load, name, ORDINARY[name], RIGHT[name])


@pytest.mark.parametrize("name", [name for name in ORDINARY if not isinstance(RIGHT[name], str)])
def test_ordinary_files_as_people_and_windows_save_them(load, name):
    text = ORDINARY[name]
    expected = resolved_tables(load(name, text))
    spaced = text if name.endswith("pdb") else text.replace(" ", " \t")
    for changed, encoding in [
        (text.replace("\n", " \r\n") + "\r\n\r\n", "utf-8-sig"),
        (text.replace("\n", "\r").rstrip(), "utf-16"),
        (text.replace(" ", "\xa0").replace("-", "–") + "\x1a", "cp1252"),
        (re.sub("'(.*?)'", r"‘\1’", re.sub('"(.*?)"', r"“\1”", spaced)), "utf-8"),
        (text.upper(), "utf-8"),
    ]:
        assert resolved_tables(load("my file.txt", changed, encoding=encoding)) == expected


CHARGES = [
    ("a.pwi; structure.repeat=[2,1,1]", ORDINARY["charged.pwi"], {"charge": 2}),
    (
        "a.pwi; model.charge=0",
        ORDINARY["charged.pwi"],
        {"charge": 0, "warned": "replaces the charge 1"},
    ),
    ("a.xyz", xyz(H2, "Charge = -1, from a paper"), {"charge": -1}),
    ("a.xyz", xyz(H2, "charge +1"), "speaks of a charge"),
    ("a.xyz", xyz(H2, "1 2"), {"warned": "may be a charge"}),
    ("a.xyz", xyz("H 0 0 0 .51\nH 0 0 1 .48", columns="charge:R:1"), {"charge": 1}),
    (
        "a.xyz",
        xyz("H 0 0 0 .5\nH 0 0 1 0", columns="initial_charges:R:1"),
        {"charge": 0.5, "warned": "not a whole"},
    ),
    (
        "a.xyz",
        xyz("H 0 0 0 .5\nH 0 0 1 .5", "charge=0", "initial_charges:R:1"),
        "charge is 1, but 0",
    ),
    ("a.abi", abi("cellcharge -1"), {"charge": -1}),
    (
        "a.pdb",
        pdb([(" O", 0, 0, 0, " O1-"), (" D", 0, 0, 1, " D")]),
        {"charge": -1, "masses": [15.999, 2.014]},
    ),
    ("a.sdf", MOLFILE.format(5, ""), {"charge": -1}),
    ("a.sdf", MOLFILE.format(5, "") + MOLFILE.format(0, "M  CHG  1   1   1\n"), {"charge": 1}),
    (
        "a.gjf",
        GAUSSIAN.format("-1 1", "(Iso=2.014)"),
        {"charge": -1, "masses": [15.999, 2.014], "moments": None},
    ),
    ("a.cif", cif(6, "P 1", "Li1 0 0 0 1", f"{UNTYPED} pdbx_formal_charge"), {"charge": 1}),
]
MOMENTS = [
    # The built-in nickel has 18 valence electrons.
    ("a.pwi", pwi("nspin=2, starting_magnetization=0.1, -0.1", **NICKEL), {"moments": [1.8, -1.8]}),
    ("a.pwi", pwi("nspin=2, starting_magnetization=2, -0.5", **NICKEL), {"moments": [2, -0.5]}),
    (
        "a.pwi; structure.magmoms=[1,0]",
        pwi("nspin=2, starting_magnetization(2)=.1", **NICKEL),
        {"moments": [1, 0]},
    ),
    ("a.pwi", pwi("starting_magnetization(1)=0.1"), {"moments": None, "warned": "needs nspin = 2"}),
    (
        "a.pwi",
        pwi(
            "noncolin=.true., starting_magnetization=2*.5, angle1(2)=90, angle2(2)=30",
            **TWO_SPECIES,
        ),
        {"moments": [[0, 0, 0.5], [0.433, 0.25, 0]]},
    ),
    (
        "a.pwi",
        pwi("noncolin=T, lspinorb=T, starting_magnetization(1)=.5, angle1(1)=90", **TWO_SPECIES),
        {"moments": [[0.5, 0, 0], [0, 0, 0]], "spin_orbit": True},
    ),
    ("a.pwi", pwi("nspin=2, tot_magnetization=2"), {"magnetization": 2, "moments": [1, 1]}),
    (
        "a.pwi; structure.magmoms=[1,1]",
        pwi("nspin=2, tot_magnetization=2"),
        {"moments": [1, 1], "magnetization": 2},
    ),
    ("a.pwi; structure.repeat=[2,1,1]", pwi("nspin=2, tot_magnetization=2"), {"magnetization": 4}),
    ("a.pwi; model.magnetization=4", pwi("nspin=2, tot_magnetization=2"), {"magnetization": 4}),
    ("a.pwi", pwi("nspin=2, tot_magnetization=-1"), {"magnetization": -1, "warned": "in 6.7"}),
    (
        "a.pwi",
        pwi("nspin=2, tot_magnetization=0, starting_magnetization=.5, -.5", **TWO_SPECIES),
        {"magnetization": 0, "moments": [0.5, -0.5]},
    ),
    (
        "a.pwi",
        pwi("nspin=2, tot_magnetization=1, tot_charge=1"),
        {"moments": [0.5, 0.5], "magnetization": 1},
    ),
    ("a.pwi", pwi("constrained_magnetization='atomic'"), "constrained_magnetization"),
    ("a.abi", abi("nsppol 2 spinat 0 0 1 0 0 -1"), {"moments": [1, -1]}),
    ("a.abi", abi("nspden 2 spinat 2*0 1 2*0 -1"), {"moments": [1, -1]}),
    (
        "a.abi",
        abi("nspinor 2 nspden 4 so_psp 2*0 spinat 1 0 0 0 1 0"),
        {"moments": [[1, 0, 0], [0, 1, 0]]},
    ),
    ("a.abi", abi("nsppol 2 spinmagntarget 2"), {"magnetization": 2}),
    (
        "a.xyz",
        xyz("H 0 0 0 1 0 0\nH 0 0 2 0 1 0", columns="magmoms:R:3"),
        {"moments": [[1, 0, 0], [0, 1, 0]]},
    ),
    ("a.xyz", xyz("H 0 0 0 1e-5\nH 0 0 2 0", columns="magmoms:R:1"), {"moments": None}),
    ("a.xyz", xyz(H2, "magmom=2"), {"moments": [1, 1]}),
    ("a.xyz", xyz(H2, "multiplicity=3"), {"magnetization": 2, "moments": [1, 1]}),
    ("a.xyz", xyz(H2, "multiplicity=1"), {"magnetization": None, "moments": None, "warned": ""}),
    ("a.xyz", xyz(H2, "multiplicity=0"), "no multiplicity"),
    ("a.xyz", xyz("H 0 0 0 -1", "multiplicity=2", "initial_magmoms:R:1"), {"magnetization": -1}),
    (
        "a.xyz; structure.magmoms=[1,1]",
        xyz(H2, "multiplicity=1"),
        {"magnetization": None, "warned": "not held.*add up to another"},
    ),
    (
        "a.xyz; model.charge=1",
        xyz(H2, "multiplicity=3"),
        {"magnetization": None, "warned": "not held.*model.charge"},
    ),
    (
        "a.xyz; model.spin_orbit=true",
        xyz(H2, "multiplicity=3"),
        {"magnetization": None, "warned": "not held.*not collinear"},
    ),
    ("a.xyz; model.magnetization=2", xyz(H2, "spin=3"), {"magnetization": 2}),
    ("a.xyz", xyz(H2, "spin=3"), "spin = 3"),
    ("a.gjf", GAUSSIAN.format("0 2", ""), {"moments": [0.5, 0.5], "magnetization": 1}),
    (
        "a.sdf",
        MOLFILE.format(0, "M  RAD  1   1   2\nM  ISO  1   2   2\n"),
        {"moments": [1, 0], "masses": [15.999, 2.014]},
    ),
    ("POSCAR", f"{VASP}Direct\n0 0 0 Li,spin=1\n.5 .5 .5 H,spin=-1\n", {"moments": [1, -1]}),
]
THREEFOLD = "1 x,y,z,+1\n2 -y,x-y,z,+1\n3 -x+y,-x,z,+1"
MAGNETIC_CIFS = [
    # Bcc with the centre's moment reversed; a moment is even under inversion; three at 120° turn
    # with their sites.
    (
        "a.mcif",
        cif(
            2.9,
            "",
            "Cr1 Cr 0 0 0",
            more=magnetic("1 x,y,z,+1", "Cr1 0 0 .6", "1 x,y,z,+1\n2 x+1/2,y+1/2,z+1/2,-1"),
        ),
        {"moments": [0.6, -0.6]},
    ),
    (
        "a.mcif",
        cif(5, "", "Cr1 Cr .2 0 0", more=magnetic("1 x,y,z,+1\n2 -x, -y, -z, +1", "Cr1 2 0 0")),
        {"moments": [2, 2]},
    ),
    (
        "a.mcif",
        cif(HEXAGONAL, "", "Mn1 Mn .3 0 0\nN1 N 0 0 .5", more=magnetic(THREEFOLD, "Mn1 2 2 0")),
        {"moments": [[1, 1.732, 0], [-2, 0, 0], [1, -1.732, 0], [0, 0, 0]]},
    ),
    (
        "a.mcif; model.spin_orbit=true",
        cif(
            3,
            "",
            "H1 H 0 0 0",
            more=magnetic(
                "1 x,y,z,+1",
                "H1 1 90 90",
                form="spherical_modulus spherical_polar spherical_azimuthal",
            ),
        ),
        {"moments": [[0, 1, 0]]},
    ),
    (
        "a.mcif",
        cif(HEXAGONAL, "", "Mn1 Mn 0 0 0", more=magnetic(THREEFOLD, "Mn1 2 0 0")),
        "forbids the moment",
    ),
    (
        "a.mcif",
        cif(HEXAGONAL, "", "Mn1 Mn 0 0 0", more=magnetic(THREEFOLD, "Mn2 0 0 1")),
        "label of one site",
    ),
    (
        "a.mcif",
        cif(3, "", "H1 H 0 0 0", more="_space_group_magn.name_BNS \"P4/mm'm'\"\n"),
        "magnetic space group",
    ),
    (
        "a.cif",
        cif(3, "P 1", "H1 H 0 0 0", more=loop("_cell_wave_vector_", "seq_id x", "1 0.31")),
        "modulated",
    ),
]
MASSES = [
    ("a.pwi", pwi(species="Li 6.015 Li.upf\nH 0 H.upf"), {"masses": [6.015, 1.008]}),
    (
        "a.pwi; structure.masses={H=3}",
        pwi(species="Li 6.015 Li.upf\nH 1 H.upf"),
        {"masses": [6.015, 3]},
    ),
    (
        "a.pwi",
        pwi(species="Li 7 Li.upf\nD 2.014 H.upf", atoms="Li 0 0 0\nD .5 .5 .5"),
        {"symbols": "LiH"},
    ),
    ("a.abi", abi("amu 6 2"), {"masses": [6, 2]}),
    ("a.xyz", xyz("T 0 0 0\nH 0 0 .74"), {"masses": [3.016, 1.008]}),
    ("a.xyz", xyz("H 0 0 0 2\nH 0 0 .74 1", columns="masses:R:1"), {"masses": [2, 1]}),
    ("a.xyz", xyz("13C 0 0 0"), "'13C' names no element"),
    ("POSCAR", VASP.replace("H\n", "D\n") + "Direct\n0 0 0\n.5 .5 .5\n", {"masses": [6.94, 2.014]}),
    (
        "a.cif",
        cif(2.5, "P 1", "Li1 Li 0 0 0\nD1 H .5 .5 .5", more=formula("D Li", 1)),
        {"masses": [6.94, 2.014]},
    ),
    (
        "a.toml",
        '[structure]\nunits="bohr"\nsymbols=["H","d"]\npositions=[[0,0,0],[0,0,1.4]]',
        {"masses": [1.008, 2.014]},
    ),
]
CONSTRAINTS = [
    ("a.pwi", pwi(atoms="Li 0 0 0 0 0 0\nH .5 .5 .5 1 1 0"), {"fixed": [[T, T, T], [F, F, T]]}),
    (
        "a.pwi",
        pwi("ibrav=2, A=4", atoms="Li 0 0 0\nH .5 .5 .5 1 0 0", cards=""),
        {"fixed": None, "warned": "flags in"},
    ),
    ("a.pwi", pwi() + "CONSTRAINTS\n1\n'distance' 1 2\n", {"constraints": ("CONSTRAINTS",)}),
    ("a.abi", abi("natfix 1 iatfix 2 natfixy 1 iatfixy 1"), {"fixed": [[F, T, F], [T, T, T]]}),
    (
        "a.xyz",
        xyz("H 0 0 0 F\nH 0 0 1 T", columns="move_mask:L:1"),
        {"fixed": [[T, T, T], [F, F, F]]},
    ),
    (  # x is the second lattice vector
        "a.xyz",
        xyz("He 0 0 0 F T T", 'Lattice="0 3 0 3 0 0 0 0 3"', "move_mask:L:3"),
        {"fixed": [[F, T, F]]},
    ),
]
PERIODICITY = [
    (
        "a.xyz",
        xyz(H2, f'{BOX} PBC="F F F"'),
        {"coulomb": "isolated", "sides": [6] * 3, "warned": ""},
    ),
    ("a.xyz; model.coulomb=periodic", xyz(H2), {"coulomb": "periodic"}),
    ("a.xyz", xyz(H2, f"{BOX} pbc=[T, F, F]"), {"coulomb": "wire"}),
    (
        "a.xyz; kpoints.grid=[2,2,2]",
        xyz(H2, f'{BOX} pbc="T F T"'),
        {"grid": (2, 1, 2), "warned": "becomes"},
    ),
    (
        "a.xyz",
        xyz("H 0 0 0\nH 0 0 5", f'{BOX} pbc="F F F"'),
        {"bond": 5.0, "sides": [6, 6, 5 + VACUUM]},
    ),
    (
        "a.xyz; model.coulomb=isolated",
        xyz("H 0 0 0.3\nH 0 0 5.6", BOX),
        {"bond": 0.7, "pbc": (F, F, F)},
    ),
    (
        "a.xyz; structure.pbc=[true,true,false]",
        xyz("H 0 0 0.3\nH 0 0 5.6", BOX),
        {"bond": 0.7, "coulomb": "slab"},
    ),
    ("a.xyz", xyz(H2) + "VEC1 3 0 0\nVEC2 0 3 0\n", {"pbc": (T, T, F)}),
    (
        "a.xyz",
        xyz(H2, "Lattice=[[3, 0, 0], [1, 3, 0], [0, 0, 4]]"),
        {"cell": [[3, 0, 0], [1, 3, 0], [0, 0, 4]]},
    ),
    ("a.xyz", xyz(H2, 'Lattice="3 0 0 0 3 0"'), "cell is incomplete"),
    ("a.xyz", xyz("H 0 0 0\nH 0 0 1.4", "units=Bohr"), {"bond": 0.741}),
    (
        "a.pwi",
        pwi("assume_isolated='2D'", atoms="Li 0 0 .95\nH 0 0 .1", cards=TALL),
        {"coulomb": "slab", "bond": 1.5875},
    ),
    (
        "a.pwi",
        pwi("ibrav=1, A=9, assume_isolated='mt'", atoms="Li 0 0 .9\nH 0 0 .1", cards=""),
        {"coulomb": "isolated", "bond": 1.8},
    ),
    (
        "a.pwi",
        pwi("eamp=0, edir=3", control="tefield=T, dipfield=T", cards=TALL),
        {"pbc": (T, T, F)},
    ),
    ("a.pwi", pwi("assume_isolated='esm', esm_bc='bc2'"), "esm"),
    ("a.pwi; model.coulomb=slab", pwi(), "2.4 bohr of vacuum"),
    (
        "XDATCAR",
        ORDINARY["XDATCAR"]
        + VASP.replace("2.5", "3")
        + "Direct configuration= 3\n0 0 0\n.3 .5 .5\n",
        {"sides": [3] * 3, "last": [0.3, 0.5, 0.5]},
    ),
    ("XDATCAR", ORDINARY["XDATCAR"] + "Direct configuration= 3\n0 0 0\n", "cut short"),
    ("XDATCAR", f"{VASP}\n0 0 0\n.5 .5 .5\n\n0 0 0\n.4 .5 .5\n", "frames"),
    (
        "a.pdb",
        pdb([("HE", 0, 0, 0, "HE")], 3) + pdb([("HE", 0, 0, 1, "HE")]),
        {"sides": [3] * 3, "last": [0, 0, 1 / 3]},
    ),
]
SITES = [
    (
        "a.cif",
        cif(4.08, "F m -3 m", ROCK_SALT, more=formula("H Li", 4)),
        {"symbols": "LiLiLiLiHHHH", "warned": ""},
    ),
    (
        "a.cif",
        cif(4.08, "F m -3 m", ROCK_SALT, more=formula("H4 Li4", 4)),
        {"symbols": "LiLiLiLiHHHH"},
    ),
    ("a.cif", cif(5.43, "F d -3 m :2", "Si1 Si 0 0 0", more=formula("Si", 8)), "Si16, but Z = 8"),
    (
        "a.cif",
        cif(5.43, "F d -3 m :2", "Si1 0 0 0 8a", f"{UNTYPED} Wyckoff_symbol"),
        "multiplicity 8",
    ),
    (
        "a.cif",
        cif(3, "I m -3 m", "Li1 0 0 0 48", f"{UNTYPED} symmetry_multiplicity"),
        {"symbols": "LiLi"},
    ),
    ("a.cif", cif(2.5, "P m -3 m", ROCK_SALT, more=IDENTITY), {"symbols": "LiH"}),
    (
        "a.cif",
        cif(4.08, "P m -3 m", ROCK_SALT, more="_space_group_IT_number 225\n"),
        "space group '225'",
    ),
    (
        "a.cif",
        cif(2.5, "P 1", ROCK_SALT, more="_cell_volume 20\n"),
        {"warned": "_cell_volume is 20"},
    ),
    (
        "a.cif",
        cif(2.5, "P 1", "Li1 Li 0 0 0 H1 H .5 .5 .5", more="_title two Wörds\n;\n_x\n;\n"),
        {"symbols": "LiH"},
    ),
    ("a.cif", cif(2.5, "P 1", "Li1 Li 0 0 0\n\nH1 H\n.5 .5 .5 # last"), {"symbols": "LiH"}),
    ("a.cif", cif(2.5, "P 1", "Li1 Li 0 0\nH1 H .5 .5 .5 1"), "does not fit its loop"),
    ("a.cif", cif(2.5, "P 1", ROCK_SALT, more="_cell_length_a 3\n"), "_cell_length_a twice"),
    (
        "a.cif",
        cif(6, "P 1", "O1 0 0 0\nHO1 .16 0 0\nHO2 0 .16 0", UNTYPED, formula("H2 O", 1)),
        {"symbols": "OHH"},
    ),
    (
        "a.cif",
        cif(3.4, "P 1", "NA1 0 0 0\nCL1 .5 .5 .5", UNTYPED),
        {"symbols": "NaCl", "warned": "as Na, not N"},
    ),
    ("a.cif", cif(6, "P 1", "O1 0 0 0 d\nH1 .1 0 0 dum", f"{UNTYPED} calc_flag"), "dummy"),
    ("a.xyz", xyz("C 0 0 0\nCA 0 0 1.5"), "'CA' may mean Ca or C"),
    ("a.xyz", xyz("OW 0 0 0\nHW1 0 0 1\nHW2 0 1 0"), {"symbols": "OHH", "warned": "OW as O"}),
    ("a.xyz", xyz("H 0 0 0\nBq 0 0 1"), "'Bq' names no element"),
    ("a.xyz", xyz("H 0 0 0 2", columns="Z:I:1"), "different elements"),
    ("a.xyz", xyz("H 0 0 0,5"), "is '0,5'"),
    ("a.xyz", xyz("H 0 0 0 .5", columns="occupancy:R:1"), "partial occupancy"),
    (
        "a.pdb",
        pdb([("LI", 0, 0, 0, "LI")], 3.5, "I m -3 m"),
        {"symbols": "LiLi", "last": [0.5] * 3},
    ),
    ("a.pdb", pdb([("LI", 0, 0, 0, "LI")]).replace("1.00", "0.50"), "partial occupancy"),
    ("POSCAR", f"{VASP}Direct\n0 0 0 H\n.5 .5 .5 Li\n", "labels of the rows contradict"),
    ("POSCAR", f"{VASP}Direct\n0 0 0 F F F\n.5 .5 .5 T T T\n", {"symbols": "LiH"}),
    ("a.pwi", pwi(species="Li 7 Na.pbe.upf\nH 1 H.upf"), "does not name the element of Na"),
    ("a.pwi", pwi().replace("nat=2", "nat=1"), "nat = 1, but"),
    ("a.pwi", pwi("space_group=225"), "space_group"),
    (
        "a.dump",
        "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n1\nITEM: BOX BOUNDS pp pp pp\n0 3\n0 3\n0 3\n"
        "ITEM: ATOMS id type x y z\n1 1 0 0 0\n",
        "types name no elements",
    ),
    ("a.abi", abi("natrd 1 spgroup 225"), "natrd"),
    ("a.abi", abi("ndtset 2 acell2 3*5"), "acell differs between the datasets"),
    (
        "a.res",
        "TITL x\nCELL 1.0 3 3 3 90 90 90\nLATT 2\nSFAC Li\nLi 1 0.0 0.0 0.0 1.0\nEND\n",
        "LATT",
    ),
    (
        "a.res",
        "TITL x\nCELL 1.0 3 3 3 90 90 90\nLATT -1\nSFAC Li\nLi 1 0.0 0.0 0.0 0.5\nEND\n",
        "partial occupancy",
    ),
]
U = "HUBBARD {ortho-atomic}\nU Ni1-3d 6.0\nU Ni2-3d 6.0\n"
MODELS = [
    ("a.pwi", pwi(**NICKEL) + U, {"u": {"Ni-3d": 6}, "hubbard_projectors": "ortho-atomic"}),
    (
        "a.pwi",
        pwi("lda_plus_u=.true., Hubbard_U=2*4.5", **NICKEL),
        {"u": {"Ni-3d": 4.5}, "hubbard_projectors": "atomic"},
    ),
    ("a.pwi", pwi("lda_plus_u=T, Hubbard_U=2*4.5, Hubbard_J0(1)=1", **NICKEL), "hubbard_j0"),
    ("a.pwi", pwi(**NICKEL) + U.replace("6.0", "5", 1), "differs between the species"),
    ("a.pwi", pwi(**NICKEL) + U + "V Ni1-3d Ni2-3d 1 2 0.5\n", "V Ni1-3d"),
    ("a.pwi; model.hubbard.Ni-3d=2 eV", pwi(**NICKEL) + U + "J0 Ni1-3d 1\n", {"u": {"Ni-3d": 2}}),
    (
        "a.pwi",
        pwi("input_dft='PBE', vdw_corr='dft-d3', dftd3_version=4"),
        {"xc": "pbe", "dispersion": "d3-bj", "warned": "three-body"},
    ),
    ("a.pwi; model.xc=lda", pwi("input_dft='PBE'"), {"xc": "lda"}),
    ("a.pwi", pwi("input_dft='hse'"), "input_dft"),
    ("a.pwi", pwi("vdw_corr='ts'"), "dispersion"),
    ("a.pwi", pwi("london=.true."), "london"),
    ("a.pwi", pwi("eamp=0.01", control="tefield=.true."), "electric field"),
    ("a.pwi", pwi() + "OCCUPATIONS\n2 1 1\n", "OCCUPATIONS"),
    (
        "a.pwi",
        pwi("degauss=0.5, qcutz=150"),
        {"warned": "not used: .*K_POINTS, degauss, qcutz.*model.temperature"},
    ),
    (
        "a.pwi; model.xc=lda; model.pseudopotentials=hgh-lda; kpoints.grid=[2,2,2]",
        pwi(),
        {"warned": ""},
    ),
    ("a.pwi", pwi("tot_charge=1/2\n nspin=2"), "outside the namelists"),
    (
        "a.abi",
        abi("ixc 11 vdw_xc 7 tsmear 0.1 eV"),
        {"xc": "pbe", "dispersion": "d3-bj", "warned": "tsmear"},
    ),
    ("a.abi", abi("usepawu 1"), "usepawu"),
    ("a.abi", abi("efield 0 0 1e-3"), "electric field"),
]
SKEWED = [[3, 0, 0], [1.5, 2.598, 0], [0, 0, 6]]
ECHO = (
    " -outvars: echo values ---\n acell 5.0E+00 5 5 Bohr\nP mkmem 1\n"
    " natom 2\n occ 2.0 2.0\n xcart 0 0 0\n 1 1 1\n"
    " xred 0 0 0\n .5 .5 {}\n znucl 2.00000\n\n=====\n"
)
LENGTHS = [
    (
        "a.in",
        pwi("A=3", cards="CELL_PARAMETERS\n1 0 0\n1/2 3^(1/2)/2 0\n0 0 2d0"),
        {"cell": SKEWED},
    ),
    (
        "a.in",
        pwi(cards="cell_parameters (alat= 5.66918)\n1 0 0\n.5 .866025 0\n0 0 2"),
        {"cell": SKEWED},
    ),
    ("a.in", pwi(atoms="Li 0 0 0\nH 0 0 1/4", units=""), {"bond": 0.625}),
    ("a.in", pwi(atoms="Li 0 0 0\nH 0 0 2", units="{bohr}"), {"bond": 1.058}),
    ("a.in", pwi(atoms="Li 0 0 0\nH 0 0 1.2", units="(Angstrom)"), {"bond": 1.2}),
    ("a.in", pwi("ibrav=1, A=3"), "different cells"),
    ("a.in", pwi("ibrav=4, A=3", cards=""), r"needs celldm\(3\)"),
    ("a.in", abi(cell="acell 2*3 6 angstr angdeg 90 90 60"), {"cell": SKEWED}),
    (
        "a.in",
        abi(cell="acell *3 Angstrom scalecart 1 1 2 rprim 1 0 0 1/2 sqrt(3/4) 0 0 0 1"),
        {"cell": SKEWED},
    ),
    ("a.in", abi(positions="xcart 3*0 0 0 0.12 nm # 1 2"), {"bond": 1.2}),
    ("a.abo", "".join(ECHO.format(z) for z in (0.5, 0.4)), {"last": [0.5, 0.5, 0.4]}),
    ("a.in", abi(positions="xred 0 0 0 .5 .5"), "xred has 5 values and needs 6"),
]
KINDS = (
    CHARGES
    + MOMENTS
    + MAGNETIC_CIFS
    + MASSES
    + CONSTRAINTS
    + PERIODICITY
    + SITES
    + MODELS
    + LENGTHS
)


@pytest.mark.parametrize(
    ("name", "text", "expected"), KINDS, ids=[f"{i}-{case[0]}" for i, case in enumerate(KINDS)]
)
def test_each_kind_of_statement(load, name, text, expected):
    check(load, name, text, expected)


# From ibrav2cell.x of Quantum ESPRESSO 7.5, with celldm = 10, 1.2, 1.5, 0.1, 0.2, 0.3.
IBRAV = """1 10 0 0 0 10 0 0 0 10
2 -5 0 5 0 5 5 -5 5 0
3 5 5 5 -5 5 5 -5 -5 5
-3 -5 5 5 5 -5 5 5 5 -5
4 10 0 0 -5 8.660254 0 0 0 15
5 6.708204 -3.872983 6.324555 0 7.745967 6.324555 -6.708204 -3.872983 6.324555
-5 -2.673072 6.813761 6.813761 6.813761 -2.673072 6.813761 6.813761 6.813761 -2.673072
6 10 0 0 0 10 0 0 0 15
7 5 -5 7.5 5 5 7.5 -5 -5 7.5
8 10 0 0 0 12 0 0 0 15
9 5 6 0 -5 6 0 0 0 15
-9 5 -6 0 5 6 0 0 0 15
91 10 0 0 0 6 -7.5 0 6 7.5
10 5 0 7.5 5 6 0 0 6 7.5
11 5 6 7.5 -5 6 7.5 -5 -6 7.5
12 10 0 0 1.2 11.939849 0 0 0 15
-12 10 0 0 0 12 0 3 0 14.696938
13 5 0 -7.5 1.2 11.939849 0 5 0 7.5
-13 5 6 0 -5 6 0 3 0 14.696938
14 10 0 0 3.6 11.447270 0 3 0.628971 14.683474"""


@pytest.mark.parametrize("row", IBRAV.splitlines(), ids=lambda row: row.split()[0])
def test_every_lattice_of_pw_x(load, row):
    ibrav, *cell = row.split()
    cosines = "cosBC=.1, cosAC=.2, cosAB=.3" if ibrav == "14" else "cosAB=.1, cosAC=.2"
    for given in (
        "celldm=10, 1.2, 1.5, .1, .2, .3",
        f"A=5.29177211, B=6.35012653, C=7.93765816, {cosines}",
    ):
        found = load("scf.in", pwi(f"ibrav={ibrav}, {given}", cards="")).model.crystal.cell
        np.testing.assert_allclose(found.ravel(), np.array(cell, float), atol=1e-6)


@pytest.mark.filterwarnings("ignore:Skipping unhashable")
@pytest.mark.parametrize("name", ["a.xyz", "a.traj", "a.json"])
def test_all_that_ase_stores_comes_back(load, tmp_path, name):
    slab = fcc111("Li", (1, 1, 3), a=4.3, vacuum=5)
    slab.set_initial_magnetic_moments([[1, 0, 0], [0, 1, 0], [0, 0, 0]])
    slab.set_initial_charges([0.5, -0.5, 0])
    slab.set_masses([6, 7, 7])
    slab.set_constraint([FixCartesian(0), FixCartesian(1, (T, T, F))])
    # for ASE 3.25
    columns = {"columns": ["symbols", *slab.arrays, "move_mask"]} if name == "a.xyz" else {}
    ase.io.write(tmp_path / name, slab, parallel=False, **columns)
    expected = {
        "charge": 0,
        "coulomb": "slab",
        "masses": [6, 7, 7],
        "fixed": [[T, T, T], [T, T, F], [F, F, F]],
    }
    check(
        load,
        name,
        None,
        expected | {"moments": [[1, 0, 0], [0, 1, 0], [0, 0, 0]], "cell": slab.cell.tolist()},
    )


def test_constraints_and_results_in_a_trajectory(load, tmp_path):
    atoms = molecule("NH3", vacuum=5)
    atoms.set_constraint(
        [FixAtoms([0]), FixedLine(1, (0, 2, 0)), FixedPlane(2, (0, 0, 1)), FixBondLength(0, 3)]
    )
    atoms.calc = SinglePointCalculator(
        atoms, magmoms=np.array([1.0, 0, 0, 0]), charges=np.array([0.1, 0.3, 0.3, 0.3])
    )
    ase.io.write(tmp_path / "a.traj", atoms, parallel=False)
    fixed = [[T, T, T], [T, F, T], [F, F, T], [F, F, F]]
    check(
        load,
        "a.traj",
        None,
        {"fixed": fixed, "constraints": ("FixBondLengths",), "moments": [1, 0, 0, 0], "charge": 1},
    )


def test_the_output_of_pw_x_has_the_charge_in_its_count_of_electrons(load):
    text = """     Program PWSCF v.7.5 starts
     number of atoms/cell      =            1
     number of atomic types    =            1
     number of electrons       =         2.00
     celldm(1)=   6.000000  celldm(2)=   0.000000
     crystal axes: (cart. coord. in units of alat)
               a(1) = (   1.000000   0.000000   0.000000 )
               a(2) = (   0.000000   1.000000   0.000000 )
               a(3) = (   0.000000   0.000000   1.000000 )
     atomic species   valence    mass     pseudopotential
        Li1            3.00     6.01500     Li( 1.00)

     site n.     atom                  positions (alat units)
         1           Li1 tau(   1) = (   0.0000000   0.0000000   0.0000000  )
!    total energy              =     -14.00000000 Ry
     total magnetization       =     2.00 Bohr mag/cell
"""
    check(load, "a.out", text, {"charge": 1, "masses": [6.015], "moments": [2]})


def test_a_shared_site_survives_no_conversion(load, tmp_path):
    atoms = bulk("Cu")
    atoms.info["occupancy"] = {"0": {"Cu": 0.5, "Au": 0.5}}
    ase.io.write(tmp_path / "a.xyz", atoms, parallel=False)
    check(load, "a.xyz", None, "Cu/Au has the partial occupancy")


@pytest.mark.parametrize(
    ("rows", "comment", "words"),
    [
        ("Fe 0 0 0", 'Lattice="2.5 0 0 0 2.5 0 0 0 2.5"', "Fe is often magnetic"),
        ("O 0 0 0\nO 0 0 1.21", BOX, "O2 is magnetic"),
        ("O 0 0 0\nH 0 0 0.97", BOX, "7, is odd"),
        ("C 0 0 0", BOX, "open shell"),
        ("O 0 0 0\nH 0 0 0.97", f"{BOX} charge=-1", None),
        ("O 0 0 0\nO 0 0 1.28\nO 0 1.14 -0.58", BOX, None),
        ("Be 0 0 0", BOX, None),
    ],
)
def test_a_run_without_spin_says_when_it_may_need_it(load, rows, comment, words):
    check(
        load,
        "a.xyz",
        xyz(rows, comment),
        {"warned": words and f"^spin is off, but .*{words}.*structure.magmoms.*$"},
    )
    check(load, f"a.xyz; structure.magmoms={{{rows.split()[0]}=1}}", None, {"warned": ""})
