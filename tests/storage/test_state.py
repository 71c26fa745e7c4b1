"""state.h5. The files in tests/data were written by the releases that had those formats, and are
never made again.

format-1 is the packaged LiH. format-1-spin is an aluminium atom with its one unpaired electron;
format-2 adds a U.
"""

import json
import shutil
from dataclasses import replace

import launch
import numpy as np
import pytest
from mpi4py import MPI

from pufe_mpi.errors import InputError
from pufe_mpi.ground_state.fixed_density import band_energies, restore
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.inputs.input import read_input
from pufe_mpi.projections.occupation_matrices import spin_matrices
from pufe_mpi.requirements import load_h5py
from pufe_mpi.storage.restart import read_start
from pufe_mpi.storage.result import read_result
from pufe_mpi.storage.state import read_contents, read_state, write_state

FORMAT_1 = launch.ROOT / "tests/data/format-1/state.h5"
SELF = MPI.COMM_SELF

# Copies a state, with its elements dealt out in turn to all ranks but the first
COPY = """
import sys
from dataclasses import replace
from mpi4py import MPI
from pufe_mpi.storage.state import read_state, write_state

saved, world = read_state(sys.argv[1], MPI.COMM_SELF), MPI.COMM_WORLD
state, density = saved.snapshot.state, saved.snapshot.state.fields
elements = [element for element in density.pieces if 1 + element % (world.size - 1) == world.rank]
own = {element: density.pieces[element] for element in elements}
for path in sys.argv[2:]:
    snapshot = replace(saved.snapshot, state=replace(state, fields=replace(density, pieces=own)))
    write_state(path, saved.requested, snapshot, saved, world)
"""


def contents(path):
    header, snapshot, eigenvalues = read_contents(path, SELF)
    pieces = [
        ([(rule.size, rule.closed, rule.grading.foci.tolist()) for rule in rules], values.tobytes())
        for rules, values in snapshot.state.fields.pieces.values()
    ]
    return (
        header["free_energy"],
        header["potentials"],
        snapshot.choices.basis,
        snapshot.matrix.tolist(),
        eigenvalues.tolist(),
        pieces,
    )


def test_format_1_holds_a_self_consistent_density():
    saved, result = (
        read_state(FORMAT_1, SELF),
        json.loads(FORMAT_1.with_name("result.json").read_text()),
    )
    assert saved.converged and saved.requested.basis.mesh is None and saved.calculation.basis.mesh
    assert (saved.fermi_level, saved.eigenvalues.tolist()) == (
        result["fermi_level"],
        result["eigenvalues"],
    )
    one_step = replace(saved.requested, solver=replace(saved.requested.solver, max_iterations=1))
    resumed, fresh = (
        GroundStateSolver(SELF).solve(one_step, start) for start in (saved.snapshot, None)
    )
    planewaves = -8.09116035  # ABINIT at 400 Ha
    assert resumed.free_energy == pytest.approx(planewaves, abs=2e-2)
    assert abs(resumed.free_energy - planewaves) < abs(fresh.free_energy - planewaves)


