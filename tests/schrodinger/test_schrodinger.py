"""One particle in a model potential: exact levels, the order of convergence, the command, and bad
input."""

import json

import numpy as np
import pytest
from launch import ROOT, messages, pufe, python
from mpi4py import MPI
from scipy.special import mathieu_a

from pufe_mpi.errors import InputError
from pufe_mpi.schrodinger.input import read_model_problem
from pufe_mpi.schrodinger.solver import Well, find_levels, solve_schrodinger

EXAMPLE = ROOT / "examples" / "double-well.toml"
DOUBLE_WELL = np.array([-3.186276962, -3.086842152])  # converged planewaves
OBLIQUE = np.array([[4.0, 0.3, 0.0], [0.5, 4.2, 0.2], [-0.4, 0.6, 4.4]])
SKEWED = np.array([[1, 0, 0], [2, 1, 0], [0, -1, 1]]) @ OBLIQUE  # the same lattice, not reduced
KPOINTS = np.array([[0.0, 0.0, 0.0], [0.12, -0.24, 0.37]])
SITES = np.array([[0.3, 0.2, 0.1], [2.4, 2.1, 2.6]])
CUBE = np.pi * np.eye(3)


def gaussian(r):
    return -8 * np.exp(-r * r)


def cosines(points):
    """In a cube of side π, each axis has Mathieu's equation with q = 1 and a = 2ε."""
    return np.cos(2 * points).sum(1)


def planewave_levels(kpoint, bands):
    """Of `gaussian` at SITES in the lattice SKEWED, from its Fourier transform."""
    waves = (np.indices((17,) * 3).reshape(3, -1).T - 8) @ (2 * np.pi * np.linalg.inv(OBLIQUE).T)
    waves += kpoint @ (2 * np.pi * np.linalg.inv(SKEWED).T)
    waves = waves[(waves**2).sum(1) < 130]
    steps = waves[:, None] - waves
    transform = (
        -8 * np.pi**1.5 * np.exp(-(steps**2).sum(2) / 4) * np.exp(-1j * steps @ SITES.T).sum(2)
    )
    return np.linalg.eigvalsh(np.diag((waves**2).sum(1) / 2) + transform / np.linalg.det(OBLIQUE))[
        :bands
    ]


def test_free_particle():
    found = solve_schrodinger(
        SKEWED, mesh=[2, 2, 2], order=7, kpoints=KPOINTS, bands=4, estimate=False
    )
    indices = np.indices((9,) * 3).reshape(3, -1).T - 4
    waves = (KPOINTS[:, None] + indices) @ (2 * np.pi * np.linalg.inv(SKEWED).T)
    assert found.eigenvalues == pytest.approx(np.sort((waves**2).sum(2) / 2)[:, :4], abs=1e-5)


def test_harmonic_oscillator_with_its_degenerate_levels():
    """The potential is not periodic by itself, and the cell not reduced, so its points must be
    wrapped."""
    cell = np.array([[6.0, 0, 0], [4, 6, 0], [0, 0, 6]])
    found = solve_schrodinger(
        cell,
        [],
        lambda x: 4.5 * ((x - cell.sum(0) / 2) ** 2).sum(1),
        mesh=[4, 4, 4],
        order=9,
        bands=4,
        estimate=False,
    )
    assert found.eigenvalues[0] == pytest.approx([4.5, 7.5, 7.5, 7.5], abs=1e-3)


def test_poschl_teller_well():
    """-10 sech² r has s levels at -(4 - n)² / 2 for odd n."""
    well = Well(lambda r: -10 / np.cosh(r) ** 2, [[1.0, 2.0, 3.0]], shells=1)
    found = solve_schrodinger(
        12 * np.eye(3), [well], mesh=[3, 3, 3], order=2, support_radius=8, cutoff_radius=20
    )
    assert found.shells == {"wells[0]": {"1s": pytest.approx(-4.5, abs=1e-8)}}
    assert found.eigenvalues[0, 0] == pytest.approx(-4.5, abs=1e-6)


@pytest.mark.parametrize("enrichment", ["local", "lattice-sum"])
def test_s_and_p_bands_against_planewaves(enrichment):
    settings = {
        "mesh": [3, 3, 3],
        "order": 5,
        "enrichment": enrichment,
        "kpoints": KPOINTS,
        "bands": 4,
    }
    found = solve_schrodinger(SKEWED, [Well(gaussian, SITES)], estimate=False, **settings)
    assert list(found.shells["wells[0]"]) == ["1s", "2p"]
    errors = found.eigenvalues - [planewave_levels(kpoint, 4) for kpoint in KPOINTS]
    assert errors.min() > -1e-6 and errors.max() < 2e-4


@pytest.mark.parametrize("order", [1, 2, 3])
def test_error_falls_as_h_to_the_2p(order):
    exact = 1.5 * mathieu_a(0, 1)
    meshes = (6, 8)
    settings = {"order": order, "estimate": False, "quadrature_tolerance": 1e-4}
    errors = [
        solve_schrodinger(CUBE, [], cosines, mesh=[n] * 3, **settings).eigenvalues[0, 0] - exact
        for n in meshes
    ]
    assert min(errors) > 0
    assert np.log(errors[0] / errors[1]) / np.log(meshes[1] / meshes[0]) == pytest.approx(
        2 * order, abs=0.3
    )


