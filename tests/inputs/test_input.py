"""TOML inputs, tables and overrides."""

import json
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.inputs.input import EXAMPLE, build_calculation, read_input, resolved_tables
from pufe_mpi.inputs.schema import KEYS

ROOT = Path(__file__).parents[2]
LIH = EXAMPLE.read_text()


def lih(*overrides):
    return read_input(None, overrides)


def test_the_example_is_the_lithium_hydride_of_the_paper():
    model = lih().model
    assert (model.electrons, model.smearing, model.temperature, model.spins) == (4, "none", 0, 1)
    assert model.crystal.volume == pytest.approx(4.63**3)
    assert model.kpoints.weights.tolist() == [0.4, 0.6]


def test_toml_imports_nothing_heavy():
    script = "import sys, pufe_mpi.inputs.input as i; i.read_input(None); print(*sys.modules)"
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True
    )
    assert not {"ase", "spglib", "scipy.optimize", "matplotlib"} & set(run.stdout.split())


def test_defaults_and_numpy_values():
    structure = {
        "units": "Angstrom",
        "cell": 3 * np.eye(3),
        "symbols": np.array(["li", "H"]),
        "repeat": np.ones(3),
    }
    tables = {
        "structure": structure | {"positions": ((0, 0, 0), np.full(3, 1.5))},
        "solver": {"bands": np.int64(5)},
    }
    calculation = build_calculation(tables, Path(), "test")
    model = calculation.model
    assert (model.xc, model.smearing, model.temperature, model.kpoints.grid) == (
        "lda",
        "fermi-dirac",
        1e-3,
        None,
    )
    assert model.kpoints.accuracy == calculation.basis.accuracy
    np.testing.assert_allclose(model.crystal.positions[1], 1.5 * 1.8897261246)
    assert (model.crystal.symbols, calculation.solver.bands, calculation.basis.refine) == (
        ("Li", "H"),
        5,
        True,
    )


@pytest.mark.parametrize(
    "overrides",
    [
        [],
        ["kpoints.weights=[1, 6]", "structure.fixed=[[true, false, true], [false, false, false]]"],
        [
            "kpoints.spacing=0.3",
            "structure.repeat=[3, 1, 2]",
            "structure.magmoms={Li=0.5}",
            "model.temperature=300 K",
        ],
        ["kpoints.spacing=0.3", "structure.cell=[[4, 0, 0], [16, 6, 0], [0, 30, 9]]"],
        ["basis.support_radius={Li={2s=2.5}, H=3}", "basis.mesh=[3, 3, 4]", "output.forces=true"],
    ],
)
def test_a_result_repeats_its_input(tmp_path, overrides):
    first = lih(*overrides)
    (tmp_path / "result.json").write_text(
        json.dumps({"energy": -1, "input": resolved_tables(first)})
    )
    second = read_input(tmp_path / "result.json")
    assert resolved_tables(second) == resolved_tables(first)
    assert (second.basis, second.solver, second.output) == (first.basis, first.solver, first.output)
    assert np.array_equal(second.fixed, first.fixed)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings_line_ends_and_paths(tmp_path, encoding):
    path = tmp_path / "mes calculs" / "hydrure é.TOML"
    path.parent.mkdir()
    path.write_bytes(f"# Å\n{LIH}".replace("= ", "=\xa0").replace("\n", "\r\n").encode(encoding))
    assert resolved_tables(read_input(path)) == resolved_tables(lih())


def test_values_in_any_letter_case():
    changes = [
        "structure.symbols=['LI', 'h']",
        "structure.units=BOHR",
        "model.xc=LDA",
        "model.smearing=None",
    ]
    changes += [
        "model.pseudopotentials.li=HGH-LDA-Q3",
        "solver.eigensolver=Auto",
        "output.forces=False",
    ]
    assert resolved_tables(lih(*changes)) == resolved_tables(lih())


