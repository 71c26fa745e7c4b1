"""Small crystals in tiny bases, and the parts of the solver for them."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from pufe_mpi.ground_state.plan import make_plan
from pufe_mpi.ground_state.solver import GroundStateSolver
from pufe_mpi.inputs.input import build_calculation
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.problem import pose
from pufe_mpi.matrices.rows import TILE
from pufe_mpi.mesh.grid import Grid
from pufe_mpi.mesh.mesh import Mesh
from pufe_mpi.mesh.rule import Grading, Rule

TRICLINIC = np.array([[5.0, 0.3, -0.2], [0.9, 4.6, 0.4], [-0.5, 0.7, 5.4]])
GENERAL_K = np.array([0.12, -0.24, 0.37])
VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])

# Both potentials are soft and have projectors, and the atoms are at general places.
_ALLOY = {
    "structure": {
        "units": "bohr",
        "cell": TRICLINIC,
        "symbols": ["Al", "Li"],
        "scaled_positions": [[0.07, 0.13, 0.21], [0.59, 0.66, 0.63]],
    },
    "model": {"pseudopotentials": {"Li": "hgh-lda-q1"}, "temperature": 0.02},
    "basis": {
        "accuracy": 0.1,
        "mesh": [2, 2, 2],
        "order": 2,
        "orbital_tolerance": 1e-3,
        "quadrature_tolerance": 1e-3,
    },
    "solver": {"bands": 6, "tolerance": 1e-11},
    "output": {"forces": True, "stress": True},
}
BASES = {
    "tied": {},
    "local": {
        "enrichment": "local",
        "support_radius": 2.2,
        "cutoff_radius": 3.5,
        "orbital_tolerance": None,
    },
    "lattice-sum": {
        "enrichment": "lattice-sum",
        "support_radius": 2.2,
        "cutoff_radius": 3.5,
        "orbital_tolerance": None,
    },
    "none": {"enrichment": "none", "order": 3, "orbital_tolerance": None},
}


def alloy(**changes):
    """AlLi in a triclinic cell, with `changes` to the input's sections; None removes a key."""
    tables = _ALLOY | {"kpoints": changes.get("kpoints", {"points": [GENERAL_K]})}
    merged = {name: tables.get(name, {}) | changes.get(name, {}) for name in tables}
    plain = {
        name: {key: np.asarray(value).tolist() for key, value in table.items() if value is not None}
        for name, table in merged.items()
    }
    with warnings.catch_warnings():
        # the same soft potentials serve every functional
        warnings.filterwarnings("ignore", ".*was made for")
        return build_calculation(plain, Path(), "test")


def with_core(calculation):
    """The same with a core correction on aluminium."""
    model, plain = calculation.model, calculation.model.potentials["Al"]
    cored = replace(
        plain,
        core_density=lambda r: 0.2 * np.exp(-(r**2) / 0.7),
        core_radius=4.0,
        fingerprint=plain.fingerprint + "core",
    )
    return replace(calculation, model=replace(model, potentials={**model.potentials, "Al": cored}))


def deformed(crystal, move, strain):
    """Atoms moved by `move` (atoms, 3), and then all of space strained."""
    scaled = crystal.scaled_positions + move @ np.linalg.inv(crystal.cell)
    return replace(crystal, scaled_positions=scaled, cell=crystal.cell @ (np.eye(3) + strain))


def with_crystal(calculation, crystal):
    return replace(calculation, model=replace(calculation.model, crystal=crystal))


def random_direction(seed, atoms=2):
    """A displacement and a symmetric strain, each of length 1."""
    rng = np.random.default_rng(seed)
    move, strain = rng.normal(size=(atoms, 3)), rng.normal(size=(3, 3))
    return move / np.linalg.norm(move), (strain + strain.T) / np.linalg.norm(strain + strain.T)


def slope(function, step):
    """The central difference at 0."""
    return (function(step) - function(-step)) / (2 * step)


def ground_state(calculation, comm=MPI.COMM_SELF):
    solution = GroundStateSolver(comm).solve(calculation)
    assert solution.converged
    return solution


class Parts:
    """The pieces that the SCF loop works on. With `like`, the functions and the quadrature are
    those of other parts."""

    def __init__(self, calculation, comm=MPI.COMM_SELF, like=None):
        problem, layout = pose(calculation.model, comm, basis=calculation.basis), None
        settings = problem.resolve(calculation.basis, calculation.basis.accuracy)
        if like:
            layout, settings = like.plan.layout, like.plan.basis
            earlier = like.plan.problem
            problem = pose(calculation.model, comm, earlier.matrix, settings, earlier.box).near(
                layout.anchor
            )
        self.plan = plan = make_plan(calculation, problem, settings, comm, layout)
        self.functional = plan.functional(comm)
        self.basis = self.functional.system.basis
        self.solver = plan.band_solver(self.basis)

    def matrices(self):
        """The Hamiltonian of the atoms' densities."""
        return self.functional.matrices(self.functional.hamiltonian(self.functional.first_state()))

    def levels(self, matrices=None):
        """(spins, k, bands), by default of that Hamiltonian."""
        with self.solver:
            self.bands = self.solver.converge(matrices or self.matrices(), 1e-10)
        return self.bands.levels

    def orbitals(self, weights):
        """Those that `levels` has found, with these weights (spins, k, bands)."""
        model = self.plan.problem.model
        found = self.solver.kpoints, self.bands.vectors, self.bands.levels
        return Orbitals(self.basis, *found, weights, model.spin_components, model.spinor_size)

    def matrix(self, values, kpoint):
        """Σ_R e^(ik·R) M(R) in full, from pair values on one rank."""
        pairs, size = self.basis.pairs, self.plan.space.size
        matrix, phases = (
            np.zeros((size + TILE, size), complex),
            np.exp(2j * np.pi * pairs.lattice_vectors @ kpoint),
        )
        rows = TILE * pairs.tiles[:, None] + np.arange(TILE)
        np.add.at(matrix, (rows, pairs.columns[:, None]), phases[pairs.shifts, None] * values)
        return matrix[:size]


def grid_points(grid):
    """The Cartesian points (3, n) of a rank's fields."""
    return np.hstack(
        [
            np.zeros((3, 0)),
            *(grid.mesh.points(*grid.coordinates(i)) for i in range(len(grid.rules))),
        ]
    )


def graded_grid(cell, shape, size, comm=MPI.COMM_SELF):
    """`size` unevenly spaced points along each axis of each element; the elements are dealt out in
    turn."""
    mesh, rule = Mesh(cell, shape), Rule(Grading(np.array([[0.1, 0.3, 0.3]])), size)
    owners = np.arange(mesh.size) % comm.size
    return Grid(mesh, comm, owners, [(rule,) * 3] * np.count_nonzero(owners == comm.rank))
