"""Small structure files, in the shapes that people give them."""

LIH = "Li 0 0 0\nH .5 .5 .5"
CUBE = "CELL_PARAMETERS angstrom\n2.5 0 0\n0 2.5 0\n0 0 2.5"


def pwi(
    system="ibrav=0",
    species="Li 6.94 Li.upf\nH 1.008 H.upf",
    atoms=LIH,
    cards=CUBE,
    units="crystal",
    control="",
):
    counts = f"nat={len(atoms.splitlines())}, ntyp={len(species.splitlines())}, ecutwfc=40"
    return (
        f"&control\n calculation='scf', outdir='./a/b!' {control}\n/\n&system\n "
        f"{counts}\n {system}\n/\n&electrons\n/\n"
        f"ATOMIC_SPECIES\n{species}\n{cards}\nATOMIC_POSITIONS {units}\n{atoms}\n"
        "K_POINTS automatic\n2 2 2 0 0 0\n"
    )


def abi(
    more="", cell="acell 3*2.5 Angstrom\nrprim 1 0 0 0 1 0 0 0 1", positions="xred 0 0 0 .5 .5 .5"
):
    return f"{cell}\nntypat 2\nznucl 3 1\nnatom 2\ntypat 1 2\n{positions}\necut 20\n{more}\n"


def loop(prefix, names, rows):
    return "loop_\n" + "".join(f"{prefix}{name}\n" for name in names.split()) + f"{rows}\n"


def cif(cell, group, rows, columns="label type_symbol fract_x fract_y fract_z", more=""):
    """`cell` is a cube's side or six numbers."""
    tags = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
    values = cell if isinstance(cell, list) else [cell] * 3 + [90] * 3
    lines = "".join(f"_cell_{tag} {value}\n" for tag, value in zip(tags, values, strict=True))
    name = f"_symmetry_space_group_name_H-M '{group}'\n" if group else ""
    return f"data_x\n{lines}{name}{more}{loop('_atom_site_', columns, rows)}"


def xyz(rows, comment="", columns=""):
    properties = f" Properties=species:S:1:pos:R:3:{columns}" if columns else ""
    return f"{len(rows.splitlines())}\n{comment}{properties}\n{rows}\n"


def pdb(atoms, side=None, group="P 1"):
    """`atoms` are (name, x, y, z, the columns of the element and the charge)."""
    cell = f"CRYST1{f'{side:9.3f}' * 3}{'  90.00' * 3} {group:<11}   1\n" if side else ""
    rows = (
        f"HETATM{index:5} {name:<4} UNL     1    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00          "
        f"{tail}\n"
        for index, (name, x, y, z, tail) in enumerate(atoms, 1)
    )
    return f"{cell}{''.join(rows)}END\n"


def formula(amounts, z):
    return f"_chemical_formula_sum '{amounts}'\n_cell_formula_units_Z {z}\n"


def magnetic(
    operations, moments, centrings="1 x,y,z,+1", form="crystalaxis_x crystalaxis_y crystalaxis_z"
):
    return (
        "loop_\n_parent_propagation_vector.id\n_parent_propagation_vector.kxkykz\nk1 [0 0 0]\n\n"
        + loop("_space_group_symop_magn_operation.", "id xyz", operations)
        + loop("_space_group_symop_magn_centering.", "id xyz", centrings)
        + loop("_atom_site_moment.", f"label {form}", moments)
    )


ROCK_SALT = "Li1 Li 0 0 0\nH1 H .5 .5 .5"
UNTYPED = "label fract_x fract_y fract_z"
IDENTITY = loop("_symmetry_equiv_pos_", "as_xyz", "'x, y, z'")
VASP = "t\n1.0\n2.5 0 0\n0 2.5 0\n0 0 2.5\nLi H\n1 1\n"
TWO_SPECIES = {"species": "H1 1.008 H.upf\nH2 1.008 H.upf", "atoms": "H1 0 0 0\nH2 .5 .5 .5"}
ORDINARY = {
    "two-species.pwi": pwi(
        "ibrav=0, nspin=2, starting_magnetization(1)=1.0, starting_magnetization(2)=-1.0",
        **TWO_SPECIES,
    ),
    "charged.pwi": pwi("ibrav=0, tot_charge=1"),
    "charged.xyz": xyz("Li 0 0 0 1", 'Lattice="6 0 0 0 6 0 0 0 6"', "initial_charges:R:1"),
    "ibrav.pwi": pwi("ibrav=2, celldm(1)=7.7", cards=""),
    "repeat-count.abi": abi(),
    "identity-only.cif": cif(4.08, "F m -3 m", ROCK_SALT, more=formula("H Li", 4) + IDENTITY),
    "wrong-origin.cif": cif(
        5.43,
        "F d -3 m :2",
        "Si1 0 0 0 8",
        f"{UNTYPED} symmetry_multiplicity",
        more=formula("Si", 8),
    ),
    "unquoted-operation.cif": cif(
        4.0,
        "P -1",
        "Li1 Li .1 .2 .3",
        more=loop("_symmetry_equiv_pos_", "site_id as_xyz", "1 x,y,z\n2 -x, -y, -z"),
    ),
    "ambiguous-label.cif": cif(6, "P 1", "O1 0 0 0\nHO1 .16 0 0\nHO2 -.04 .155 0", UNTYPED),
    "attached-hydrogens.cif": cif(
        [3.147, 3.147, 4.768, 90, 90, 120],
        "P -3 m 1",
        "Mg1 0 0 0 0\nO1 .3333 .6667 .22 1",
        f"{UNTYPED} attached_hydrogens",
    ),
    "no-break-spaces.cif": cif(
        "4.211(2)", "F m -3 m", "Mg1 Mg2+ 0 0 0\nO1 O2- 0.5 0.5 0.5"
    ).replace(" ", "\xa0"),
    "placeholder-cell.pdb": pdb([(" H1", 0, 0, 0, " H"), (" H2", 0, 0, 0.6, " H")], side=1),
    "no-vacuum.xyz": xyz("Li 0 0 0\nH 1.4 1.4 0", 'Lattice="2.8 0 0 0 2.8 0 0 0 1" pbc="T T F"'),
    "XDATCAR": (
        f"{VASP}Direct configuration= 1\n0 0 0\n.5 .5 .5\n"
        "Direct configuration= 2\n0 0 0\n.4 .5 .5\n"
    ),
    "title-conflict.vasp": (
        "H Li\n1.0\n3 0 0\n0 3 0\n0 0 3\n1 2\nDirect\n0 0 0 Li\n.5 .5 .5 H\n.5 .5 0 H\n"
    ),
    "magmoms.xyz": xyz("O 0 0 0 1\nO 0 0 1.21 1", columns="magmoms:R:1"),
    "deuterium.xyz": xyz("D 0 0 0\nD 0 0 0.74"),
    "labels.xyz": xyz("Li1 0 0 0\nH1 0 0 1.6"),
    "numbers.xyz": xyz("3 0 0 0\n1 0 0 1.6"),
    "lower-case-keys.xyz": xyz(
        "Li 0 0 0\nH 1.25 1.25 1.25",
        'lattice="2.5 0 0 0 2.5 0 0 0 2.5" properties=species:S:1:pos:R:3',
    ),
}