@pytest.mark.parametrize(
    ("text", "hartree"),
    [("300 K", 9.50043e-4), ("10eV", 0.367493), ("0.02 Ry", 0.01), ("0.01", 0.01)],
)
def test_a_temperature_turns_smearing_on(text, hartree):
    model = lih(f"model.temperature={text}").model
    assert (model.smearing, model.temperature) == ("fermi-dirac", pytest.approx(hartree, rel=1e-5))


def test_zero_temperature_is_no_smearing():
    tables = tomllib.loads(LIH) | {"model": {"temperature": 0}}
    assert build_calculation(tables, Path(), "test").model.smearing == "none"
    with pytest.warns(PufeWarning, match="temperature = 0.01 Ha is ignored"):
        assert lih("model.smearing=none", "model.temperature=0.01").model.temperature == 0


def test_an_override_replaces_the_keys_that_it_excludes():
    kpoints = lih("kpoints.shift=[0.5, 0, 0]", "kpoints.grid=[2, 3, 4]").model.kpoints
    assert (kpoints.grid, kpoints.shift, kpoints.points) == ((2, 3, 4), (0.5, 0, 0), None)
    assert lih("kpoints.points=[[0, 0, 0]]").model.kpoints.weights.tolist() == [1]
    assert lih("structure.positions=[[0, 0, 0], [2.315, 0, 0]]").model.crystal.scaled_positions[
        1, 0
    ] == pytest.approx(0.5)


def test_every_model_key_is_stored_and_counts_as_physics(every_feature):
    changes = [
        "model.hubbard.li_2S=6.0 eV",
        "model.hubbard_projectors=atomic",
        "model.spin_orbit=true",
    ]
    changes += [
        "model.dispersion=D3BJ",
        "model.charge=2",
        "model.coulomb=isolated",
        "model.temperature=0.01",
    ]
    box = "structure.cell=[[30, 0, 0], [0, 30, 0], [0, 0, 30]]"
    changes += [
        "structure.magmoms={Li=[0, 0.6, 0.8]}",
        "model.xc=lda_x",
        "model.pseudopotentials.Li=hgh-lda-q1",
    ]
    plain = lih().model.physics()
    assert [change for change in changes if lih(box, change).model.physics() == plain] == []
    assert (
        lih("kpoints.accuracy=1e-4", "structure.positions=[[0, 0, 0], [2, 0, 0]]").model.physics()
        == plain
    )
    first = lih(
        box,
        *changes[:-1],
        "kpoints.accuracy=1e-4",
        "phonons.qpoints=[[0, 0, 0.5]]",
        "structure.masses={H=2}",
    )
    second = build_calculation(json.loads(json.dumps(resolved_tables(first))), Path(), "test")
    model = second.model
    assert model.physics() == first.model.physics()
    assert model.hubbard == {"Li-2s": pytest.approx(0.220496, abs=1e-6)}
    assert (model.electrons, model.spinors, model.dispersion, model.kpoints.accuracy) == (
        2,
        True,
        "d3-bj",
        1e-4,
    )
    assert (second.phonons.qpoints, second.masses.tolist()) == (((0, 0, 0.5),), [6.94, 2])


def test_one_element_is_overridden_within_a_family():
    potentials = lih(
        "model.pseudopotentials=hgh-lda", "model.pseudopotentials.Li=hgh-lda-q1"
    ).model.potentials
    assert [potential.name for potential in potentials.values()] == ["hgh-lda-q1", "hgh-lda-q1"]


def test_paths_start_at_the_input_or_where_they_were_typed(tmp_path, monkeypatch):
    (tmp_path / "inputs").mkdir()
    (tmp_path / "inputs" / "run.toml").write_text('[structure]\nfile = "cell.xyz"\n')
    (tmp_path / "inputs" / "cell.xyz").write_text('1\nLattice="3 0 0 0 3 0 0 0 3"\nHe 0 0 0\n')
    shutil.copy(tmp_path / "inputs" / "cell.xyz", tmp_path / "here.xyz")
    monkeypatch.chdir(tmp_path)
    for overrides in ([], ["structure.file=here.xyz"]):
        assert read_input(Path("inputs/run.toml"), overrides).model.crystal.symbols == ("He",)


