import configparser
import copy
import io
import pickle
import re
from importlib import import_module

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import PropertyNotPresent, SCFError, get_calculator_class
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixBondLength
from ase.dft.bandgap import bandgap
from ase.dft.dos import DOS
from ase.spectrum.band_structure import calculate_band_structure
from ase.units import Bohr, Hartree
from launch import ROOT, python

import pufe_mpi
from pufe_mpi import PUFE, ConvergenceError, InputError, PufeWarning

CHEAP = {"accuracy": 1e-2, "kpts": (2, 2, 2)}


def lih(**keywords):
    atoms = Atoms(
        "LiH", cell=[4.63 * Bohr] * 3, scaled_positions=[[0, 0, 0], [0.5, 0.5, 0.5]], pbc=True
    )
    atoms.calc = PUFE(**CHEAP | keywords)
    return atoms


def test_the_papers_energy_in_ev():
    """-8.091160 Ha is Pask and Sukumar's planewave value."""
    atoms = lih(
        kpts=None,
        kpoints={"points": [[0, 0, 0], [0.12, -0.24, 0.37]], "weights": [0.4, 0.6]},
        accuracy=1e-3,
    )
    assert atoms.get_potential_energy() == pytest.approx(-8.091160 * Hartree, abs=2e-3 * Hartree)


def test_forces_and_stress_are_the_derivatives_of_the_free_energy():
    atoms, rng = lih(temperature=2.0, symmetry=False), np.random.default_rng(0)
    atoms.positions[1] += [0.1, -0.05, 0.15]
    forces, stress = atoms.get_forces(), atoms.get_stress(voigt=False)
    assert atoms.get_potential_energy() > atoms.get_potential_energy(force_consistent=True) + 0.1
    move, strain = rng.normal(size=(2, 3)), rng.normal(size=(3, 3))

    def free_energy(move, strain):
        moved = atoms.copy()
        moved.calc, moved.positions = atoms.calc, atoms.positions + move
        moved.set_cell(atoms.cell @ (np.eye(3) + strain), scale_atoms=True)
        return moved.get_potential_energy(force_consistent=True)

    slope = (free_energy(1e-3 * move, 0) - free_energy(-1e-3 * move, 0)) / 2e-3
    assert slope == pytest.approx(-np.vdot(forces, move), abs=2e-3)
    slope = (free_energy(0, 1e-3 * strain) - free_energy(0, -1e-3 * strain)) / 2e-3
    assert slope == pytest.approx(np.vdot(stress, strain) * atoms.cell.volume, abs=2e-3)


def test_a_small_move_starts_warm_and_nothing_stale_is_kept():
    atoms = lih(txt=(log := io.StringIO()))
    calc = atoms.calc
    atoms.get_potential_energy()
    first = calc.solution
    atoms.get_forces(), atoms.get_stress(), calc.set(accuracy=1e-2), atoms.get_potential_energy()
    assert calc.solution is first
    assert calc.comm.rank or "converged in" in log.getvalue()
    atoms.positions += 1e-4
    atoms.get_potential_energy()
    assert calc.solution.iterations < first.iterations

    calc.set(xc="pbe")
    with pytest.raises(PropertyNotPresent):
        calc.get_eigenvalues()
    atoms.symbols = "HH"
    fresh = atoms.copy()
    fresh.calc = PUFE(xc="pbe", **CHEAP)
    assert atoms.get_potential_energy() == pytest.approx(fresh.get_potential_energy(), abs=1e-5)


def test_a_grid_from_a_spacing_outlasts_small_strains_only():
    atoms = lih(kpts=None, spacing=2 * np.pi / 4.63 / 2 * 1.001)
    cell, grids = atoms.cell.array.copy(), []
    for scale in (1, 0.97, 0.85):
        atoms.set_cell(scale * cell, scale_atoms=True)
        grids.append(atoms.calc.calculation_for(atoms).model.kpoints.grid)
    assert grids == [(2, 2, 2), (2, 2, 2), (3, 3, 3)]


