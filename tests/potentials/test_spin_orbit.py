"""Spin-orbit terms from every format, the averages over j, and the orbitals and core τ that come
with a file."""

import re
from pathlib import Path

import numpy as np
import pytest
from potential_files import (
    CHANNELS,
    CP2K,
    FILES,
    LINEAR,
    LOGARITHMIC,
    core,
    fortran,
    local,
    projectors,
)
from scipy.special import gamma

from pufe_mpi.atom.pseudoatom import solve_atom
from pufe_mpi.atom.species import species_of
from pufe_mpi.atom.spin_orbit import spin_orbit_vector
from pufe_mpi.atom.tau import core_tau
from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.kernels.harmonics import angular_momentum
from pufe_mpi.kernels.shells import PlacedShells, ShellTable
from pufe_mpi.kernels.spline import STEP, RadialSpline, knots
from pufe_mpi.matrices.coupling import PAULI
from pufe_mpi.potentials.library import builtin_names, load_potential

ABINIT = Path("/usr/share/abinit/psp")
ESPRESSO = Path("/usr/share/espresso/pseudo")
R = np.linspace(0.013, 3, 60)


def load(folder, text, spin_orbit=False):
    (folder / "Si").write_text(text)
    return load_potential("Si", "Si", "lda", folder, spin_orbit)


def installed(path, symbol, xc, spin_orbit=True):
    if not path.exists():
        pytest.skip("needs Debian's abinit-data and quantum-espresso-data")
    return load_potential(symbol, str(path), xc, Path(), spin_orbit)


def kernel(potential, l, l_dot_s):
    """V_l(r, r') for that value of L·S."""
    (channel,) = (channel for channel in potential.channels if channel.l == l)
    rows = np.array([p(R) for p in channel.projectors])
    return (
        rows.T
        @ (channel.coupling + (0 if channel.spin_orbit is None else l_dot_s * channel.spin_orbit))
        @ rows
    )


def gaussian(l, width, r):
    return (
        np.sqrt(2 / (gamma(l + 1.5) * width**3))
        * (r / width) ** l
        * np.exp(-((r / width) ** 2) / 2)
    )


def relativistic_upf(version, lower=2.0, r=LOGARITHMIC):
    """Gaussian projectors and orbitals whose widths depend on j. The 3s orbital is not normalised;
    3d is unbound."""

    def table(tag, values, attributes=""):
        return f"<{tag}{attributes}>\n{fortran(values)}\n</{tag}>"

    betas = [(0, 0.5, 0.42, 5.9), (1, 0.5, 0.45, lower), (1, 1.5, 0.5, 3.0)]
    chis = [("3S", 0, 0.5, 2, 1.7 * gaussian(0, 4.0, r)), ("3P", 1, 1.5, 1.5, gaussian(1, 1.9, r))]
    chis += [
        ("3P", 1, 0.5, 0.5, gaussian(1, 1.5, r)),
        *(("3D", 2, j, -1, gaussian(2, 3, r)) for j in (1.5, 2.5)),
    ]
    parts = [
        table("PP_R", r),
        table("PP_LOCAL", 2 * local(r)),
        table("PP_NLCC", core(r)),
        table("PP_RHOATOM", 0 * r),
    ]
    if version == 1:
        rows = [
            "0",
            "Si",
            "NC",
            "T",
            "SLA PZ NOGX NOGC",
            "4.0",
            "0",
            "0 0",
            "1",
            str(len(r)),
            "5 3",
            "Wavefunctions",
        ]
        parts += [
            "<PP_HEADER>",
            *rows,
            *(f"{label} {l} {f}" for label, l, _, f, _ in chis),
            "</PP_HEADER>",
        ]
        parts += [
            f"<PP_BETA>\n1 {l}\n{len(r)}\n{fortran(r * gaussian(l, w, r))}\n</PP_BETA>"
            for l, _, w, _ in betas
        ]
        parts += [
            "<PP_DIJ>",
            "3",
            *(f"{i} {i} {2 * beta[3]}" for i, beta in enumerate(betas, 1)),
            "</PP_DIJ>",
        ]
        parts += [
            "<PP_PSWFC>",
            *(f"{n} {l} {f} Wavefunction\n{fortran(r * R)}" for n, l, _, f, R in chis),
        ]
        parts += [
            "</PP_PSWFC><PP_ADDINFO>",
            *(f"{label} 1 {l} {j} {f}" for label, l, j, f, _ in chis),
        ]
        return "\n".join(
            [*parts, *(f"{l} {j}" for l, j, _, _ in betas), "-7 100 14 0.0125", "</PP_ADDINFO>"]
        )
    header = f"""<PP_HEADER element="Si" pseudo_type="NC" has_so="T" core_correction="T"
        functional="PZ" z_valence="4" mesh_size="{len(r)}" number_of_proj="3"/>"""
    parts += [
        table("PP_DIJ", np.diag([2 * beta[3] for beta in betas]).ravel()),
        table("PP_TAUMOD", r * r * core(r)),
    ]
    for i, (l, j, width, _) in enumerate(betas, 1):
        parts.append(table(f"PP_BETA.{i}", r * gaussian(l, width, r), f' angular_momentum="{l}"'))
        parts.append(f'<PP_RELBETA.{i} jjj="{j}"/>')
    for i, (label, l, j, electrons, values) in enumerate(chis, 1):
        parts.append(
            table(f"PP_CHI.{i}", r * values, f' label="{label}" l="{l}" occupation="{electrons}"')
        )
        parts.append(f'<PP_RELWFC.{i} jchi="{j}"/>')
    return "\n".join(["<UPF>", header, *parts, "</UPF>"])


