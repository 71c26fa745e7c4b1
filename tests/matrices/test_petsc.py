"""PETSc starts when a solver first needs it, which may be on only some ranks."""

import launch
import pytest

SCRIPT = """
from ase import Atoms
from mpi4py import MPI
from pufe_mpi import PUFE

def energy(comm, method):
    atoms = Atoms("Li2", cell=[3.4] * 3, positions=[[0, 0, 0], [1.7, 1.7, 1.6]], pbc=True)
    atoms.calc = PUFE(
        comm=comm, accuracy=0.1, kpts=(1, 1, 1), pseudopotentials="hgh-lda-q1",
        basis={"mesh": [2, 2, 2], "order": 2},
        solver={"eigensolver": method, "kpoint_groups": 1, "tolerance": 1e-3},
    )
    return atoms.get_potential_energy()

world = MPI.COMM_WORLD
pair_or_one = world.Split(world.rank // 2)
energies = [energy(pair_or_one, "shift-invert" if pair_or_one.size == 2 else "dense")]
energies.append(energy(world, "shift-invert"))  # rank 2 starts PETSc only now
energies = world.reduce(energies)
if world.rank == 0:
    print(*energies)
"""


def test_calculators_on_any_communicators_are_independent(tmp_path):
    run = launch.python("-m", "mpi4py", "-c", SCRIPT, ranks=3, cwd=tmp_path, timeout=120)
    assert run.returncode == 0, run.stderr
    energies = [float(word) for word in run.stdout.split()]
    assert energies == pytest.approx([energies[0]] * 6, abs=1e-5)
