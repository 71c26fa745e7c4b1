"""Files of pw.x, ABINIT and crystallographers, read as those programs and the dictionary do.

What pw.x 6.7 and 7.5 and ABINIT 9.6 make of a statement was seen by running them on it.
"""

import argparse
import re

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from mpi4py import MPI
from structure_checks import check
from structure_samples import ORDINARY, UNTYPED, abi, cif, pdb, pwi, xyz

from pufe_mpi.cli.commands import relax
from pufe_mpi.errors import PufeWarning
from pufe_mpi.parallel import Comm
from pufe_mpi.units import ANGSTROM_PER_BOHR

T = True
F = False
# With these, no warning is due for the potentials, their functional or the k-points.
QUIET = "; model.xc=lda; model.pseudopotentials=hgh-lda; kpoints.grid=[1,1,1]"
CUBE = "acell 3*8"


def iron(system="", control="", cell=""):
    return (
        f"&control\n {control}\n/\n&system\n ibrav=3, celldm(1)=5.42, nat=1, ntyp=1, ecutwfc=30\n"
        f" {system}\n/\n&electrons\n/\n&ions\n/\n&cell\n {cell}\n/\n"
        "ATOMIC_SPECIES\nFe 55.845 Fe.upf\nATOMIC_POSITIONS crystal\nFe 0 0 0\n"
    )


ESPRESSO = [
    (
        "a.pwi",
        iron("nspin=2, starting_magnetization(1)=1.0"),
        {"moments": [1], "warned": "7.3 and later; older versions"},
    ),
    ("a.pwi", pwi("nspin=2, starting_magnetization=0.5, -1"), {"moments": [0.5, -1]}),
    # The built-in iron has 16 valence electrons.
    (
        "a.pwi" + QUIET,
        iron("nspin=2, starting_magnetization(1)=0.25"),
        {"moments": [4], "warned": ""},
    ),
    (
        "a.pwi",
        iron("nspin=4, starting_magnetization(1)=0.3, angle1(1)=90"),
        {"moments": [[4.8, 0, 0]]},
    ),
    (
        "a.pwi",
        pwi("nspin=4, starting_magnetization=2, 0.5, angle1(1)=90"),
        {"moments": [[2, 0, 0], [0, 0, 0.5]]},
    ),
    ("a.pwi", iron("mbd_vdw=.true."), "mbd_vdw"),
    ("a.pwi", iron("vdw_corr='MBD'"), "mbd"),
    ("a.pwi", iron("noncolin=T, B_field(3)=0.01"), "magnetic field"),
    ("a.pwi", iron("sci_cb=1"), "sci_cb"),
    ("a.pwi", iron("sic_gamma=1, pol_type='e'"), "sic_gamma"),
    ("a.pwi", iron(control="lfcpopt=.true."), "lfcpopt"),
    ("a.pwi", iron("one_atom_occupations=.true."), "fixed occupations"),
    ("a.pwi", pwi() + "&system\n nspin=2\n/\n", "&system is given twice"),
    ("a.pwi" + QUIET, pwi("nosym=.true."), {"warned": "nosym.*kpoints.symmetry"}),
    ("a.pwi" + QUIET, pwi(control="restart_mode='restart'"), {"warned": "restart_mode"}),
    ("a.pwi" + QUIET, pwi(control="new_physics=1"), {"warned": "not used: new_physics$"}),
    ("a.pwi" + QUIET, pwi() + "&ions\n tempw=300\n/\n", {"warned": "not used: tempw$"}),
    (
        "a.pwi" + QUIET,
        pwi("nbnd=8", control="tprnfor=T, forc_conv_thr=1d-4, pseudo_dir='.', disk_io='low'"),
        {"warned": ""},
    ),
]

