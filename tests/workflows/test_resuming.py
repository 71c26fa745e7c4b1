"""The optimisers and integrators on ASE's effective-medium copper, where a step costs nothing."""

from itertools import islice

import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixScaled
from ase.io import read
from mpi4py import MPI

from pufe_mpi.errors import InputError, PufeWarning
from pufe_mpi.ground_state.choices import Choices
from pufe_mpi.workflows.dynamics import Motion, dynamics_steps, set_in_motion
from pufe_mpi.workflows.relaxation import OPTIMIZERS, relaxation_steps
from pufe_mpi.workflows.trajectory import append_frame, drop_cut_frame, read_frames


def copper():
    atoms = bulk("Cu", cubic=True)
    atoms.rattle(0.05, seed=1)
    atoms.calc = EMT()
    return atoms


def record(steps, count, atoms, path):
    for index, _ in enumerate(islice(steps, count)):
        append_frame(path, atoms, index == 0, MPI.COMM_SELF, Choices())
    return read_frames(path, copper(), MPI.COMM_SELF)


@pytest.mark.parametrize("pressure", [None, 5.0])
@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_resumed_relaxation_takes_the_steps_of_an_unbroken_one(tmp_path, optimizer, pressure):
    whole, resumed = copper(), copper()
    frames = record(relaxation_steps(whole, optimizer, pressure), 7, whole, tmp_path / "relax.traj")
    list(islice(relaxation_steps(resumed, optimizer, pressure, frames[:4]), 4))
    assert resumed.positions == pytest.approx(whole.positions, abs=1e-8)
    assert resumed.cell.array == pytest.approx(whole.cell.array, abs=1e-8)


def test_the_cell_relaxes_to_the_pressure():
    atoms = copper()
    assert any(force < 1e-4 for force in islice(relaxation_steps(atoms, "bfgs", 5.0), 100))
    assert atoms.get_stress() / units.GPa == pytest.approx([-5, -5, -5, 0, 0, 0], abs=0.01)


@pytest.mark.parametrize("friction", [None, 0.05])
def test_resumed_dynamics_follow_the_unbroken_trajectory(tmp_path, friction):
    whole, motion = copper(), Motion(2.0, 800.0, friction, seed=3)
    set_in_motion(whole, motion)
    frames = record(dynamics_steps(whole, motion), 7, whole, tmp_path / "md.traj")
    resumed = frames[3]
    resumed.calc = EMT()
    assert list(islice(dynamics_steps(resumed, motion), 4)) == [3, 4, 5, 6]
    assert resumed.positions == pytest.approx(whole.positions, abs=1e-10)
    assert resumed.info["time"] == 12.0
    assert frames[0].get_temperature() == pytest.approx(800)
    assert resumed.get_momenta().sum(0) == pytest.approx(np.zeros(3), abs=1e-10)


def test_another_runs_or_a_damaged_trajectory_is_refused(tmp_path):
    path = tmp_path / "md.traj"
    append_frame(path, bulk("Cu", cubic=True), True, MPI.COMM_SELF, Choices())
    with pytest.raises(InputError, match="another structure"):
        read_frames(path, copper(), MPI.COMM_SELF)
    path.write_bytes(path.read_bytes()[9:])
    with pytest.raises(InputError, match="damaged"):
        read_frames(path, copper(), MPI.COMM_SELF)


@pytest.mark.parametrize(("count", "stride"), [(1, 1), (2, 1), (3, 1), (43, 97)])
def test_a_last_frame_that_is_cut_at_any_byte_is_dropped(tmp_path, count, stride):
    """The second frame and the 43rd are followed by a new table of the frames' places."""
    atoms = copper()
    path = tmp_path / "md.traj"
    sizes = [0]
    for step in range(count):
        atoms.info["step"] = step
        append_frame(path, atoms, step == 0, MPI.COMM_SELF, Choices())
        sizes.append(path.stat().st_size)
    content = path.read_bytes()
    end_of_last = content.rindex(b'"}}') + 3
    for size in range(sizes[-2] + 1, sizes[-1], stride):
        path.write_bytes(content[:size])
        whole = count if size >= end_of_last else count - 1
        frames = read_frames(path, atoms, MPI.COMM_SELF, last_only=True)
        assert [frame.info["step"] for frame in frames] == [*range(whole)][-1:]
        if size % 13 == 0:
            with pytest.warns(PufeWarning, match="cut short"):
                drop_cut_frame(path, MPI.COMM_SELF)
            for step in (whole, whole + 1):
                atoms.info["step"] = step
                append_frame(path, atoms, step == 0, MPI.COMM_SELF, Choices())
            steps = [frame.info["step"] for frame in read(path, ":", parallel=False)]
            assert steps == [*range(whole + 2)]


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_after_a_jump_the_optimiser_starts_anew_and_so_does_a_resumed_one(tmp_path, optimizer):
    whole = copper()
    path = tmp_path / "relax.traj"
    jumps = iter([False, False, True, False, False, False])
    steps = relaxation_steps(whole, optimizer, None, review=lambda force: next(jumps))
    for index, _ in enumerate(islice(steps, 6)):
        append_frame(path, whole, index == 0, MPI.COMM_SELF, Choices(), has_jumped=index == 2)
    frames = read_frames(path, copper(), MPI.COMM_SELF)
    fresh = copper()
    fresh.positions = frames[2].positions
    list(islice(relaxation_steps(fresh, optimizer, None), 4))
    resumed = copper()
    list(islice(relaxation_steps(resumed, optimizer, None, frames[:4]), 3))
    assert fresh.positions == pytest.approx(whole.positions, abs=1e-8)
    assert resumed.positions == pytest.approx(whole.positions, abs=1e-8)


def test_energy_is_conserved_with_atoms_held_along_oblique_lattice_vectors():
    atoms, motion = bulk("Cu").repeat((2, 2, 1)), Motion(1.0, 800.0)
    held = np.array([[1, 1, 1], [0, 0, 1], [1, 0, 1], [0, 0, 0]], bool)
    atoms.set_constraint([FixAtoms([0]), FixScaled([1], held[1]), FixScaled([2], held[2])])
    atoms.calc, start = EMT(), atoms.get_scaled_positions(wrap=False)
    set_in_motion(atoms, motion)
    assert atoms.get_kinetic_energy() == pytest.approx(6 * units.kB * 800 / 2)
    energies = [atoms.get_total_energy() for _ in islice(dynamics_steps(atoms, motion), 60)]
    assert np.ptp(energies) < 2e-4
    assert np.array_equal(np.abs(atoms.get_scaled_positions(wrap=False) - start) < 1e-12, held)