@pytest.mark.mpi
@pytest.mark.parametrize(
    "eigensolver, groups", [("auto", None), ("lobpcg", 1), ("shift-invert", 1)]
)
def test_ranks_and_eigensolvers_agree(eigensolver, groups):
    arguments = (
        OBLIQUE,
        [Well(gaussian, SITES)],
        lambda x: np.sin(2 * np.pi * x @ np.linalg.inv(OBLIQUE)[:, 0]),
    )
    settings = {"mesh": [2, 2, 2], "kpoints": KPOINTS, "bands": 2, "estimate": False}
    shared = solve_schrodinger(
        *arguments, eigensolver=eigensolver, kpoint_groups=groups, **settings
    )
    alone = solve_schrodinger(*arguments, eigensolver="dense", comm=MPI.COMM_SELF, **settings)
    assert shared.eigenvalues == pytest.approx(alone.eigenvalues, abs=1e-8)


@pytest.mark.mpi
def test_a_function_that_fails_on_one_rank_fails_on_all():
    def potential(points):
        return np.full(len(points), np.nan if MPI.COMM_WORLD.rank == 0 else 0.0)

    with pytest.raises(InputError, match="not finite"):
        solve_schrodinger(CUBE, [], potential, mesh=[2, 2, 2])


@pytest.mark.parametrize("ranks", [None, 2])
def test_the_example_gives_the_double_well_and_its_error(tmp_path, ranks):
    run = python(ROOT / "drivers" / "schrodinger.py", EXAMPLE, ranks=ranks, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    found = json.loads((tmp_path / "double-well" / "levels.json").read_text())
    errors = found["eigenvalues"][0] - DOUBLE_WELL
    assert errors.min() > 0 and errors.max() < 1e-4
    assert found["error_estimates"][0] == pytest.approx(errors, rel=0.6)
    assert run.stdout.count(f"{found['eigenvalues'][0][0]:.9f}") == 1


def test_a_tabulated_well(tmp_path):
    r = np.linspace(0, 3, 301)
    np.savetxt(tmp_path / "well.dat", np.stack([r, -16 * np.exp(-4 * r * r)], 1), header="r V")
    (tmp_path / "input.toml").write_text(
        EXAMPLE.read_text().replace("height = -16\nwidth = 0.5", 'file = "well.dat"')
    )
    found = find_levels(
        read_model_problem(tmp_path / "input.toml", ["solver.estimate=false"]), MPI.COMM_SELF
    )
    assert found.eigenvalues[0] == pytest.approx(DOUBLE_WELL, abs=1e-4)


def test_waves_and_their_phases(tmp_path):
    """Along x, three unit waves a third of a turn apart cancel but for the first's excess, which
    has q = 1."""
    waves = [(2, 0.3), (1, 0.3 + 2 * np.pi / 3), (1, 0.3 - 2 * np.pi / 3)]
    text = f"structure.cell = [[{np.pi}, 0, 0], [0, 2, 0], [0, 0, 2]]\n"
    text += "basis = { mesh = [6, 1, 1], order = 6 }\n"
    for i, (amplitude, phase) in enumerate(waves):
        text += (
            f"waves.w{i} = {{ amplitude = {amplitude}, indices = [1, 0, 0], phase = {phase} }}\n"
        )
    (tmp_path / "input.toml").write_text(text)
    found = find_levels(read_model_problem(tmp_path / "input.toml"), MPI.COMM_SELF)
    assert found.eigenvalues[0, 0] == pytest.approx(mathieu_a(0, 1) / 2, abs=1e-8)


@pytest.mark.parametrize(
    "override, words",
    [
        ("basis.meshes=[2,2,2]", "did you mean basis.mesh?"),
        ("wells.pair.height=__import__('os')", "wells.pair.height = .* give a number"),
        ("wells.pair.file=well.dat", "exclude each other"),
        ("wells.other.height=1", "wells.other.positions is missing"),
        ("wells.height=1", "a name of its own"),
        (
            "wells.table={file='double-well.toml',positions=[[0,0,0]]}",
            "wells.table.file: .* two columns",
        ),
        ("structure.cell=[[1,0,0],[2,0,0],[0,0,1]]", "flat"),
    ],
)
def test_bad_input(override, words):
    with pytest.raises(InputError, match=f"double-well.toml: .*{words}"):
        read_model_problem(EXAMPLE, [override])


@pytest.mark.parametrize(
    "keywords, words",
    [
        (
            {"wells": [Well(lambda r: -1 / r, SITES)]},
            r"wells\[0\]: the potential is not finite at 0",
        ),
        ({"wells": [Well(lambda r: -1 / (1 + r * r), SITES)]}, "smoothly to zero"),
        ({"wells": [Well(lambda r: -5.0 * (r < 1), SITES)]}, "jumps"),
        ({"wells": [Well(gaussian, SITES, shells=9)]}, "the well binds"),
        ({"wells": [Well(gaussian, [0, 0, 0])]}, r"wells\[0\].positions"),
        ({"potential": lambda x: x}, "real numbers"),
        ({"potential": lambda x: 1j * x[:, 0]}, "real numbers"),
        ({"potential": float}, "must take an array"),
        ({"bands": 1000}, "too few"),
        ({"mesh": [150] * 3, "order": 12}, "GB"),
        ({"oder": 2}, "did you mean order"),
    ],
)
def test_bad_arguments(keywords, words):
    with pytest.raises(InputError, match=words):
        solve_schrodinger(CUBE, **{"mesh": [2, 2, 2]} | keywords)


def test_the_command_refuses_once_with_status_2(tmp_path):
    run = pufe("schrodinger", EXAMPLE, "--set", "wells.pair.shells=2", ranks=2, cwd=tmp_path)
    assert run.returncode == 2
    (message,) = messages(run)
    assert "double-well.toml: wells.pair: shells = 2, but the well binds 1" in message