def test_the_commands_put_format_1_on_one_zero(tmp_path):
    def run(name, *words):
        done = launch.pufe(*words, "--output", tmp_path, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return json.loads((tmp_path / name).read_text())

    saved = read_state(FORMAT_1, SELF)
    shutil.copy(FORMAT_1, tmp_path)
    bands = run(
        "bands.json",
        "bands",
        tmp_path,
        "--points",
        3,
        "--path",
        "GR",
        "--window",
        0,
        "--project",
        "none",
    )
    planar = run(
        "electrostatic-planar.json", "cube", tmp_path, "--quantity", "electrostatic", "--spacing", 1
    )
    again = run("result.json", "scf", "--restart", "--set", "basis.accuracy=1e-2")

    assert bands["fermi_level"] == pytest.approx(again["fermi_level"], abs=5e-3)
    np.testing.assert_allclose(
        again["eigenvalues"], saved.eigenvalues + saved.level_shift, atol=5e-3
    )
    model, r = saved.calculation.model, np.linspace(1e-9, 9, 9001)
    levels = band_energies(
        saved.calculation, saved.snapshot, np.array(again["kpoints"]), -np.inf, SELF
    )[0]
    np.testing.assert_allclose(
        levels[..., 1], saved.eigenvalues[..., 1] + saved.level_shift, atol=5e-3
    )
    alpha = sum(
        np.trapz(4 * np.pi * r * (r * each.local(r) + each.charge), r)
        for each in model.potentials.values()
    )
    assert np.mean(planar["averages"][0]) == pytest.approx(alpha / model.crystal.volume, abs=1e-4)


@pytest.mark.parametrize("folder", ["format-1-spin", "format-2"])
def test_a_stored_magnet_opens_and_restarts(folder):
    path = FORMAT_1.parents[1] / folder / "state.h5"
    saved, result = read_state(path, SELF), read_result(path.with_name("result.json"))
    assert read_input(path.with_name("result.json")).model.hubbard == saved.requested.model.hubbard
    functional, hamiltonian = restore(saved.calculation, saved.snapshot, SELF)
    assert functional.system.grid.integrate(hamiltonian.state["magnetisation"]) == pytest.approx(
        1, abs=2e-3
    )
    if folder == "format-2":
        part = functional.parts["occupations Al-3p"]
        (restored,), (shell,) = (
            part.matrices(hamiltonian.state[part.name]),
            result["hubbard_shells"],
        )
        np.testing.assert_allclose(spin_matrices(restored), shell["matrix"], atol=1e-6)

    # Only a self-consistent state gives the converged levels and energy in one step.
    one_step = replace(saved.requested, solver=replace(saved.requested.solver, max_iterations=1))
    resumed = GroundStateSolver(SELF).solve(one_step, read_start(path, one_step, SELF))
    np.testing.assert_allclose(
        resumed.eigenvalues[..., :2], saved.eigenvalues[..., :2] + saved.level_shift, atol=5e-3
    )
    assert resumed.free_energy == pytest.approx(result["free_energy"], abs=5e-3)
    assert resumed.populations.moments == pytest.approx([1], abs=5e-3)


def test_the_file_does_not_depend_on_the_partition_or_the_writer(tmp_path):
    # MPI-IO is not trusted with a colon
    parallel, from_root = tmp_path / "état 1.h5", tmp_path / "12:00.h5"
    run = launch.python("-c", COPY, FORMAT_1, parallel, from_root, ranks=3)
    assert run.returncode == 0, run.stderr
    assert contents(parallel) == contents(from_root) == contents(FORMAT_1)
    assert set(tmp_path.iterdir()) == {parallel, from_root}


def test_damage_is_refused_or_harmless(tmp_path):
    good, expected, path = FORMAT_1.read_bytes(), contents(FORMAT_1), tmp_path / "state.h5"
    random = np.random.default_rng(1)
    # metadata come first
    places = [*random.integers(0, 9000, 150), *random.integers(9000, len(good), 20)]
    flipped = [
        good[:at] + bytes([good[at] ^ 1 << at % 8]) + good[at + 1 :] for at in map(int, places)
    ]
    refused = 0
    for damaged in [b"", b"text", good[:100], good[:5000], good[:-1], *flipped]:
        path.write_bytes(damaged)
        try:
            assert contents(path) == expected
        except InputError as error:
            refused += 1
            assert "damaged" in str(error)
    assert refused > 25


def test_a_newer_format_is_refused(tmp_path):
    path = shutil.copy(FORMAT_1, tmp_path)
    with load_h5py().File(path, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(InputError, match="format 3.*upgrade"):
        read_state(path, SELF)


def test_a_changed_potential_is_refused(tmp_path):
    saved = read_state(FORMAT_1, SELF)
    model = saved.requested.model
    potentials = {
        **model.potentials,
        "H": replace(model.potentials["H"], fingerprint="of other numbers"),
    }
    requested = replace(saved.requested, model=replace(model, potentials=potentials))
    write_state(tmp_path / "state.h5", requested, saved.snapshot, saved, SELF)
    with pytest.raises(InputError, match="potential of H.*changed"):
        read_state(tmp_path / "state.h5", SELF)


def start_with(change):
    return read_start(FORMAT_1, read_input(None, ["basis.accuracy=1e-2", change]), SELF)


@pytest.mark.parametrize(
    ("change", "keeps_basis"),
    [
        ("solver.max_iterations=7", True),
        ("output.forces=true", True),
        ("structure.scaled_positions=[[1,0,0],[0.5,-0.5,0.5]]", True),
        ("basis.accuracy=1e-3", False),
        ("kpoints.weights=[0.5,0.5]", False),
        ("model.smearing=gaussian", False),
        ("solver.bands=5", False),
    ],
)
def test_other_settings_make_it_a_guess(change, keeps_basis):
    start = start_with(change)
    assert (start.choices.basis is not None, start.choices.bands is not None) == (
        keeps_basis,
        keeps_basis,
    )


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("structure.repeat=[2,1,1]", "atoms"),
        ("structure.cell=[[4.7,0,0],[0,4.63,0],[0,0,4.63]]", "lattice vectors"),
        ("structure.scaled_positions=[[0,0,0],[0.5,0.5,0.501]]", "positions"),
        ("structure.magmoms=[1,0]", "moments"),
        ("model.pseudopotentials.Li=hgh-lda-q1", "valence"),
    ],
)
def test_another_structure_is_refused(change, named):
    with pytest.raises(InputError, match=f"another structure.*{named}"):
        start_with(change)