@pytest.mark.parametrize(
    ("kpts", "grid", "shift"),
    [
        (1.0, (4, 4, 1), (0.5, 0.5, 0)),
        ({"density": 1.0, "even": True, "gamma": True}, (4, 4, 1), (0, 0, 0)),
        ((2, 4, 1, "gamma"), (2, 4, 1), (0, 0, 0)),
    ],
)
def test_kpts_by_ases_rules_leave_the_vacuum_alone(kpts, grid, shift):
    atoms = lih(kpts=kpts)
    atoms.cell[2, 2], atoms.pbc[2] = 12, False
    kpoints = atoms.calc.calculation_for(atoms).model.kpoints
    assert (kpoints.grid, kpoints.shift) == (grid, shift)


def test_all_that_the_atoms_say_reaches_the_model(every_feature):
    atoms = Atoms(
        "H2",
        [[0, 0, 0], [0, 0, 1]],
        cell=[9] * 3,
        charges=[0.5, 0.5],
        masses=[2, 3],
        calculator=PUFE(),
    )
    atoms.set_initial_magnetic_moments([[0.5, 0, 0], [0, 0.5, 0]])
    atoms.set_constraint([FixAtoms([0]), FixBondLength(0, 1)])
    calculation = atoms.calc.calculation_for(atoms)
    model = calculation.model
    assert (model.electrons, model.coulomb, model.crystal.magmoms.tolist()) == (
        1,
        "isolated",
        [[0.5, 0, 0], [0, 0.5, 0]],
    )
    assert (calculation.masses.tolist(), calculation.fixed.all(axis=1).tolist()) == (
        [2, 3],
        [True, False],
    )
    atoms.calc.set(charge=0)
    with pytest.warns(PufeWarning, match="replaces the charge 1"):
        assert atoms.calc.calculation_for(atoms).model.electrons == 2
    atoms.info["multiplicity"] = 3
    with pytest.raises(InputError, match="multiplicity = 3"):
        atoms.get_potential_energy()


def test_copies_keep_the_results_and_solve_on_their_own(tmp_path):
    with (tmp_path / "log").open("w") as log:
        atoms = lih(txt=log, kpts=(1, 1, 1))
        energy, solution = atoms.get_potential_energy(), atoms.calc.solution
        twin, stored = copy.deepcopy(atoms), pickle.loads(pickle.dumps(atoms))
        assert twin.get_potential_energy() == stored.get_potential_energy() == energy
        assert twin.calc.solution is solution and stored.calc.solution is None
        assert stored.calc.get_number_of_electrons() == 4
        assert stored.get_potential_energy() == pytest.approx(energy, abs=1e-6)
        twin.info["charge"] = 2
        twin.get_potential_energy()
        assert (twin.calc.get_number_of_electrons(), atoms.calc.get_number_of_electrons()) == (2, 4)


def test_the_error_estimate_is_that_of_the_last_geometry():
    atoms = lih(kpts=(1, 1, 1), basis={"mesh": [2, 2, 2], "order": 3}, accuracy=0.1)
    atoms.get_potential_energy()
    first = atoms.calc.get_error_estimate()
    atoms.positions[1] += 0.05
    atoms.get_potential_energy()
    assert not atoms.calc.solution.error_is_current
    last = atoms.calc.get_error_estimate()
    atoms.calc.reset()
    atoms.get_potential_energy()
    assert abs(last - atoms.calc.get_error_estimate()) < abs(last - first) / 3