TURNED = {"cell": "acell 8 9 10 rprim 0 0 1 1 0 0 0 1 0", "positions": "xred 0 0 0 .3 .35 .4"}
HELD = "natfixx 1 iatfixx 2 natfix 1 iatfix 1"
EIGHT_BOHR = [8 * ANGSTROM_PER_BOHR] * 3
ABINIT = [
    ("a.abi", abi("berryopt 14 red_efieldbar 0 0 0.01 jfielddir 1 1 1"), "berryopt.*electric"),
    ("a.abi", abi("ndtset 2 berryopt1 -1 berryopt2 6"), "berryopt.*electric"),
    ("a.abi", abi("red_dfield 0 0 0.01"), "red_dfield"),
    ("a.abi", abi("nucdipmom 0 0 1 3*0"), "nucdipmom"),
    ("a.abi", abi("positron 1"), "positron"),
    ("a.abi", abi("useexexch 1"), "exact exchange"),
    ("a.abi", abi("spnorbscl 0.5"), "spnorbscl"),
    ("a.abi", abi("ixc 0"), "ixc = 0"),
    ("a.abi", abi("nspinor 2 nspden 1 so_psp 0 1"), "so_psp"),
    ("a.abi; model.spin_orbit=false", abi("nspinor 2 so_psp 0 1"), {"spin_orbit": False}),
    ("a.abi", abi("nspinor 2 so_psp 1 1"), {"spin_orbit": True}),
    ("a.abi", abi("nspinor 2 nspden 4 so_psp 0 0 spinat 1 5*0"), {"moments": [[1, 0, 0], [0] * 3]}),
    ("a.abi", abi("pawspnorb 1"), {"spin_orbit": True}),
    ("a.abi", abi("nspinor 2 pawspnorb 0"), {"spin_orbit": False}),
    ("a.abi", abi("nspinor 2 spinat 1 0 0 0 0 1"), {"moments": None, "warned": "spinat"}),
    ("a.abi", abi(f"{HELD} ionmov 2", **TURNED), {"fixed": [[T, T, T], [T, F, F]]}),
    ("a.abi", abi(HELD, **TURNED), {"fixed": [[T, T, T], [T, F, F]]}),
    ("a.abi", abi(f"{HELD} ionmov 1", **TURNED), {"fixed": [[T, T, T], [F, T, F]]}),
    (
        "a.abi",
        abi(cell="acell 3*1.0 rprim 8 0 0 0 8 0 0 0 8 Angstrom"),
        {"sides": EIGHT_BOHR, "warned": "'angstrom' after rprim"},
    ),
    ("a.abi", abi(cell=f"{CUBE} scalecart 3*1 Angstrom"), {"sides": EIGHT_BOHR}),
    ("a.abi", abi(positions="xred 0 0 0 .5 .5 .5 Angstrom"), {"last": [0.5] * 3}),
    ("a.abi", abi(positions="xangst 0 0 0 0 0 1.2 Angstrom"), {"bond": 1.2}),
    (
        "a.abi" + QUIET,
        abi("usepotzero 1 new_physics 2"),
        {"warned": "not used: usepotzero, new_physics$"},
    ),
    ("a.abi" + QUIET, abi("ndtset 2 rfphon2 1 ecut1 9"), {"warned": "not used: rfphon$"}),
    (
        "a.abi" + QUIET,
        abi("nstep 1 toldfe 1e-3 kptopt 0 nkpt 1 chkprim 0 diemac 9 prtwf 0 spnorbscl 1"),
        {"warned": ""},
    ),
]

# A hexagonal cell with b along y and c along z, and the sites of the hcp structure in it.
HEXAGONAL = [3, 3, 5, 90, 90, 120]
AXES = np.array([[2.598076, -1.5, 0], [0, 3, 0], [0, 0, 5]])
HCP = np.array([[1 / 3, 2 / 3, 0.25], [2 / 3, 1 / 3, 0.75]])
ORIGIN = np.array([0.1, 0.2, 0.3])
IN_ITS_FRAME = {"cell": AXES.tolist(), "last": HCP[1].tolist(), "warned": ""}


def cartesian_cif(matrix_tag="", matrix=AXES.T, vector_tag="", vector=None):
    more = ""
    for row in range(3):
        if vector_tag:
            more += f"_atom_sites{vector_tag.format(row + 1)} {vector[row]:.6f}\n"
        for column in range(3 if matrix_tag else 0):
            tag = matrix_tag.format(row + 1, column + 1)
            more += f"_atom_sites{tag} {matrix[row, column]:.6f}\n"
    sites = HCP @ AXES + (ORIGIN if vector_tag else 0)
    rows = "\n".join(f"Mg {x:.6f} {y:.6f} {z:.6f}" for x, y, z in sites)
    return cif(HEXAGONAL, "", rows, "label Cartn_x Cartn_y Cartn_z", more)