@pytest.mark.parametrize("l", [1, 2, 3])
def test_angular_momentum_is_r_cross_p_of_the_kernels_harmonics(l):
    points = np.random.default_rng(0).normal(size=(3, 20))
    shell = RadialSpline.of(lambda r: gaussian(l, 1, r), 8, l)
    placed = PlacedShells(
        ShellTable([shell]), np.zeros((1, 3)), np.zeros((1, 3), np.int64), 2 * l + 1
    )
    values, *gradient = placed.values_and_gradients(points, np.ones(20))
    applied = -1j * np.cross(points[:, None], np.array(gradient), axis=0)
    np.testing.assert_allclose(angular_momentum(l).transpose(0, 2, 1) @ values, applied, atol=1e-10)


@pytest.mark.parametrize("version", [1, 2])
def test_a_relativistic_upf_has_its_own_projector_for_each_j(tmp_path, version):
    potential = load(tmp_path, relativistic_upf(version), spin_orbit=True)
    for l_dot_s, width, strength in ((0.5, 0.5, 3.0), (-1, 0.45, 2.0)):
        exact = strength * np.outer(*2 * [gaussian(1, width, R)])
        np.testing.assert_allclose(kernel(potential, 1, l_dot_s), exact, atol=3e-5)
    assert potential.has_spin_orbit and potential.notes == ()


def test_the_spinor_operator_has_the_levels_of_each_j(tmp_path):
    """A normalised projector's strength is a level of the nonlocal term, 2j + 1 times."""
    species = species_of(load(tmp_path, relativistic_upf(2), spin_orbit=True), "lda")
    shells = species.projectors
    r = knots(6.0)
    scalar = np.diag(np.repeat(species.strengths, [2 * shell.l + 1 for shell in shells]))
    coupling = np.einsum("cst,cpq->sptq", PAULI, [scalar, *spin_orbit_vector(species) / 2])
    overlap = np.block(
        [
            [
                STEP * (r * a(r)) @ (r * b(r)) * (a.l == b.l) * np.eye(2 * a.l + 1, 2 * b.l + 1)
                for b in shells
            ]
            for a in shells
        ]
    )
    levels = np.linalg.eigvals((coupling @ overlap).reshape(2 * len(overlap), -1))
    assert np.sort(levels.real) == pytest.approx(
        6 * [0] + 2 * [2.0] + 4 * [3.0] + 2 * [5.9], abs=1e-4
    )