def test_a_supercell_repeats_atoms_and_moments():
    crystal = lih("structure.repeat=[1, 2, 1]", "structure.magmoms=[1, 0]").model.crystal
    assert (crystal.symbols, crystal.magmoms.tolist()) == (("Li", "H") * 2, [1, 0, 1, 0])
    np.testing.assert_allclose(crystal.positions[2:] - crystal.positions[:2], [[0, 4.63, 0]] * 2)


@pytest.mark.parametrize(
    ("overrides", "enrichment", "radius", "refine"),
    [
        (["basis.enrichment=tied"], "tied", None, True),
        (["basis.support_radius=3"], "local", 3, False),
        (["basis.support_radius=3", "basis.enrichment=none"], "none", None, False),
        (
            ["basis.support_radius.LI.1S=0", "basis.enrichment=Lattice_Sum"],
            "lattice-sum",
            {"Li": {"1s": 0}},
            False,
        ),
        (["basis.order=4", "basis.refine=true"], None, None, False),
    ],
)
def test_basis_keys_imply_one_another(overrides, enrichment, radius, refine):
    basis = lih(*overrides).basis
    assert (basis.enrichment, basis.support_radius, basis.refine) == (enrichment, radius, refine)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (
            "structure.scaled_positions=[[0, 0, 0], [0, 0, 0]]",
            r"atoms 1 \(Li\) and 2 \(H\) coincide",
        ),
        ("structure.scaled_positions=[[0, 0, 0], [7, -1, 0.9999]]", "coincide"),
        ("structure.cell=[[4, 0, 0], [0, 4, 0], [4, 4, 0]]", "flat"),
        ("structure.cell=[[4, 0, 0], [0, 4, 0], [4, 4, 1e-4]]", "flat"),
        ("structure.cell=[[4, 0, 0], [0, 4, 0], [0, 0, 1e5]]", "limit of 2000"),
        ("structure.cell=[[4, 0, 0], [0, nan, 0], [0, 0, 4]]", r"cell\[1\]\[1\] = nan"),
        ("structure.cell=[[4, 0, 0], [0, 4], [0, 0, 4]]", r"cell\[1\].*3 entries"),
        ("structure.symbols=['Li']", "scaled_positions has length 2.*1 symbols"),
        ("structure.symbols=['Li', 'Xx']", "no element"),
        ("structure.symbols=[]", "structure.symbols"),
        ("structure.magmoms=[1]", "magmoms has length 1"),
        ("structure.magmoms=[0, 2]", "exceeds the 1 valence"),
        ("structure.magmoms={Fe=2}", "no Fe"),
        ("structure.repeat=[25, 25, 25]", "31250 atoms.*limit"),
        ("structure.repeat=[1000, 1000, 1000]", "limit"),
        ("structure.file=absent.cif", "no such file"),
        ("structure.file=a.cif; structure.symbols=['H']", "exclude each other"),
        ("structure.symbols=['Li', 'He']", "5 valence electrons.*odd.*magmoms"),
        ("solver.bands=1", "too few.*at least 2"),
        ("solver.bands=2; model.smearing=cold", "at least 3"),
        ("solver.bands=true", "whole number"),
        ("solver.bands=1000000000000", "to 100000"),
        ("basis.acuracy=1e-3", r"did you mean basis\.accuracy"),
        ("model.forces=true", r"did you mean output\.forces"),
        ("kpoint.grid=[1, 1, 1]", r"did you mean \[kpoints\]"),
        ("basis=3", "table"),
        ("basis.accuracy", "KEY=VALUE"),
        ("structure.cell.a=1", "not a table"),
        ("basis.accuracy=0", "from 1e-06 to 0.1"),
        ("basis.order=13", "from 1 to 12"),
        ("basis.order=2.5", "whole number"),
        ("basis.mesh=[500, 500, 500]", "limit"),
        ("basis.support_radius=-1", "from 0"),
        ("basis.support_radius=3; basis.enrichment=tied", '"tied"'),
        ("basis.support_radius.Ce=3", "no Ce"),
        ("basis.cutoff_radius.Li.4f=3", "1s, 2s"),
        ("model.temperature=300", '"300 K"'),
        ("model.temperature=-1 K", '"300 K"'),
        ("model.temperature=0; model.smearing=cold", "above 0"),
        ("model.smearing=fermi", "fermi-dirac, gaussian"),
        ("model.xc=nonsense", "model.xc"),
        ("model.pseudopotentials.Li=hgh-lda-q2", "hgh-lda-q3"),
        ("model.pseudopotentials={Li='hgh-lda', LI='hgh-lda'}", "mean the same"),
        ("kpoints.weights=[1]", "length 1.*2 points"),
        ("kpoints.weights=[1, -1]", r"weights\[1\]"),
        ("kpoints.weights=[0, 0]", "all 0"),
        ("kpoints.shift=[0.5, 0, 0]", "used as given"),
        ("kpoints.grid=[2, 2, 2]; kpoints.spacing=0.2", "exclude each other"),
        ("kpoints.grid=[0, 2, 2]", r"grid\[0\]"),
        ("kpoints.grid=[999, 999, 999]", "limit"),
        ("kpoints.spacing=0.001", "limit"),
        ("kpoints.accuracy=1e-4; kpoints.grid=[2, 2, 2]", "exclude each other"),
        ("model.hubbard.Li-2s=6", '"6.0 eV"'),
        ("model.hubbard.Li-1p=0.1", '"Ni-3d"'),
        ("model.hubbard.Li=0.1", '"Ni-3d"'),
        ("model.hubbard.Ni-3d=0.1", "no such element"),
        ("model.dispersion=d2", "d3-bj, d4"),
        ("model.charge=4", "no valence electrons"),
        ("structure.magmoms=[[0, 0, 1], 1]", r"magmoms\[1\].*3 entries"),
        ("structure.magmoms=[[0, 0, 1], [1, 1, 0]]", "1.41421 exceeds"),
        ("structure.magmoms={Li=1, H=[0, 0, 1]}", "mixes numbers and vectors"),
        ("structure.masses=[7]", "masses has length 1"),
        ("phonons.displacement=0", "from 0.0001"),
    ],
)
def test_refusals_name_the_file_and_the_cause(overrides, message):
    with pytest.raises(InputError, match=rf"lih\.toml: .*{message}"):
        lih(*overrides.split("; "))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.toml", "", r"\[structure\] needs"),
        ("a.toml", LIH.replace('units = "bohr"', ""), "units is missing"),
        ("a.toml", LIH.replace('"lda"', "lda"), "not valid TOML.*xc = lda"),
        ("a.toml", LIH[: LIH.index("0.37")], "not valid TOML"),
        ("a.toml", "a = " + "[" * 5000, "nested"),
        ("result.json", '{"format_version": 1, "input": {"struc', "cut short"),
        ("result.json", '{"format_version": 1}', 'no "input"'),
    ],
    ids=range(7),
)
def test_broken_files_are_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_input(tmp_path / name)


def test_the_reference_page_has_every_key_and_its_examples_load():
    page = (ROOT / "docs" / "input.md").read_text()
    assert [key for table in KEYS.values() for key in table if f"| `{key}` |" not in page] == []
    examples = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    assert examples
    for example in examples:
        build_calculation(tomllib.loads(LIH) | tomllib.loads(example), Path(), "input.md")