def scaled_pdb():
    to_lattice = np.linalg.inv(AXES.T)
    scales = [
        f"SCALE{axis}    {row[0]:10.6f}{row[1]:10.6f}{row[2]:10.6f}     {-row @ ORIGIN:10.5f}\n"
        for axis, row in enumerate(to_lattice, 1)
    ]
    cell = "CRYST1    3.000    3.000    5.000  90.00  90.00 120.00 P 1\n"
    return cell + "".join(scales) + pdb([("MG", *site, "MG") for site in HCP @ AXES + ORIGIN])


def without(text, word):
    return "".join(line for line in text.splitlines(keepends=True) if word not in line)


RIGHT_ANGLES = cif([8, 4, 4, 90, 90, 90], "P -1", "Li1 0 0 0\nH1 .5 .5 .5", UNTYPED)
CRYSTALLOGRAPHY = [
    ("a.cif", cartesian_cif("_Cartn_tran_matrix_{}{}"), IN_ITS_FRAME),
    (
        "a.cif",
        cartesian_cif("_Cartn_transform.mat_{}{}", AXES.T, "_Cartn_transform.vec_{}", ORIGIN),
        IN_ITS_FRAME,
    ),
    (
        "a.cif",
        cartesian_cif(
            ".fract_transf_matrix[{}][{}]",
            np.linalg.inv(AXES.T),
            ".fract_transf_vector[{}]",
            -ORIGIN @ np.linalg.inv(AXES),
        ),
        IN_ITS_FRAME,
    ),
    ("a.cif", cartesian_cif("_Cartn_tran_matrix_{}{}", AXES), "contradicts the cell"),
    ("a.cif", cartesian_cif(), {"warned": "no matrix for their frame"}),
    ("a.pdb", scaled_pdb(), IN_ITS_FRAME),
    ("a.cif", without(RIGHT_ANGLES, "_angle_"), {"cell": np.diag([8, 4, 4]).tolist()}),
    ("a.cif", RIGHT_ANGLES.replace("beta 90", "beta ."), {"cell": np.diag([8, 4, 4]).tolist()}),
    ("a.cif", RIGHT_ANGLES.replace("beta 90", "beta ?"), "_cell_angle_beta"),
    ("a.cif", without(cif(HEXAGONAL, "P 6", "Mg1 Mg 0 0 0"), "_angle_"), "do not fit its cell"),
]

OUTPUT = """     Program PWSCF v.6.7MaX starts
     number of atoms/cell      =            2
     number of atomic types    =            2
     number of electrons       =         2.00
     celldm(1)=   6.000000  celldm(2)=   0.000000
     crystal axes: (cart. coord. in units of alat)
               a(1) = (   1.000000   0.000000   0.000000 )
               a(2) = (   0.000000   1.000000   0.000000 )
               a(3) = (   0.000000   0.000000   1.000000 )
     atomic species   valence    mass     pseudopotential
        H1             1.00     1.00000     H ( 1.00)
        H2             1.00     1.00000     H ( 1.00)

     site n.     atom                  positions (alat units)
         1           H1  tau(   1) = (   0.0000000   0.0000000   0.0000000  )
         2           H2  tau(   2) = (   0.5000000   0.5000000   0.5000000  )

{}

!    total energy              =      -1.80000000 Ry
"""
SITES_6 = """     Magnetic moment per site:
     atom:    1    charge:    0.9489    magn:    {}    constr:    0.0000
     atom:    2    charge:    0.9489    magn:   -0.7000    constr:    0.0000
"""
SITES_7 = """     Magnetic moment per site  (integrated on atomic sphere of radius R)
     atom   1 (R=0.357)  charge=  0.9484  magn=  0.8000
     atom   2 (R=0.357)  charge=  0.9484  magn= -0.7000
"""
VECTORS = """     Noncollinear calculation with spin-orbit
     magnetization :          0.800000   -0.000000    0.000000
     magnetization/charge:    0.900000   -0.000000    0.000000
     magnetization :          0.000000    0.700000    0.000000
     magnetization/charge:    0.000000    0.900000    0.000000
"""
STARTING = "     atomic species   magnetization\n        H1   0.500\n        H2  -0.500\n"
OUTPUTS = [
    (
        "a.out",
        OUTPUT.format(SITES_6.format("0.1000") + SITES_6.format("0.8000")),
        {"moments": [0.8, -0.7]},
    ),
    ("a.out", OUTPUT.format(SITES_7), {"moments": [0.8, -0.7]}),
    ("a.out", OUTPUT.format(VECTORS), {"moments": [[0.8, 0, 0], [0, 0.7, 0]], "spin_orbit": True}),
    (
        "a.out",
        OUTPUT.format(SITES_7).replace("=         2.00", "= 2.00 (up:   1.50, down:   0.50)"),
        {"magnetization": 1},
    ),
    ("a.out", OUTPUT.format(STARTING), {"moments": [0.5, -0.5]}),
    ("a.xyz", xyz("H 0 0 0 0\nH 0 0 2 0", "magmom=2", "magmoms:R:1"), {"moments": [1, 1]}),
]
FRAMES = [
    ("a.xyz", xyz("He 0 0 0") * 5, {"warned": "^a.xyz holds 5 structures; the last is used$"}),
    ("XDATCAR", ORDINARY["XDATCAR"], {"warned": "holds 2 structures"}),
    ("a.pdb", pdb([("HE", 0, 0, 0, "HE")], 3) * 3, {"warned": "holds 3 structures"}),
    ("a.cif", RIGHT_ANGLES * 2, {"warned": "holds 2 structures"}),
]
CASES = ESPRESSO + ABINIT + CRYSTALLOGRAPHY + OUTPUTS + FRAMES