def test_ases_tools_read_the_levels():
    atoms = lih(kpts={"size": (4, 4, 4), "gamma": True}, smearing="none", nbands=4)
    atoms.get_potential_energy()
    calc, weights = atoms.calc, atoms.calc.get_k_point_weights()
    levels = np.array([calc.get_eigenvalues(k) for k in range(len(weights))])
    assert weights @ [
        calc.get_occupation_numbers(k).sum() for k in range(len(weights))
    ] == pytest.approx(4)
    assert bandgap(calc)[0] == pytest.approx(levels[:, 2].min() - levels[:, 1].max())
    for width in (0.2, 0.0):
        dos = DOS(calc, width=width, window=(-15, 1), npts=1601)
        assert dos.get_dos()[:1500].sum() * 0.01 == pytest.approx(2, abs=0.1)

    solution = calc.solution
    bands = calculate_band_structure(atoms, atoms.cell.bandpath("GX", npoints=3))
    assert calc.solution is solution
    assert bands.energies[0, 0, :3] == pytest.approx(levels[0, :3], abs=2e-2 * Hartree)


def test_ases_tools_take_spinors_and_vector_moments():
    atoms = Atoms("H2", [[0, 0, 0], [1.2, 1.3, 1.4]], cell=[2.4, 2.6, 2.8], pbc=True)
    spinless = PUFE(accuracy=1e-2, kpts=(3, 3, 3), bands=3)
    spinless.get_potential_energy(atoms)
    atoms.set_initial_magnetic_moments([[0, 0, 1], [0.3, 0, -0.9]])
    atoms.calc = calc = PUFE(accuracy=1e-2, kpts=(3, 3, 3), bands=6)
    properties = atoms.get_properties(["magmoms", "eigenvalues"])
    assert properties["magmoms"].shape == (2, 3)
    assert calc.get_number_of_spins() == 1
    assert calc.get_eigenvalues(0, 0).tolist() == properties["eigenvalues"][0, 0].tolist()

    def states(calculator, width):
        dos = DOS(calculator, width=width, npts=2001)
        return dos.get_dos().sum() * np.diff(dos.get_energies())[0]

    assert states(calc, 0.05) == pytest.approx(6)
    assert states(calc, 0.0) == pytest.approx(states(spinless, 0.0), abs=0.01)

    for results in (calc.results, calc.results.copy(), pickle.loads(pickle.dumps(calc)).results):
        kept = SinglePointCalculator(atoms, **results)
        assert kept.get_forces().tolist() == atoms.get_forces().tolist()
        assert "occupations" in results and results["eigenvalues"].shape[::2] == (1, 6)
        assert results.get("fermi_level") == calc.get_fermi_level()


THREADS = """
import os
from ase import Atoms
from threadpoolctl import threadpool_info, threadpool_limits
from pufe_mpi import PUFE, startup

def threads():
    return max(library["num_threads"] for library in threadpool_info())

class Log:
    encoding = "utf-8"
    counts = set()
    def write(self, text):
        if text.startswith("\\nconverged"):
            self.counts.add(threads())
    def flush(self):
        pass

def solve():
    Log.counts.clear()
    atoms.positions[0] += 0.01
    atoms.get_forces()
    print(*Log.counts, threads(), "MKL_NUM_THREADS" in os.environ)

for name in startup.THREAD_VARIABLES:
    os.environ.pop(name, None)
threadpool_limits(2)
atoms = Atoms("He", cell=[2] * 3, pbc=True)
atoms.calc = PUFE(kpts=(1, 1, 1), accuracy=0.1, txt=Log())
solve()
solve()
startup.limit_threads()
solve()
os.environ["OMP_NUM_THREADS"] = "2"
solve()
"""


def test_every_solve_has_one_thread_unless_the_user_has_set_a_count():
    """A line gives the threads in a solve and after it, and whether a variable is left set."""
    run = python("-c", THREADS)
    assert run.stdout.splitlines() == ["1 2 False", "1 2 False", "1 2 True", "2 2 True"], run.stderr