@pytest.mark.parametrize("version", [1, 2])
def test_without_spin_orbit_it_is_averaged_as_in_quantum_espresso(tmp_path, version):
    potential = load(tmp_path, relativistic_upf(version))
    mean = (2 * np.sqrt(3.0) * gaussian(1, 0.5, R) + np.sqrt(2.0) * gaussian(1, 0.45, R)) / 3
    np.testing.assert_allclose(kernel(potential, 1, 0.5), np.outer(mean, mean), atol=3e-5)
    assert (
        "averaged" in potential.notes[0]
        and potential.fingerprint != potential.relativistic.fingerprint
    )


def test_an_average_that_spoils_the_potential_gets_a_warning(tmp_path):
    """A projector's sign means nothing, but Quantum ESPRESSO's average depends on it."""
    values = LOGARITHMIC * gaussian(1, 0.45, LOGARITHMIC)
    with pytest.warns(PufeWarning, match="moves a level by"):
        load(tmp_path, relativistic_upf(2).replace(fortran(values), fortran(-values)))


def test_strengths_of_both_signs_get_the_average_of_the_operators(tmp_path):
    potential = load(tmp_path, relativistic_upf(2, lower=-0.2))
    upper, lower = (np.outer(*2 * [gaussian(1, width, R)]) for width in (0.5, 0.45))
    np.testing.assert_allclose(
        kernel(potential, 1, 0.5), (2 * 3.0 * upper - 0.2 * lower) / 3, atol=3e-5
    )
    assert "L·S term is left out" in potential.notes[0]


@pytest.mark.parametrize("version", [1, 2])
def test_the_orbitals_of_a_file_are_normalised_then_averaged_and_cut(tmp_path, version):
    species = species_of(load(tmp_path, relativistic_upf(version)), "lda")
    r = np.linspace(0, 9.5, 50)
    assert species.atomic_occupations == {"3s": 2, "3p": 2}
    s, p = species.atomic_orbitals.values()
    np.testing.assert_allclose(s(r), gaussian(0, 4.0, r), atol=1e-6)
    np.testing.assert_allclose(p(r), (2 * gaussian(1, 1.9, r) + gaussian(1, 1.5, r)) / 3, atol=1e-6)
    assert (s.l, p.l) == (0, 1) and 10 < s.radius < 10.6 and np.abs(s.samples[-2:]).max() < 1e-8
    if version == 2:
        tau = core_tau(load(tmp_path, relativistic_upf(version)))
        np.testing.assert_allclose(tau(R) / np.sqrt(4 * np.pi), R * R * core(R), atol=1e-6)


def test_other_orbitals_give_another_species_and_the_same_fingerprint(tmp_path):
    first, second = (
        load(tmp_path, relativistic_upf(2).replace("3S", label)) for label in ("4S", "s")
    )
    assert first.fingerprint == second.fingerprint
    assert [next(iter(species_of(each, "lda").atomic_orbitals)) for each in (first, second)] == [
        "4s",
        "3s",
    ]


def test_without_orbitals_those_of_the_pseudo_atom_are_used():
    species = species_of(load_potential("La", None, "lda", Path()), "lda")
    assert species.atomic_occupations == {"4f": 0, "5s": 2, "5p": 6, "6s": 2, "5d": 1}
    assert species.spin_orbit is None
    for orbital in species.atomic_orbitals.values():
        assert STEP * np.sum((knots(orbital.radius) * orbital.samples) ** 2) == pytest.approx(
            1, abs=0.01
        )
        assert orbital.radius < 10.3 and np.abs(orbital.samples[-2:]).max() < 1e-8


