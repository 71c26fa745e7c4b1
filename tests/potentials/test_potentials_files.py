"""One analytic potential, written in every format, must read back as itself; a damaged copy must be
refused."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from potential_files import CHANNELS, CP2K, FILES, LINEAR, core, fortran, local, projectors

from pufe_mpi.atom.pseudoatom import solve_atom
from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.potentials.configurations import valence_shells
from pufe_mpi.potentials.library import load_potential
from pufe_mpi.reading import text as text_module


def load(folder, text, symbol="Si", xc="lda", encoding="utf-8"):
    (folder / "é x.dat").write_bytes(text.encode(encoding))
    return load_potential(symbol, "é x.dat", xc, folder)


def assert_is_the_model(potential, kind):
    r = np.r_[0, 1e-5, 3e-3, np.linspace(0.013, 12, 150)]
    assert potential.charge == 4
    assert valence_shells(potential) == ((3, 0, 2), (3, 1, 2))
    np.testing.assert_allclose(potential.local(r), local(r), atol=2e-6)
    assert [channel.l for channel in potential.channels] == list(CHANNELS)
    for channel in potential.channels:
        found = np.array([p(r) for p in channel.projectors])
        exact = projectors(channel.l, r)
        kernel = exact.T @ CHANNELS[channel.l][1] @ exact
        np.testing.assert_allclose(
            found.T @ channel.coupling @ found, kernel, atol=2e-6 * np.abs(kernel).max()
        )
    if not kind.startswith("pspcod"):
        np.testing.assert_allclose(potential.core_density(r), core(r), atol=2e-7)


@pytest.mark.parametrize("kind", FILES)
def test_every_format_gives_the_same_potential(tmp_path, kind):
    potential = load(tmp_path, FILES[kind])
    assert_is_the_model(potential, kind)
    assert (potential.functional, potential.name) == ("lda", str(tmp_path / "é x.dat"))
    assert (
        max(potential.local_radius, potential.core_radius, *(c.radius for c in potential.channels))
        < 3.5
    )
    small = potential.channels[-1].projectors[0](np.array([1e-4, 2e-4]))
    assert small[1] / small[0] == pytest.approx(8, rel=1e-5)


def test_gth_1996_has_diagonal_couplings(tmp_path):
    potential = load(
        tmp_path, "t\n14 4 0\n2 1 1 0 2001 0.\n0.44 -7.3 0 0 0\n.42 5.9 3.25\n.48 2.75\n"
    )
    assert [channel.coupling.tolist() for channel in potential.channels] == [
        [[5.9, 0], [0, 3.25]],
        [[2.75]],
    ]


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    assert_is_the_model(
        load(tmp_path, f"{CP2K}# Å\n".replace("\n", line_end), encoding=encoding), "cp2k"
    )


def test_files_that_cannot_be_text(tmp_path, monkeypatch):
    monkeypatch.setattr(text_module, "MAX_FILE_BYTES", 100)
    (tmp_path / "large").write_text("x" * 101)
    (tmp_path / "binary").write_bytes(bytes(range(50)))
    for name, message in {
        "large": "limit",
        "binary": "not a text file",
        "absent": "no such",
        ".": "folder",
    }.items():
        with pytest.raises(InputError, match=message):
            text_module.read_text(tmp_path / name)


def test_no_projectors(tmp_path):
    assert load(tmp_path, FILES["upf 2"].replace('proj="4"', 'proj="0"')).channels == ()
    assert load(tmp_path, "H GTH-PADE-q1\n1\n0.2 1 -4.18\n0", symbol="H").channels == ()


@pytest.mark.parametrize(("header", "mesh"), [(1058, 300), (200, 300), (300, 280), (280, None)])
def test_the_count_of_pp_mesh_overrules_the_header(tmp_path, header, mesh):
    """As read_pp_mesh of Quantum ESPRESSO 7 has it; numbers past the count are not read."""
    text = FILES["upf 2"].replace('mesh_size="300"', f'mesh_size="{header}"')
    opening = f'<PP_MESH mesh="{mesh}">' if mesh else "<PP_MESH>"
    text = text.replace("<PP_R>", f"{opening}<PP_R>").replace("</PP_R>", "</PP_R></PP_MESH>")
    if min(header, mesh or header) == 280:
        text = text.replace(fortran(2 * local(LINEAR[-1:])), "7.0")
    assert_is_the_model(load(tmp_path, text), "upf 2")


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("upf 2", "'NC'", "'US'", "ultrasoft"),
        ("upf 2", 'is_paw="F"', 'is_paw="T"', "PAW"),
        ("upf 2", ".false.", ".true.", "no PP_RELBETA.1"),
        ("upf 2", "4.0D0", "3.0D0", "does not fit its valence charge"),
        ("upf 1", "\nNC", "\nUS", "ultrasoft"),
        (
            "upf 1",
            "</PP_RHOATOM>",
            "</PP_RHOATOM><PP_ADDINFO>\n3S\n3P\n0 0.5\n</PP_ADDINFO>",
            "cut short at PP_ADDINFO",
        ),
        ("upf 1", "\nSi", "\nGe", "for Ge, not for Si"),
        ("psp8", "14.0", "13.0", "for Al, not for Si"),
        ("psp8", "8 -1012", "7 -1012", "PAW"),
        ("psp8", "8 -1012", "6 -1012", "FHI"),
        ("cp2k", "Si", "C", "for C, not for Si"),
        ("cp2k", "2 2", "2 3", "add up to 5"),
        ("cp2k", "\n4\n", "\n2\n", "more rows"),
        ("cp2k", "0.48", "-0.48", "Gaussian radius"),
    ],
)
def test_refusals_name_the_cause(tmp_path, kind, old, new, message):
    with pytest.raises(InputError, match=f"é x.dat: .*{message}"):
        load(tmp_path, FILES[kind].replace(old, new, 1))


def test_entries_of_a_cp2k_file(tmp_path):
    semicore = "Si GTH-PADE-q12\n4 8\n0.2 0\n0\n"
    text = (
        semicore
        + CP2K.replace("PADE", "PBE").replace("5.9", "6.9")
        + CP2K.replace("Si", "Ge")
        + CP2K
    )
    assert_is_the_model(load(tmp_path, text), "cp2k")
    assert load(tmp_path, text, xc="pbe").channels[0].coupling[0, 0] == 6.9
    assert load_potential("Si", "é x.dat:gth-pade-q12", "lda", tmp_path).charge == 12
    with pytest.raises(InputError, match="GTH-PADE-q12, GTH-PADE-q4"):
        load(tmp_path, semicore + CP2K.replace(" GTH-PADE\n", "\n"))


def test_folder(tmp_path):
    (tmp_path / "Si.us.upf").write_text(FILES["upf 2"].replace("'NC'", "'US'"))
    (tmp_path / "S.gth").write_text(CP2K.replace("Si", "S"))
    with pytest.raises(InputError, match="no usable potential for Si.*ultrasoft"):
        load_potential("Si", ".", "lda", tmp_path)
    for name in ("unnamed", "14si.hgh"):
        (tmp_path / name).write_text(CP2K)
        assert load_potential("Si", ".", "lda", tmp_path).name == str(tmp_path / name)
    (tmp_path / "Si.psp8").write_text(FILES["psp8"])
    with pytest.raises(InputError, match="several potentials for Si"):
        load_potential("Si", ".", "lda", tmp_path)
    (tmp_path / "Si.psp8").write_text(FILES["psp8"][:5000])
    with pytest.raises(InputError, match="cut short"):
        load_potential("Si", ".", "lda", tmp_path)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged")


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.sampled_from(sorted(FILES)), st.data())
def test_cut_or_spoilt_file_loads_correctly_or_is_refused(scratch, kind, data):
    text = FILES[kind]
    start, end = data.draw(
        st.sampled_from([match.span() for match in re.finditer(r"-?[\d.]+(D[-+]\d+)?", text)])
    )
    damaged = data.draw(
        st.sampled_from([text[: (start + end) // 2], text[:-2], text[:-4]])
        | st.sampled_from(["NaN", "Inf", "*****"]).map(
            lambda word: text[:start] + word + text[end:]
        )
    )
    try:
        potential = load(scratch, damaged)
    except InputError:
        return
    assert_is_the_model(potential, kind)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    st.sampled_from(sorted(FILES)),
    st.integers(0, 400),
    st.integers(0, 8),
    st.text('0129.-De \n"<>x', max_size=4),
)
def test_any_edit_of_a_header_gives_a_finite_potential_or_is_refused(
    scratch, kind, start, length, inserted
):
    text = FILES[kind]
    start %= len(text)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PufeWarning)
        try:
            potential = load(scratch, text[:start] + inserted + text[start + length :])
        except InputError:
            return
    functions = [
        potential.local,
        *(p for channel in potential.channels for p in channel.projectors),
    ]
    assert all(np.isfinite(function(LINEAR)).all() for function in functions)
    assert sum(shell[2] for shell in valence_shells(potential)) == pytest.approx(potential.charge)


def test_pseudodojo_silicon_has_the_levels_of_its_generator():
    """The levels are those that ONCVPSP wrote at the end of the file; they test units and the core
    charge."""
    path = Path("/usr/share/abinit/psp/Pseudodojo_nc_sr_04_pbe_standard_psp8/Si.psp8")
    if not path.exists():
        pytest.skip("needs Debian's abinit-data")
    atom = solve_atom(load_potential("Si", str(path), "pbe", Path()), "pbe", confined=False)
    assert [orbital.energy for orbital in atom.orbitals] == pytest.approx(
        [-0.39736, -0.14998], abs=5e-5
    )