def test_a_hydrogen_atom_has_one_unpaired_electron():
    atoms = Atoms("H", cell=[4, 4, 4], magmoms=[0.5], calculator=PUFE(accuracy=1e-2))
    assert atoms.get_magnetic_moment() == pytest.approx(1, abs=1e-4)
    assert atoms.get_magnetic_moments() == pytest.approx([1], abs=1e-4)
    assert atoms.get_charges() == pytest.approx([0], abs=1e-6)
    assert atoms.calc.get_spin_polarized()


def test_failure_is_an_scf_error_and_a_missed_accuracy_a_warning():
    with pytest.raises(SCFError, match="max_iterations") as caught:
        lih(solver={"max_iterations": 1}).get_forces()
    assert isinstance(caught.value, ConvergenceError)
    with pytest.warns(PufeWarning, match="was not reached"):
        lih(basis={"mesh": [2, 2, 2], "order": 3, "enrichment": "none"}).get_potential_energy()


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"acuracy": 1e-3}, "did you mean accuracy"),
        ({"mesh": [2, 2, 2]}, "basis={'mesh'"),
        ({"basis": {"meshh": 2}}, "basis.mesh"),
        ({"basis": "dzp"}, "give a dict"),
        ({"bands": 4, "nbands": 4}, "twice"),
        ({"kpts": (4, 4)}, "kpts.size"),
        ({"kpts": {"path": "GX"}}, "band_structure"),
        ({"kpts": {"sise": (2, 2, 2)}}, "three counts"),
        ({"temperature": -1}, "eV"),
        ({"magmom": 2}, "set_initial_magnetic_moments"),
        ({"spinpol": True}, "set_initial_magnetic_moments"),
        ({"comm": 3}, "mpi4py"),
    ],
)
def test_bad_keywords_are_refused_at_once(keywords, words):
    with pytest.raises(InputError, match=words):
        PUFE(**keywords)


def test_ase_finds_the_calculator():
    assert get_calculator_class("pufe") is PUFE
    pytest.importorskip("ase._4.plugins")
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    (plugin,) = import_module(
        setup["options.entry_points"]["ase.plugins"].split()[-1]
    ).__ase_plugins__
    assert plugin.implementation is PUFE


def test_the_package_imports_nothing_heavy():
    assert all(getattr(pufe_mpi, name) for name in pufe_mpi.__all__)
    run = python("-c", "import sys, pufe_mpi; print({'numpy', 'mpi4py', 'ase'} & set(sys.modules))")
    assert run.stdout.strip() == "set()"


def test_the_manual_names_what_is_public_and_its_examples_run():
    page, names = (ROOT / "docs" / "python.md").read_text(), {}
    assert all(f"`{name}`" in page for name in pufe_mpi.__all__)
    assert all(
        hasattr(PUFE, name) or hasattr(Atoms, name)
        for name in re.findall(r"(get_\w+)\((?!\")", page)
    )
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, names)
    assert names["atoms"].get_distance(0, 1) == pytest.approx(3.92 / 2, abs=0.03)
    assert names["result"]["free_energy"] == pytest.approx(-8.091160, abs=2e-4)


SCRIPT = """
from pufe_mpi import PUFE, InputError
from ase import Atoms
from ase.io import read
from ase.optimize import BFGS
atoms = Atoms("LiH", cell=[2.4] * 3, positions=[[0, 0, 0], [1.2, 1.2, 1.3]], pbc=True)
atoms.calc = PUFE(accuracy=1e-2, kpts=(2, 2, 2))
BFGS(atoms, trajectory="a.traj").run(fmax=1e-9, steps=1)
assert len(read("a.traj", ":")) == 2
atoms.positions += atoms.calc.comm.rank / 100 + 0.01
try:
    atoms.get_forces()
except InputError as error:
    print(error)
"""


def test_a_script_under_mpirun_writes_once_and_ranks_must_agree(tmp_path):
    run = python("-m", "mpi4py", "-c", SCRIPT, ranks=2, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("BFGS:") == 2
    assert run.stdout.count("different atoms") == 2
    assert "Warning" not in run.stderr