@pytest.mark.parametrize(
    ("text", "k"),
    [
        (FILES["psp8 with spin-orbit"], 0.01),
        (FILES["pspcod 3"], 0.1),
        (FILES["pspcod 10"], 0.1),
        (CP2K.replace("\n4\n", "\n4 SOC\n").replace("2.75", "2.75\n0.2") + "0.3\n", 0.2),
    ],
    ids=["psp8", "pspcod 3", "pspcod 10", "cp2k"],
)
def test_files_that_give_k(tmp_path, text, k):
    shape = np.outer(*2 * [projectors(1, R)[0]])
    for spin_orbit in (False, True):
        expected = (CHANNELS[1][1][0, 0] - spin_orbit * k) * shape
        np.testing.assert_allclose(
            kernel(load(tmp_path, text, spin_orbit), 1, -1), expected, atol=3e-5
        )


def test_projectors_that_h_and_k_share_are_kept_once(tmp_path):
    species = species_of(load(tmp_path, FILES["psp8 with spin-orbit"], spin_orbit=True), "lda")
    assert [shell.l for shell in species.projectors] == [0, 0, 1, 3]
    assert species.spin_orbit[2, 2] / species.strengths[2] == pytest.approx(0.01 / 2.75)


def test_a_potential_without_the_terms_is_refused_by_name(tmp_path):
    for text in (FILES["psp8"], FILES["upf 2"], CP2K, FILES["pspcod 3"].replace(".1 0 0", "0 0 0")):
        assert not load(tmp_path, text).has_spin_orbit
        with pytest.raises(
            InputError, match="spin_orbit: the Si potential .*Si has no spin-orbit terms"
        ):
            load(tmp_path, text, spin_orbit=True)
    with pytest.raises(InputError, match="Pb potential gth-pbe-q14 has no spin-orbit"):
        load_potential("Pb", None, "pbe", Path(), spin_orbit=True)
    assert load_potential("H", None, "lda", Path(), spin_orbit=True).channels == ()


def test_a_folder_gives_the_file_that_suits_the_run(tmp_path):
    (tmp_path / "Si.upf").write_text(FILES["upf 2"])
    (tmp_path / "Si_r.upf").write_text(relativistic_upf(2, r=LINEAR))
    found = [
        Path(load_potential("Si", ".", "lda", tmp_path, spin_orbit).name).name
        for spin_orbit in (False, True)
    ]
    assert found == ["Si.upf", "Si_r.upf"]


def test_the_built_in_terms_are_those_of_abinits_files():
    files = {}
    for path in ABINIT.glob("*.hgh"):
        if name := re.fullmatch(r"\d+([a-z]+)\.(\d+)\.hgh", path.name):
            files[name[1].capitalize(), f"hgh-lda-q{name[2]}"] = path
    for symbol, name in (entry for entry in builtin_names() if entry[1].startswith("hgh")):
        theirs = installed(files.get((symbol, name), ABINIT / "absent"), symbol, "lda")
        own = load_potential(symbol, name, "lda", Path(), spin_orbit=True)
        assert [channel.l for channel in own.channels] == [channel.l for channel in theirs.channels]
        for channel in own.channels:
            np.testing.assert_allclose(
                kernel(own, channel.l, 1), kernel(theirs, channel.l, 1), atol=1e-12
            )


@pytest.mark.parametrize(
    ("path", "symbol", "xc", "splittings"),
    [
        (ABINIT / "Si_r.psp8", "Si", "pbe", {"3p": 0.15074839 - 0.14958936}),
        (ESPRESSO / "pb_s.UPF", "Pb", "lda", {"5d": (1.598592 - 1.407985) / 2}),
    ],
)
def test_splittings_are_those_that_the_generator_wrote(path, symbol, xc, splittings):
    atom = solve_atom(installed(path, symbol, xc), xc, confined=False)
    for label, splitting in splittings.items():
        l = "spdf".index(label[1])
        upper, lower = (
            atom.hamiltonian(l) + factor * atom.spin_orbit_matrix(l)
            for factor in (l / 2, -(l + 1) / 2)
        )
        assert np.linalg.eigvalsh(upper)[0] - np.linalg.eigvalsh(lower)[0] == pytest.approx(
            splitting, rel=0.01
        )