@pytest.mark.parametrize(
    ("name", "text", "expected"), CASES, ids=[f"{i}-{case[0][:7]}" for i, case in enumerate(CASES)]
)
def test_each_statement(load, name, text, expected):
    check(load, name, text, expected)


def test_a_trajectory_says_which_frame_is_taken(load, tmp_path):
    frames = [bulk("Mg", "sc", a=side) for side in (3, 3.1, 3.2)]
    ase.io.write(tmp_path / "a.traj", frames, parallel=False)
    check(load, "a.traj", None, {"sides": [3.2] * 3, "warned": "holds 3 structures; the last"})


class Stopped(Exception):
    """Ends `pufe relax` once it has chosen its pressure."""


SQUEEZED = pwi(control="calculation='vc-relax'") + "&cell\n press=500, {}\n/\n"


@pytest.mark.parametrize(
    ("text", "flags", "pressure", "warning"),
    [
        (SQUEEZED.format(""), "--cell", 50, "50 GPa of press"),
        (SQUEEZED.format(""), "", None, "vc-relax.*add --cell"),
        (SQUEEZED.format("cell_dofree='z'"), "--cell --pressure 2", 2, "cell_dofree = 'z'"),
        # 1 Ha/bohr³ is 29421 GPa, and a pressure is a negative stress
        (abi("optcell 2 strtarget 3*-1e-3 3*0"), "--cell", 29.421, "GPa of strtarget"),
        (abi("optcell 2 strtarget 0 0 -1e-3 3*0"), "--cell", 0, "not used: strtarget"),
        (abi("optcell 1"), "--cell", 0, "not used: optcell 1"),
    ],
)
def test_a_relaxation_takes_the_pressure_of_the_file(
    tmp_path, monkeypatch, text, flags, pressure, warning
):
    def stop(atoms, optimizer, pressure, *_, **__):
        raise Stopped(pressure)

    monkeypatch.setattr(relax, "relaxation_steps", stop)
    (tmp_path / "a.in").write_text(text)
    parser = argparse.ArgumentParser()
    relax.add_arguments(parser)
    words = [str(tmp_path / "a.in"), "--output", str(tmp_path / "a"), "--quiet", *flags.split()]
    with pytest.warns(PufeWarning) as caught, pytest.raises(Stopped) as stopped:
        relax.run(parser.parse_args(words), Comm(MPI.COMM_SELF))
    assert stopped.value.args[0] == (pressure and pytest.approx(pressure, rel=1e-5))
    assert any(re.search(warning, str(each.message)) for each in caught)
