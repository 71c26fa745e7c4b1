"""A warning is of what can change the answer, and a refusal names the real cause."""

import warnings
from pathlib import Path

import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule

from pufe_mpi import PUFE
from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.inputs.input import build_calculation, read_input
from pufe_mpi.structures.atoms import contents_of


def warnings_of(atoms, **model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PufeWarning)
        build_calculation({"model": model}, Path(), "test", contents_of(atoms))
    return "\n".join(str(each.message) for each in caught if each.category is PufeWarning)


def doped_silicon():
    atoms = bulk("Si", cubic=True)
    atoms.symbols[0] = "P"
    return atoms


METALS = [
    bulk("Al"),
    bulk("Al", "fcc", a=4.4) * 3,
    bulk("Na"),
    bulk("Cs"),
    bulk("Cu"),
    bulk("TiN", "rocksalt", a=4.24),
    fcc111("Al", (1, 1, 3), vacuum=8),
]
RADICALS = [
    Atoms("Al"),
    Atoms("Al", cell=[5, 5, 5], pbc=True),
    Atoms("H", cell=[3, 3, 3], pbc=True),
    Atoms("Al3", [[0, 0, 0], [2.5, 0, 0], [1.25, 2.2, 0]], cell=[8, 8, 8], pbc=True),
    Atoms("Al", cell=[2.5, 10, 10], pbc=True),
    doped_silicon(),
]


@pytest.mark.parametrize("atoms", METALS, ids=Atoms.get_chemical_formula)
def test_a_metal_with_an_odd_count_of_electrons_needs_no_spin(atoms):
    assert warnings_of(atoms) == ""


@pytest.mark.parametrize("atoms", RADICALS, ids=Atoms.get_chemical_formula)
def test_an_odd_electron_that_may_be_localised_does(atoms):
    assert "is odd" in warnings_of(atoms)


def test_vacuum_is_mentioned_only_where_it_matters():
    assert warnings_of(molecule("H2O")) == ""
    assert warnings_of(molecule("H2O"), coulomb="isolated") == ""
    assert warnings_of(fcc111("Mg", (1, 1, 2), a=4.5)) == ""
    assert "16 bohr of vacuum" in warnings_of(molecule("H2O"), coulomb="periodic")
    forgotten_pbc = bulk("Si")
    forgotten_pbc.pbc = False
    assert "pbc = true for a crystal" in warnings_of(forgotten_pbc)


@pytest.mark.parametrize(
    "xc", ["hse06", "HSE", "PBE0", "b3lyp", "CAM-B3LYP", "wB97X-D", "M06-2X", "hyb_gga_xc_hse06"]
)
def test_a_hybrid_is_known_and_not_yet_available(xc):
    with pytest.raises(InputError, match="model.xc: .* hybrid functionals are not yet available"):
        read_input(None, [f"model.xc={xc}"])


@pytest.mark.parametrize(
    ("key", "cure"),
    [
        ("model.magmom", r"mean structure\.magmoms\?"),
        ("magmom", r"mean structure\.magmoms\?"),
        ("model.nspin", r"mean structure\.magmoms\?"),
        ("solver.force", r"mean output\.forces\?"),
        ("model.smering", r"mean model\.smearing\?"),
        ("kpoints.acuracy", r"mean kpoints\.accuracy\?"),
        ("model.accuracy", r"mean basis\.accuracy\?"),
        ("model.kpoints", r"mean \[kpoints\]\?"),
        ("model.ivdw", r"the keys of \[model\] are xc, .*dispersion"),
        ("relax.fmax", "the sections are structure, model"),
    ],
)
def test_only_a_key_that_is_near_is_suggested(key, cure):
    with pytest.raises(InputError, match=f"unknown key .*{cure}"):
        read_input(None, [f"{key}=1"])


def test_the_calculator_suggests_no_unrelated_keyword():
    with pytest.raises(InputError, match="'magmom'") as caught:
        PUFE(magmom=2)
    assert "did you mean smearing" not in str(caught.value)
